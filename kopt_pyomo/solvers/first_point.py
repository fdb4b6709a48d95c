"""IPOPT's optimum of a large continuous host, for the cuts solver to prove."""

from __future__ import annotations

from contextlib import suppress

from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults

from ..errors import InputError
from ..modeling.values import restore_values, saved_values
from .checked import Claim
from .ipopt.solver import IpoptSolver
from .solution import Budget

_MOST_ITERATIONS = 200


def first_point(model: BlockData, budget: Budget) -> Claim | None:
    """None unless it is an optimum. The model then holds it, and its time counts in `budget`."""
    own = Budget(budget.time_limit and 0.8 * budget.time_limit - budget.seconds)
    before, options = saved_values(model), {"max_iter": _MOST_ITERATIONS, "tol": 1e-9}
    with suppress(InputError):
        # The cuts solver takes some models that IPOPT refuses, and has its own words for the rest.
        if (
            claim := IpoptSolver()._solve(model, SolverResults(), options, own)
        ).status == "optimal":
            return claim
    restore_values(before)
    return None
