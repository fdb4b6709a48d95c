"""Pictures. Each function draws on `ax`, or on a new pyplot figure, and returns the axes."""

from .charts import convergence, outages, response, sweep
from .drawing import before_after, network

__all__ = ["before_after", "convergence", "network", "outages", "response", "sweep"]
