"""Test another method's claim of an optimum, by letting IPOPT try to beat it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..problem.problem import Problem
from ..problem.region import Point
from ..status import Status
from .budget import Budget, Settings
from .ipopt.solve_problem import solve_with_ipopt
from .outcome import Outcome
from .units import solve_rebased

#: A point that can be bettered by more than this, relative, is not an optimum.
AGREEMENT = 1e-5


def cross_check(problem: Problem, outcome: Outcome[Point], budget: Budget) -> Outcome[Point]:
    """The outcome, marked as failed if IPOPT improves on it. The point is never changed.

    Unless the method is known to have converged, it also fails if IPOPT cannot settle the matter.
    """
    point = outcome.point or problem.start
    if outcome.status != Status.OPTIMAL or np.isnan(claimed := problem.lambda2_at(point)):
        return outcome
    own, start = Budget(budget.time_limit), None if problem.convex else point
    with budget.paused(), own.enforced():
        rival = solve_rebased(partial(solve_with_ipopt, Settings(own)), problem, own, start)
    if rival.status != Status.OPTIMAL or rival.point is None:
        if outcome.converged:
            return outcome
        message = f"its point could not be confirmed: the check ended as {rival.status}"
        return replace(outcome, status=Status.FAILED, message=message)
    best = problem.lambda2_at(rival.point)
    if best - claimed > AGREEMENT * abs(best):
        message = (
            f"its point is not an optimum: λ₂ is {claimed:.7g} there, and {best:.7g} is feasible"
        )
        return replace(outcome, status=Status.FAILED, message=message)
    return replace(outcome, multipliers=outcome.multipliers or rival.multipliers)
