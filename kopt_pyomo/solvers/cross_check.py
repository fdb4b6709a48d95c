"""Test another method's claim, by letting IPOPT try to refute it."""

from __future__ import annotations

from dataclasses import replace

from ..errors import KoptError
from ..problem.problem import Problem
from ..problem.region import Point
from ..status import Status
from .budget import Budget, Settings
from .outcome import Outcome
from .routes import run

#: A point that can be bettered by more than this, relative, is not an optimum.
AGREEMENT = 1e-5


def cross_check(problem: Problem, claim: Outcome[Point], seconds: float | None) -> Outcome[Point]:
    """The claim of an optimum or of infeasibility, marked as failed unless it is confirmed.

    A local optimum is tested only against the points around it, since a free search could end at
    another one. The point is never changed.
    """
    point, is_optimum = claim.point or problem.start, claim.status == Status.OPTIMAL
    near = point if is_optimum and not problem.convex else None
    try:
        rival = run(replace(problem, near=near), "ipopt", "ipopt", Settings(Budget(seconds)), near)
    except KoptError as error:
        return unconfirmed(claim, f"could not be made: {error}")
    if not is_optimum and rival.status == Status.INFEASIBLE:
        return claim
    if rival.point is not None and problem.is_feasible(rival.point):
        if not is_optimum:
            return _failed(claim, "it calls the problem infeasible, but there is a feasible point")
        claimed, best = problem.lambda2_at(point), problem.lambda2_at(rival.point)
        if best - claimed > AGREEMENT * abs(best):
            found = f"λ₂ is {claimed:.7g} there, and {best:.7g} is feasible"
            return _failed(claim, f"its point is not an optimum: {found}")
        if rival.status == Status.OPTIMAL and claimed - best <= AGREEMENT * abs(best):
            return replace(claim, multipliers=claim.multipliers or rival.multipliers)
    ended = "at a worse point" if rival.status == Status.OPTIMAL else f"as {rival.status}"
    return unconfirmed(claim, f"ended {ended}")


def unconfirmed(claim: Outcome[Point], cause: str) -> Outcome[Point]:
    return _failed(claim, f'its status "{claim.status}" could not be confirmed: the check {cause}')


def _failed(claim: Outcome[Point], message: str) -> Outcome[Point]:
    return replace(claim, status=Status.FAILED, message=message)
