"""Projected gradient ascent on the couplings."""

from __future__ import annotations

import numpy as np

from ...network import Floats
from ...numerics.tangent import Plane, highest
from ...problem.problem import Problem
from ...problem.region import Point
from ..budget import Budget
from ..outcome import Outcome
from .applicability import require
from .search import Search
from .variables import Couplings, Variables

#: The tangent overstates the gain that is left, so it is held to this looser relative tolerance.
_TANGENT_GAIN = 1e-5


def projected_gradient(problem: Problem, budget: Budget) -> Outcome[Point]:
    require(problem, "projected-gradient", "coupling", exact=True)
    return Search(Couplings(problem), budget).run(_ascend)


def _ascend(search: Search) -> None:
    """Climb along the projected gradient, and cut each step back until λ₂ rises.

    The step lengths are those of Barzilai and Borwein, "Two-point step size gradient methods", IMA
    Journal of Numerical Analysis 8(1), 1988.
    """
    variables = search.variables
    ascent = variables.gradient(search.here.point)
    length = float(np.linalg.norm(search.here.x) / np.linalg.norm(ascent)) / 10
    while _tangent_gain(variables, search.here.x, ascent) > max(
        search.tolerance, _TANGENT_GAIN * abs(search.here.point.lambda2)
    ):
        before, previous = search.here.x, ascent
        step = _projected(variables, before + length * ascent) - before
        search.backtrack(step, float(ascent @ step))
        ascent, moved = variables.gradient(search.here.point), search.here.x - before
        second_derivative = float(moved @ (previous - ascent))
        longest = float(np.linalg.norm(before) / np.linalg.norm(ascent)) * 1e3
        length = min(
            float(moved @ moved) / second_derivative if second_derivative > 0 else 2 * length,
            longest,
        )


def _tangent_gain(variables: Variables, x: Floats, ascent: Floats) -> float:
    """The most that the tangent at x gains within the bounds. It is zero at a stationary point."""
    high = np.minimum(variables.high, variables.total)
    return highest(Plane(0.0, ascent), variables.low - x, high - x)


def _projected(variables: Variables, x: Floats) -> Floats:
    """The nearest point with the right sum: clip(x − μ), whose sum is piecewise linear in μ."""
    low, high = variables.low, np.minimum(variables.high, variables.total)
    corners = np.concatenate([x - high, x - low])
    order = np.argsort(corners)
    moving = np.cumsum(np.repeat([1, -1], len(x))[order])
    shed = np.append(0.0, np.cumsum(moving[:-1] * np.diff(corners[order])))
    return np.clip(x - np.interp(high.sum() - variables.total, shed, corners[order]), low, high)
