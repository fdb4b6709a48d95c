"""Outer approximation: solve the master, cut its point off, and repeat until the gap closes.

See Kelley, "The cutting-plane method for solving convex programs", Journal of the Society for
Industrial and Applied Mathematics 8(4), 1960.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...blocks.cuts import TOLERANCE, has_doubtful_cuts, linearize, separate
from ...blocks.floors.data import cut_floors
from ...blocks.swing.uses import Lambda2Uses
from ...network import Floats
from ...numerics.clock import Stop
from ...pyomo_tools.rows import evaluate
from ...pyomo_tools.values import Values, restore_values, saved_values
from ...status import Status
from ..budget import Budget
from ..explain import BREAKDOWNS, breakdown_message
from .epigraph import Epigraph
from .master import Master, active_objective

#: Rounds on the relaxation of an integer model. They are cheap, and spare many integer solves.
_WARM_UP = 30
#: A continuous host that whole planes have not settled by then goes on with cuts by branch.
_PLANE_ROUNDS = 60
_FIRST_GAP = 0.01
_NEARBY = 6
#: A subsolver's own tolerances may keep a gap from closing any further.
FINEST_GAP = 1e-6


class CutSearch:
    """One search by cuts. `values` is the best feasible point so far, and `best` its objective."""

    def __init__(
        self,
        master: Master,
        uses: list[Lambda2Uses],
        budget: Budget,
        gap: float,
        unit: float = 1e-9,
        follow: Callable[[], None] = lambda: None,
        absolute_gap: float = 0.0,
    ) -> None:
        """The gap is relative to the objective's size, or to `unit` if that is larger.
        The search also ends within `absolute_gap` of its bound.

        `follow` is called once `lambda2` holds its true value, to move variables that depend on it.
        """
        self._master, self._uses, self._budget = master, uses, budget
        self._gap, self._unit, self._absolute_gap = gap, unit, absolute_gap
        self.objective = active_objective(master.model)
        self.best, self.bound, self.cuts = np.inf, -np.inf, 0
        #: The last bound from before any cut that may be invalid.
        self.proven = -np.inf
        self.values: Values = []
        #: Why the search failed, unless that was the subsolver's doing.
        self.failure = ""
        self._follow = follow
        self._epigraph: Epigraph | None = None

    @property
    def gap(self) -> float:
        if not self.values:
            return np.inf
        return max(self.best - self.bound, 0.0) / self._size

    @property
    def is_closed(self) -> bool:
        return self.gap <= self._target

    @property
    def is_exact(self) -> bool:
        """Whether all cuts so far are valid. If not, `bound` only steers, and `proven` holds."""
        return not any(map(has_doubtful_cuts, (use.block for use in self._uses)))

    @property
    def promised(self) -> float:
        """The highest objective at which the gap counts as closed."""
        return self.bound + max(self._target, FINEST_GAP) * self._size

    @property
    def _target(self) -> float:
        return max(self._gap, self._absolute_gap / self._size)

    @property
    def _size(self) -> float:
        return max(abs(self.best), self._unit)

    def run(self, *, planes_only: bool = False) -> Status:
        """Search until the gap is closed, and return the status.

        With `planes_only`, a continuous host that whole planes do not settle ends as interrupted.
        """
        try:
            return self._search(planes_only)
        except Stop as stop:
            return stop.status
        except BREAKDOWNS as error:
            self.failure = breakdown_message(error)
            return Status.FAILED

    def _solve(self, gap: float, *, warm: bool = False) -> tuple[Status, bool, float]:
        """Solve the master. If it is unbounded, that may only be for want of cuts far out."""
        enough = self.best - 0.999 * self._target * self._size if warm else np.inf
        while (answer := self._master.solve(gap, warm=warm, enough=enough))[0] == Status.UNBOUNDED:
            seen = []
            for status in self._master.boxed_points(max(gap, _FIRST_GAP)):
                seen.append(status)
                if status.is_limit:
                    return status, False, -np.inf
                if status == Status.OPTIMAL and self.cut(keep=False):
                    break
            else:
                return (
                    Status.UNBOUNDED if Status.OPTIMAL in seen else Status.INFEASIBLE,
                    False,
                    -np.inf,
                )
        return answer

    def _search(self, planes_only: bool) -> Status:
        master = self._master
        if master.needs_epigraph:
            self._epigraph = Epigraph(master.model, self.objective)
            if self.values:
                self._epigraph.touch()
            # Tangents cannot close a relative gap around zero, as in a least-squares objective.
            self._unit = 1.0
        if not master.integers:
            status = self._rounds(bounding=True, keep=True, most=_PLANE_ROUNDS)
            if status != Status.INTERRUPTED or planes_only:
                return status
            linearize(master.model, self._uses)
            return self._rounds(bounding=True, keep=True)
        with master.restricted():
            status = self._rounds(bounding=True, keep=False, most=_WARM_UP)
        status = Status.OPTIMAL if status == Status.INTERRUPTED else status
        relaxed = master.choice()
        if status == Status.OPTIMAL:
            # A good point comes first: where the relaxation is tight, it is all the proof needs.
            whole = np.abs(relaxed - relaxed.round()) < 1e-6
            self._search_nearby(np.where(whole, relaxed, np.nan), first=True)
            if self.is_closed:
                return Status.OPTIMAL
        # Without a point, rough integer solves cheaply find the region that needs cuts.
        aim = 0.99 * self._target if self.values else max(_FIRST_GAP, 0.8 * self._target)
        while status in (Status.OPTIMAL, Status.FAILED, Status.UNBOUNDED):
            restore_values(self.values)
            status, found, bound = self._solve(aim, warm=bool(self.values))
            self._raise_bound(bound)
            choice = master.choice()
            added = found and not self.is_closed and self._polish()
            settled = status == Status.OPTIMAL and not added and aim <= self._target
            if added and status == Status.OPTIMAL:
                self._search_nearby(np.where(np.abs(choice - relaxed) < 1e-6, choice, np.nan))
            is_open = not self.values or self.best > self.promised
            if settled and is_open and master.subsolver.sharpen():
                continue
            if settled or self.is_closed:
                return Status.OPTIMAL
            # After a point that needed no cut, another rough solve would teach nothing.
            aim = max(min(aim, self.gap) / 3.5 if added else 0.0, 0.8 * self._target)
            if status != Status.OPTIMAL:
                break
        return status

    def _raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        if self.is_exact:
            self.proven = self.bound

    def _polish(self) -> bool:
        """Cut an integer point off, and find the best feasible point with the same integers.

        Returns whether it needed cuts. They rule out proposing the same point again.
        """
        choice = self._master.choice()
        # A subsolver's tolerance on integers, times a big M, can break a row once they are rounded.
        whole = not (self._master.is_rough or (np.abs(choice - np.round(choice)) > 1e-10).any())
        added = self.cut(keep=whole)
        if (added or not whole) and not self.is_closed:
            with self._master.restricted(choice):
                self._rounds(bounding=False, keep=True)
        return bool(added)

    def _search_nearby(self, held: Floats, *, first: bool = False) -> None:
        """Search the integers where `held` is NaN, which is far cheaper than all.

        The `first` search settles for any feasible point once no other here can close the gap.
        """
        with self._master.restricted(held, whole=True):
            for _ in range(_NEARBY):
                if self.is_closed or not self._master.solve(self._target / 4)[1]:
                    return
                promised = evaluate(self.objective.expr)
                if not self._polish() or self.best - promised <= self._allowance(promised):
                    return
                if first and promised - self.bound > self._target * self._size:
                    return

    def _rounds(self, *, bounding: bool, keep: bool, most: float = np.inf) -> Status:
        """Cut a continuous master until its point is feasible, or is interrupted after `most`."""
        last: list[float] = []
        done = repeats = 0
        while done < most:
            status, found, bound = self._solve(0.0)
            if not found:
                return status
            gained = bound - self.bound
            if bounding:
                self._raise_bound(bound)
            point = [bound, evaluate(self.objective.expr)]
            point += [len(use.block.states()) for use in self._uses]
            point += [x for floor in cut_floors(self._master.model) for x in floor.point()]
            added = self.cut(keep=keep, tolerance=TOLERANCE * (100 if repeats >= 3 else 1))
            point += [use.block.lambda2.value for use in self._uses]
            # A point that keeps coming back means cuts finer than the subsolver's tolerance.
            repeats = repeats + 1 if point == last else 0
            if not added or (keep and self.best - bound <= self._allowance(self.best) < np.inf):
                return Status.OPTIMAL
            if not keep and 0 < gained <= self._allowance(bound) / 10:
                # The relaxation has given all the bound and all the guidance that it can.
                return Status.OPTIMAL
            if repeats >= 8:
                self.failure = "the subsolver keeps returning a point that the cuts rule out"
                return Status.OPTIMAL if keep and self.gap <= FINEST_GAP else Status.FAILED
            last, done = point, done + 1
        return Status.INTERRUPTED

    def cut(self, *, keep: bool, tolerance: float = TOLERANCE) -> int:
        """Add the cuts that the current point breaks; with `keep`, remember a feasible one."""
        added, within = separate(self._master.model, self._uses, tolerance)
        self.cuts += added
        self._follow()
        met = all(
            use.shortfall() <= 1.001 * tolerance * use.block.intact.grey_box.scale
            for use in self._uses
        )
        value = evaluate(self.objective.expr)
        if keep and within and met and value < self.best:
            self.best, self.values = value, saved_values(self._master.model)
        self._budget.record(min((use.block.lambda2.value for use in self._uses), default=np.nan))
        return added + (self._epigraph.refine(self._allowance(value) / 2) if self._epigraph else 0)

    def _allowance(self, value: float) -> float:
        """How far from optimal a continuous solve may stop."""
        share = self._target / 10 if self._master.integers else self._target
        return share * max(abs(value), self._unit)

    def close(self) -> None:
        """Give the model its own objective back."""
        if self._epigraph:
            self._epigraph.remove()
            self._epigraph = None
            self.objective.activate()
