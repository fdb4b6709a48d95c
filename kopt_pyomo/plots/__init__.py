"""Pictures. Each function draws on `ax`, or on a new pyplot figure, and returns the axes."""

from .charts import outages, response, sweep
from .drawing import before_after, network
from .faults import clearing_times, swings
from .methods import convergence, profile
from .modes import damping, mode_shape
from .series import time_series

__all__ = [
    "before_after",
    "clearing_times",
    "convergence",
    "damping",
    "mode_shape",
    "network",
    "outages",
    "profile",
    "response",
    "sweep",
    "swings",
    "time_series",
]
