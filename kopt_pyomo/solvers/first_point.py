"""IPOPT's optimum of a large continuous host, for the cuts solver to prove."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from pyomo.core.base.block import BlockData

from ..errors import InputError
from ..numerics.clock import Stop
from ..pyomo_tools.values import restore_values, saved_values
from ..status import Status
from ..verification.final_check import find_fault
from .budget import Budget, Settings
from .ipopt.solver import solve_model
from .outcome import Outcome
from .verified_solve import Answer

_MOST_ITERATIONS = 200


def first_point(model: BlockData, budget: Budget) -> Outcome[Answer] | None:
    """An optimum, or a feasible point at the time limit. The model then holds it."""
    own = Budget(budget.time_limit and 0.9 * budget.time_limit - budget.seconds, _MOST_ITERATIONS)
    before, options = saved_values(model), {"tol": 1e-9}
    # The cuts solver takes some models that IPOPT refuses, and has its own words for the rest.
    with suppress(InputError, Stop):
        outcome = solve_model(model, Settings(own, options))
        if outcome.status == Status.OPTIMAL:
            return replace(outcome, feasible=True)
        if outcome.status == Status.TIME_LIMIT and (answer := outcome.point):
            solved = [variable for variable, _ in answer.values]
            if not find_fault(model, solved, None, answer.tolerance):
                checked = Answer([(v, {"Value": v.value}) for v in solved])
                return replace(outcome, point=checked, feasible=True)
    restore_values(before)
    return None
