"""Test a method's claim of an optimum, by letting IPOPT try to beat it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..modeling.problem import Problem
from .ipopt.method import solve_with_ipopt
from .solution import Budget, Settings, Solution

#: A point that can be bettered by more than this, relative, is not an optimum.
AGREEMENT = 1e-5


def challenged(problem: Problem, solution: Solution, budget: Budget, *, doubt: bool) -> Solution:
    """The solution, marked as failed if IPOPT improves on it. The point is never changed.

    With `doubt`, it also fails if IPOPT cannot settle the matter.
    """
    if solution.status != "optimal" or np.isnan(
        claimed := problem.lambda2_at(solution.omega, solution.coupling)
    ):
        return solution
    own = Budget(budget.time_limit)
    coupling = problem.network.coupling if solution.coupling is None else solution.coupling
    start = None if problem.convex else (solution.omega, coupling)
    with own.enforced():
        rival = solve_with_ipopt(problem, Settings({}, own), start=start)
    # The test is not the method's work, so its clock stands still.
    budget.started += own.seconds
    if rival.status != "optimal":
        message = f"its point could not be confirmed: the check ended as {rival.status}"
        return replace(solution, status="failed", message=message) if doubt else solution
    best = problem.lambda2_at(rival.omega, rival.coupling)
    if best - claimed > AGREEMENT * abs(best):
        message = (
            f"its point is not an optimum: λ₂ is {claimed:.7g} there, and {best:.7g} is feasible"
        )
        return replace(solution, status="failed", message=message)
    return replace(solution, multipliers=solution.multipliers or rival.multipliers)
