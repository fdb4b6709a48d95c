"""Test a method's claim of an optimum, by letting IPOPT try to beat it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import InputError, NoSteadyStateError
from ..modeling.problem import Problem
from ..numerics.outages import survey_outages
from ..numerics.point import OperatingPoint
from .ipopt.method import solve_with_ipopt
from .solution import Budget, Settings, Solution

#: A point that can be bettered by more than this, relative, is not an optimum.
AGREEMENT = 1e-5


def lambda2_at(problem: Problem, solution: Solution) -> float:
    """The objective at this point, or NaN where it has none."""
    network, omega = problem.network, solution.omega
    if not np.isfinite(omega).all():
        return np.nan
    try:
        if solution.coupling is not None:
            network = replace(network, coupling=solution.coupling)
        intact = OperatingPoint(network, problem.flow, omega).lambda2
    except (InputError, NoSteadyStateError):
        return np.nan
    worst = survey_outages(network, problem.outages, problem.flow, omega).worst_case(intact)[0]
    return np.nan if worst is None else worst


def challenged(problem: Problem, solution: Solution, budget: Budget, *, doubt: bool) -> Solution:
    """The solution, marked as failed if IPOPT improves on it. The point is never changed.

    With `doubt`, it also fails if IPOPT cannot settle the matter.
    """
    if solution.status != "optimal" or np.isnan(claimed := lambda2_at(problem, solution)):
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
    best = lambda2_at(problem, rival)
    if best - claimed > AGREEMENT * abs(best):
        message = (
            f"its point is not an optimum: λ₂ is {claimed:.7g} there, and {best:.7g} is feasible"
        )
        return replace(solution, status="failed", message=message)
    return replace(solution, multipliers=solution.multipliers or rival.multipliers)
