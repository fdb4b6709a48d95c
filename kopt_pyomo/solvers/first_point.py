"""IPOPT's optimum of a large continuous host, for the cuts solver to prove."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults

from ..errors import InputError
from ..modeling.values import restore_values, saved_values
from ..numerics.clock import OutOfTime
from .checked import Claim
from .gate import objection
from .ipopt.solver import IpoptSolver
from .solution import Budget

_MOST_ITERATIONS = 200


def first_point(model: BlockData, budget: Budget) -> Claim | None:
    """An optimum, or a feasible point at the time limit. The model then holds it."""
    own = Budget(budget.time_limit and 0.9 * budget.time_limit - budget.seconds)
    before, options = saved_values(model), {"max_iter": _MOST_ITERATIONS, "tol": 1e-9}
    # The cuts solver takes some models that IPOPT refuses, and has its own words for the rest.
    with suppress(InputError, OutOfTime):
        claim = IpoptSolver()._solve(model, SolverResults(), options, own)
        if claim.status == "optimal":
            return replace(claim, feasible=True)
        if claim.status == "time_limit" and claim.answer:
            solved = [part for part, entries in claim.answer if "Value" in entries]
            if not objection(model, solved, None, claim.tolerance):
                return replace(
                    claim, answer=[(v, {"Value": v.value}) for v in solved], feasible=True
                )
    restore_values(before)
    return None
