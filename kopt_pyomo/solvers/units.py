"""Solve a problem in units of its network's own size, since solvers' tolerances are absolute."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..problem.problem import Problem
from ..problem.region import Point
from .budget import Budget
from .outcome import Outcome

#: Solves a problem from a start, or else from the network's own point.
Solve = Callable[[Problem, Point | None], Outcome[Point]]


def solve_rebased(
    solve: Solve, problem: Problem, budget: Budget, start: Point | None = None
) -> Outcome[Point]:
    """Run `solve` on `Problem.rebased`, if there is one. The outcome is in the user's units."""
    network, unit = problem.network, problem.network.unit
    if problem.has_local_floors and network.machines is not None:
        # There are several local optima, and the one that is found must not depend on the base.
        unit = float(np.median(network.machines.mva)) / network.base_mva
    if (natural := problem.rebased(unit)) is None:
        return solve(problem, start)
    return from_unit(unit, budget, lambda: solve(natural, start and start.times(1 / unit)))


def from_unit(unit: float, budget: Budget, work: Callable[[], Outcome[Point]]) -> Outcome[Point]:
    """Run `work`, which measures powers in `unit`, and convert its history and its outcome."""
    budget.unit *= unit
    try:
        outcome = work()
    finally:
        budget.unit /= unit
    prices = (replace(m, limit_prices=unit * m.limit_prices) for m in outcome.multipliers)
    return replace(
        outcome,
        point=outcome.point and outcome.point.times(unit),
        multipliers=tuple(prices),
    )
