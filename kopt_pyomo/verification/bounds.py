"""The proven upper bound on a problem's λ₂, by whichever proof suits it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..network import Network
from ..outages import State
from ..problem.problem import Problem
from .gap import StateMultipliers
from .price_bound import price_bound
from .tangent_bound import tangent_bound


def upper_bound(
    problem: Problem,
    network: Network,
    lambda2: float,
    no_load: float,
    critical: Sequence[State],
    multipliers: Sequence[StateMultipliers],
) -> float:
    """The best bound that the point in `network` gives on a `provable` problem.

    `lambda2` is the objective there, and `no_load` the λ₂ without any flow. `critical` names the
    states (None is the intact one) that are at or near the worst case or a branch limit.
    """
    # With other couplings, the no-load value is no ceiling.
    ceiling = np.inf if problem.tuned_edges else no_load
    if problem.convex:
        return tangent_bound(problem, network.omega, lambda2, ceiling, critical, multipliers)
    return min(ceiling, price_bound(problem, network, lambda2, critical, multipliers))
