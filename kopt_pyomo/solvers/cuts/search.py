"""Outer approximation: solve the master, cut its point off, and repeat until the gap closes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from ...modeling.cuts.separation import TOLERANCE, separate
from ...modeling.floors import Usage
from ...modeling.values import Values, restore_values, saved_values
from ...network import Floats
from ..solution import Budget
from .epigraph import Epigraph
from .master import Master, active_objective

#: Rounds on the relaxation of an integer model. They are cheap, and spare many integer solves.
_WARM_UP = 15
_FIRST_GAP = 0.01
_NEARBY = 6


class CutSearch:
    """Objective values are signed to minimise. `best` is that of the feasible point `values`."""

    def __init__(
        self,
        master: Master,
        usage: list[Usage],
        budget: Budget,
        gap: float,
        unit: float = 1e-9,
        follow: Callable[[], None] = lambda: None,
    ) -> None:
        """The gap is relative to the objective's size, or to `unit` if that is larger.

        `follow` is called once `lambda2` holds its true value, to move variables that depend on it.
        """
        self._master, self._usage, self._budget = master, usage, budget
        self._target, self._unit = gap, unit
        self.objective = active_objective(master.model)
        self.best, self.bound, self.cuts = np.inf, -np.inf, 0
        self.values: Values = []
        self._follow, self._sense = follow, int(self.objective.sense)
        self._epigraph: Epigraph | None = None

    @property
    def gap(self) -> float:
        if not self.values:
            return np.inf
        return max(self.best - self.bound, 0.0) / max(abs(self.best), self._unit)

    def run(self) -> str:
        """Search until the gap is closed, and return the status."""
        master = self._master
        if master.is_highs and self.objective.polynomial_degree() not in (0, 1):
            # HiGHS takes no integer QP, and among nearly parallel cuts its QP solver cycles, or
            # calls a worse point optimal.
            self._epigraph = Epigraph(master.model, self.objective)
            # Tangents cannot close a relative gap around zero, as in a least-squares objective.
            self._unit = 1.0
        if not master.integers:
            return self._rounds(bounding=True, keep=True)
        with master.restricted():
            status = self._rounds(bounding=True, keep=False, most=_WARM_UP)
        relaxed = master.choice()
        # Rough integer solves come first: they cheaply find the region that needs cuts.
        aim = max(_FIRST_GAP, 0.8 * self._target)
        while status in ("optimal", "failed"):
            restore_values(self.values)
            status, found, bound = master.solve(aim, warm=bool(self.values))
            self.bound, choice = max(self.bound, bound), master.choice()
            added = found and self._polish()
            settled = status == "optimal" and not added and aim <= self._target
            if added and status == "optimal":
                self._search_nearby(np.where(np.abs(choice - relaxed) < 1e-6, choice, np.nan))
            if settled or self.gap <= self._target:
                return "optimal"
            aim = max(min(aim, self.gap) / 3.5, 0.8 * self._target)
            if status == "failed":
                break
        return status

    def _polish(self) -> bool:
        """Cut an integer point off, and find the best feasible point with the same integers.

        Returns whether it needed cuts. They rule out proposing the same point again.
        """
        if (added := self._cut(keep=True)) and self.gap > self._target:
            with self._master.restricted(self._master.choice()):
                self._rounds(bounding=False, keep=True)
        return bool(added)

    def _search_nearby(self, held: Floats) -> None:
        """Search the integers on which the relaxation disagrees, which is far cheaper than all."""
        with self._master.restricted(held, whole=True):
            for _ in range(_NEARBY):
                if self.gap <= self._target:
                    return
                if not self._master.solve(self._target / 4)[1]:
                    return
                promised = self._sense * pyo.value(self.objective)
                if not self._polish() or self.best - promised <= self._allowance(promised):
                    return

    def _rounds(self, *, bounding: bool, keep: bool, most: float = np.inf) -> str:
        """Cut a continuous master until its point is feasible."""
        last: list[float] = []
        done = repeats = 0
        while done < most:
            status, found, bound = self._master.solve(0.0)
            if not found:
                return status
            self.bound = max(self.bound, bound) if bounding else self.bound
            point = [bound, pyo.value(self.objective)]
            for block in (use.block for use in self._usage):
                point += [len(block.states()), *block.physics.current()[1]]
            # A point that keeps coming back means cuts finer than the subsolver's tolerance.
            repeats = repeats + 1 if point == last else 0
            added = self._cut(keep=keep, tolerance=TOLERANCE * (100 if repeats >= 4 else 1))
            if not added or (keep and self.best - bound <= self._allowance(self.best) < np.inf):
                return "optimal"
            if repeats >= 8:
                return "optimal" if keep and self.gap <= 1e-6 else "failed"
            last, done = point, done + 1
        return "optimal"

    def _cut(self, *, keep: bool, tolerance: float = TOLERANCE) -> int:
        """Add the cuts that the current point breaks; with `keep`, remember a feasible one."""
        added, within = separate(self._usage, tolerance)
        self.cuts += added
        self._follow()
        met = all(
            use.shortfall() <= 1.001 * tolerance * use.block.intact.grey_box.scale
            for use in self._usage
        )
        value = self._sense * pyo.value(self.objective)
        if keep and within and met and value < self.best:
            self.best, self.values = value, saved_values(self._master.model)
        self._budget.record(min((use.block.lambda2.value for use in self._usage), default=np.nan))
        return added + (self._epigraph.refine(self._allowance(value) / 2) if self._epigraph else 0)

    def _allowance(self, value: float) -> float:
        """How far from optimal a continuous solve may stop."""
        share = self._target / 10 if self._master.integers else self._target
        return share * max(abs(value), self._unit)

    def close(self) -> None:
        """Give the model its own objective back."""
        if self._epigraph:
            self._epigraph.remove()
            self.objective.activate()
