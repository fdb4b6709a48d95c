"""Solve a problem with a floor on the damping, or find the best ratio if it is out of reach."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from ...errors import NoSteadyStateError
from ...numerics.clock import Stop
from ...problem.build import decision_variables, point_of, problem_model
from ...problem.problem import Problem
from ...problem.region import Point
from ...pyomo_tools.lock import exclusive_pyomo
from ...status import Status
from ..budget import Settings
from ..explain import no_start_message
from ..outcome import Outcome
from .driver import Driver
from .solve_problem import solve_with_ipopt

#: The search for a start ends this far above the floor, in per cent.
_ABOVE_FLOOR = 0.01
#: Each solve that only looks for a start gets this many iterations.
_SEARCH_ITERATIONS = 100
#: The search for the best ratio may also end once its steps gain next to nothing. They do so where
#: the least-damped modes are local ones, which the dispatch hardly moves.
_SEARCH = {
    "tol": 1e-4,
    "acceptable_tol": 1e-2,
    "acceptable_obj_change_tol": 2e-5,
    "acceptable_iter": 4,
}
#: The gradient of the damping comes from differences, and is too rough for IPOPT's usual tolerance.
_TOLERANCE = 1e-6


def solve_with_floor(settings: Settings, problem: Problem, start: Point | None) -> Outcome[Point]:
    """Solve without the floor first, and with the costly detailed model only if that breaks it.

    IPOPT then starts from a point that keeps the floor. Damping has several local maxima, so that
    point is looked for both from the start and from the optimum without the floor.
    """
    pairs = zip(problem.constraints, problem.regions, strict=True)
    others = tuple(each for each, region in pairs if not region.damping_floors)
    with settings.budget.narrowed(0.5, _SEARCH_ITERATIONS):
        free = solve_with_ipopt(settings, replace(problem, constraints=others), start)
    if free.status == Status.INFEASIBLE:
        return free
    points = [start or problem.start, *filter(None, [free.point])]
    try:
        if free.status == Status.OPTIMAL and problem.is_feasible(points[-1]):
            return free
        if not problem.is_feasible(points[0]):
            searches = [_towards_floor(settings, problem, point) for point in points]
            points = [each.point for each in searches if each.keeps_floor(problem)]
            if not points:
                return _out_of_reach(problem, searches, settings)
            points.sort(key=problem.lambda2_at, reverse=True)
    except NoSteadyStateError as error:
        return Outcome(Status.FAILED, no_start_message(error))
    except Stop as stop:
        return Outcome(stop.status, stop.message)
    options = {"tol": _TOLERANCE, **settings.options}
    found = solve_with_ipopt(replace(settings, options=options), problem, points[0])
    if found.status == Status.INFEASIBLE:
        message = "IPOPT left a point that keeps the floor and found no other, so that one is shown"
        found = Outcome(Status.FAILED, message, points[0])
    return replace(found, evaluations=free.evaluations + found.evaluations)


class _Search(NamedTuple):
    """Where a search for more damping ended, and the ratio that it then lacked."""

    status: Status
    point: Point
    lack: float

    def keeps_floor(self, problem: Problem) -> bool:
        return (self.status == Status.OPTIMAL and self.lack < 0) or problem.is_feasible(self.point)


def _towards_floor(settings: Settings, problem: Problem, start: Point) -> _Search:
    """Raise the least ratio until it is just above the floor, with no regard to λ₂."""
    with exclusive_pyomo():
        model = problem_model(problem, "sparse", "lbfgs", start=start)
        pairs = zip(model.set_blocks, problem.regions, strict=True)
        blocks = [block for block, region in pairs if region.damping_floors]
        for block in blocks:
            block.shortfall.unfix()
            block.shortfall.setlb(-_ABOVE_FLOOR)
            block.shortfall.set_value(max(0.0, -block.floor[1].lslack()) + 10 * _ABOVE_FLOOR)
        model.objective.deactivate()
        model.lack = pyo.Objective(expr=sum(block.shortfall for block in blocks))
        with settings.budget.narrowed(1.0, _SEARCH_ITERATIONS):
            run = Driver(model, Settings(settings.budget, _SEARCH, settings.tee)).solve()
    decisions = np.array([variable.value for variable in decision_variables(model)])
    lack = max(block.shortfall.value for block in blocks) / 100
    return _Search(run.status, point_of(problem, decisions), lack)


def _out_of_reach(problem: Problem, searches: list[_Search], settings: Settings) -> Outcome[Point]:
    best = min(searches, key=lambda each: (each.status != Status.OPTIMAL, each.lack))
    status, floors = Status.INFEASIBLE, problem.region.damping_floors
    if spent := settings.budget.exhausted():
        status, message = spent, f"stopped at the {spent.words}, below the floor on the damping"
    elif best.status == Status.INFEASIBLE:
        message = "a local search found no point that keeps the controls within their limits"
    elif best.status != Status.OPTIMAL:
        status, message = Status.FAILED, "the search for enough damping did not converge"
    elif len(floors) > 1:
        message = f"the floors on the damping are out of reach: one is missed by {best.lack:.2%}"
    else:
        message = (
            f"a damping ratio of {floors[0].ratio:.2%} is out of reach: the best that a local "
            f"search found within the other constraints is {floors[0].ratio - best.lack:.2%}"
        )
    return Outcome(status, message, best.point)
