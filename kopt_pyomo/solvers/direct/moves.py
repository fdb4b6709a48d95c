"""The decisions under a budget on the power moved, in a form that makes the budget linear."""

from __future__ import annotations

import numpy as np

from ...network import Floats
from ...problem.problem import Problem
from ...problem.region import Bounds
from .variables import Injections


def injections_of(problem: Problem) -> Injections:
    """The problem's injections as decisions, with or without a budget."""
    return Moves(problem) if problem.region.most_moved < np.inf else Injections(problem)


class Moves(Injections):
    """Each injection as the sum of two decisions: a part that can only fall, and a rise from zero.

    Both are measured from the nearest injection within the node's bounds. The power moved is then
    at most the sum of the rises, plus the rises that those bounds force.
    """

    def __init__(self, problem: Problem) -> None:
        start = problem.network.omega
        self._nearest = np.clip(start, *problem.omega_bounds)
        #: The most that all nodes together may rise, and fall. The balance ties the two.
        self._most_rise = problem.region.most_moved - np.maximum(self._nearest - start, 0.0).sum()
        self._most_fall = problem.region.most_moved - np.maximum(start - self._nearest, 0.0).sum()
        super().__init__(problem)
        self._rises = np.flatnonzero(self.free) >= len(start)
        # If all decisions go one way, their sum is fixed, and a row could leave no interior.
        if self._rises.any() and not self._rises.all():
            self.spending = self._rises[None, :] / self._most_rise

    def _entries(self, problem: Problem) -> tuple[Floats, Bounds]:
        nearest, (low, high) = self._nearest, problem.omega_bounds
        fall = np.clip(nearest - low, 0.0, max(self._most_fall, 0.0))
        rise = np.clip(high - nearest, 0.0, max(self._most_rise, 0.0))
        zero = np.zeros(len(nearest))
        bounds = np.append(nearest - fall, zero), np.append(nearest, rise)
        return np.append(problem.network.omega, zero), bounds

    def why_empty(self) -> str | None:
        if min(self._most_rise, self._most_fall) < -1e-9 * self.problem.power_scale:
            return "max_mw is too little to bring every generator within its limits"
        return super().why_empty()

    def central(self) -> Floats:
        """Each side uses one share of all its ranges, and half of what the budget leaves free."""
        rises, width = self._rises, self.high - self.low
        can_rise, can_fall = width[rises].sum(), width[~rises].sum()
        needed = self.total - self.high[~rises].sum()
        risen = (max(needed, 0.0) + min(self._most_rise, can_rise, needed + can_fall)) / 2
        x = self.high - width * (risen - needed) / (can_fall or 1.0)
        x[rises] = width[rises] * risen / (can_rise or 1.0)
        return x
