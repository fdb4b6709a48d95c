"""Keep the best feasible point of a solve that stops early."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...modeling.problem import FEASIBLE, Problem
from ...network import Floats
from ...numerics.clock import OutOfTime, deadline, seconds_left
from ..solution import Solution


class Seen:
    """The most promising points of a solve, in case it ends without an optimum."""

    def __init__(self, problem: Problem, start: tuple[Floats, Floats] | None) -> None:
        self._problem, network = problem, problem.network
        self._starts = [
            Solution(*each) for each in (start, (network.omega, network.coupling)) if each
        ]
        #: By decade of the violation: the highest λ₂ so far, and its decisions.
        self._points: dict[int, tuple[float, Floats]] = {}

    def add(self, lambda2: float, violation: float, decisions: Floats) -> None:
        decade = int(np.clip(np.log10(violation or 1e-9), -8, 0)) // 2
        if lambda2 > self._points.get(decade, (-np.inf,))[0]:
            self._points[decade] = lambda2, decisions

    def best(self, last: Solution, unit: float) -> Solution:
        """`last`, moved to the best point that keeps every constraint, if there is one."""
        problem, points = self._problem, [last, *self._starts]
        for _, decisions in self._points.values():
            coupling = problem.network.coupling.copy()
            omega, coupling[problem.tuned_edges] = np.split(
                unit * decisions, [problem.network.n_nodes]
            )
            points.append(Solution(omega, coupling))
        with suppress(OutOfTime), deadline(time.perf_counter() + max(seconds_left(), 0.2)):
            values = np.array([problem.lambda2_at(each.omega, each.coupling) for each in points])
            for i in np.argsort(-values)[: np.isfinite(values).sum()]:
                if problem.violations(points[i].omega, points[i].coupling)[1] <= FEASIBLE:
                    return replace(last, omega=points[i].omega, coupling=points[i].coupling)
        return last
