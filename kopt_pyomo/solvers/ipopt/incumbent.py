"""Keep the best feasible point of a solve that stops early."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...network import Floats
from ...numerics.clock import Clock, Stop, seconds_left
from ...problem.problem import Problem
from ...problem.region import Point


class Incumbents:
    """The most promising iterates of a solve, in case it ends without an optimum."""

    def __init__(self) -> None:
        #: For each size of violation, the highest λ₂ so far and its decisions.
        self._best: dict[int, tuple[float, Floats]] = {}

    def add(self, lambda2: float, violation: float, decisions: Floats) -> None:
        size = int(np.clip(np.log10(violation or 1e-9), -8, 0)) // 2
        if lambda2 > self._best.get(size, (-np.inf,))[0]:
            self._best[size] = lambda2, decisions

    @property
    def decisions(self) -> list[Floats]:
        return [decisions for _, decisions in self._best.values()]


def best_feasible(problem: Problem, points: Sequence[Point]) -> Point | None:
    """The point with the best objective among those that keep every constraint, if any does."""
    with suppress(Stop), Clock(max(seconds_left(), 0.2)).enforced():
        # On a large grid each evaluation counts, and a short solve has few different points.
        points = list({_fingerprint(point): point for point in points}.values())
        if len(points) == 1:
            return points[0] if problem.is_feasible(points[0]) else None
        values = np.array([problem.score(point) for point in points])
        for i in np.argsort(-values)[: np.isfinite(values).sum()]:
            if problem.is_feasible(points[i]):
                return points[i]
    return None


def _fingerprint(point: Point) -> bytes:
    parts = point.omega, point.coupling, point.voltage
    return b"".join(part.tobytes() for part in parts if part is not None)
