"""Keep the floors that have only local gradients, by tangents within a trust region.

Each round solves the host with fresh tangents in place of these floors. The tangents may give way
at a high cost, so every round has a solution. Its point is taken if it lowers the objective plus a
price on what the floors truly lack. Clearing times are rough and have cliffs, so a search that has
once kept the floors strays from them for only a few rounds. See Nocedal and Wright, Numerical
Optimization, 2nd edition, 2006, section 18.5.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ...blocks.floors.local import ROUNDING, LocalFloorData, local_floors
from ...measures.measure import Reading
from ...network import Floats
from ...numerics.clock import Stop
from ...outages import State
from ...pyomo_tools.rows import Term, evaluate, objective_size
from ...pyomo_tools.scratch import scratch_objective
from ...pyomo_tools.values import Values, active_objectives, restore_values, saved_values
from ...status import Status
from ..outcome import AnyPoint, Outcome

_MOST_ROUNDS, _MOST_FAILURES = 200, 6
#: The search ends once a round promises less than this share of the objective.
_TOLERANCE = 1e-6
#: Nobody has asked for the time that guards take. Where only they bind, it ends at the first share
#: of the objective or, after a step that broke one, at the second share of the gain so far.
_GUARD_TOLERANCE, _GUARD_GAIN = 1e-4, 0.003
#: What the floors lack counts as out of reach once a round promises to mend less than this.
_STUCK = 1e-5
#: No step may leave the floors lacking more than this, unless they already do. A clearing time can
#: jump by some milliseconds, and only the tangents beyond such a cliff show the way back.
_MOST_LACK = 0.3
#: With less room than this, in usual steps, a search has nowhere left to go.
_NO_ROOM = 1e-7
#: A start that lacks less than this is a place to go back to, as is a later point with a tenth.
_NEARLY = 0.01
#: Once a step fails from a point that breaks the floors, the next leads back to them. It
#: has this share of the usual room.
_CORRECTION = 0.3
#: So many such steps are tried.
_MOST_AWAY = 3
#: A floor with so few outages has them all read in each round. Others get this many at a time.
_WATCHED = 5
#: Giving way costs this many times the objective's size, and as many times more if that is too few.
_PENALTY, _MOST_RAISES = 100.0, 2
#: To start from a point that no solver has given, a solve is held within these many usual steps.
_NEARBY = (1e-3, 1.0, 1e3)
#: No decision has less than this share of the room of the freest, in usual steps.
_NARROWEST = 0.02


def keep_local_floors(
    model: BlockData, solve: Callable[[], Outcome[AnyPoint]], *, from_here: bool = False
) -> Outcome[AnyPoint]:
    """Solve without these floors, and go on only if that breaks one. `solve` leaves its point in
    the model, and so does this.

    With `from_here`, the search starts at the model's present point instead.
    """
    if not (floors := local_floors(model)):
        return solve()
    with ExitStack() as stack:
        for floor in floors:
            stack.enter_context(floor.managed())
        search = _Search(model, floors, solve)
        try:
            return search.run(from_here)
        except Stop as stop:
            return search.ended(stop.status, stop.message)


class _Followed:
    """One floor in a search: the states that it watches, and how far each decision may move."""

    def __init__(self, floor: LocalFloorData) -> None:
        self.floor, states = floor, floor.checked.states
        self.watched: list[State] = states if len(states) <= 1 + _WATCHED else states[:1]
        self.decisions, self.usual = floor.decisions()
        self.reach, self._last_step = self.usual.copy(), np.zeros(len(self.usual))
        #: A floor gets no tangents until a point has broken it.
        self.is_awake = False
        #: The `reach` with which the search left its last anchor.
        self.anchor_reach = self.usual

    def position(self) -> Floats:
        return np.array([evaluate(term) for term in self.decisions])

    def watch_more(self) -> bool:
        """Screen all states at the host's values. True if some that it did not watch are broken."""
        if len(self.watched) == len(self.floor.checked.states):
            return False
        lacks = self.floor.verdict().lacks
        broken = [s for s, lack in lacks.items() if lack > ROUNDING and s not in self.watched]
        self.watched += broken[:_WATCHED]
        return bool(broken)

    @property
    def widest(self) -> float:
        return float((self.reach / self.usual).max(initial=0.0))

    def shrink(self, step: Floats) -> None:
        taken = np.abs(step / self.usual).max(initial=0.0) or np.inf
        self.reach = 0.4 * np.minimum(self.reach, taken * self.usual)

    def adapt(self, step: Floats, is_trusted: bool) -> None:
        """A decision that turns back gets less room, and one that keeps going gets more."""
        at_edge = np.abs(step) > 0.9 * self.reach
        turned = (step * self._last_step < 0) & (np.abs(step) > 0.1 * self.reach)
        self.reach *= np.select([turned, at_edge & is_trusted], [0.4, 2.0], 1.0)
        self.reach = np.maximum(self.reach, _NARROWEST * self.widest * self.usual)
        self._last_step = np.where(np.abs(step) > 1e-3 * self.reach, step, self._last_step)


@dataclass(frozen=True)
class _Stand(Generic[AnyPoint]):
    """A point that a solve has given. The lists have an entry for each floor."""

    outcome: Outcome[AnyPoint]
    values: Values
    #: The host's objective, with the sign that makes less better.
    aim: float
    positions: list[Floats]
    readings: list[dict[State, Reading]]
    lacks: list[float]

    @property
    def lack(self) -> float:
        return sum(self.lacks)

    @property
    def has_collapsed(self) -> bool:
        return any(not len(each.values) for own in self.readings for each in own.values())

    @property
    def has_values(self) -> bool:
        return all(each.value is not None for own in self.readings for each in own.values())


class _Search(Generic[AnyPoint]):
    def __init__(
        self, model: BlockData, floors: list[LocalFloorData], solve: Callable[[], Outcome[AnyPoint]]
    ) -> None:
        self._model, self._solve = model, solve
        self._floors = [_Followed(floor) for floor in floors]
        aim = next(iter(active_objectives(model)), None)
        self._objective: Term = 0.0 if aim is None else aim.expr
        self._sense = 1 if aim is None else int(aim.sense)
        self._here: _Stand[AnyPoint] | None = None
        #: The best point that keeps the watched states, and the bound from a solve without floors.
        self._best: _Stand[AnyPoint] | None = None
        self._bound: float | None = None
        #: The point to show if the floors are out of reach.
        self._nearest: _Stand[AnyPoint] | None = None
        self._last: Outcome[AnyPoint] = Outcome(Status.FAILED)
        #: The last point that kept the floors, and the rounds since a step beyond it first failed.
        self._anchor: _Stand[AnyPoint] | None = None
        self._away = 0

    def run(self, from_here: bool) -> Outcome[AnyPoint]:
        self._last = first = self._nearby() if from_here else self._solve()
        if first.status != Status.OPTIMAL:
            return replace(first, feasible=False)
        if not from_here and all(each.floor.relaxes for each in self._floors):
            self._bound = first.bound
        for each in self._floors:
            each.watch_more()
            each.is_awake = from_here
        self._here = self._stand(first, rescue=True)
        if not (self._here.lack or from_here):
            return first
        self._anchor = self._here if from_here and self._here.lack < _NEARLY else None
        return self._stuck() if self._here.lack == np.inf else self._descend()

    def ended(self, status: Status, message: str) -> Outcome[AnyPoint]:
        """The outcome of a search that was cut short, with the best point that it has."""
        stand = self._best or self._here
        restore_values(stand.values if stand else [])
        outcome = stand.outcome if stand else self._last
        return replace(outcome, status=status, message=message, bound=self._bound, feasible=False)

    def _descend(self) -> Outcome[AnyPoint]:
        assert self._here is not None
        size, price, first_aim = objective_size(self._objective), 0.0, self._here.aim
        raises = failures = 0
        # An objective that starts at zero, as a least change does, shows nothing of its size.
        penalty = (
            _PENALTY * size * (_PENALTY if abs(evaluate(self._objective)) < 1e-3 * size else 1)
        )
        for _ in range(_MOST_ROUNDS):
            here = self._footing()
            if any(0 < each.widest < _NO_ROOM for each in self._floors):
                if here.lack:
                    return self.ended(Status.FAILED, "every step breaks a floor, however short")
                if done := self._finish(here):
                    return done
                continue
            outcome, hoped = self._round(here, penalty)
            if outcome.status.is_limit:
                return self.ended(outcome.status, outcome.message)
            if outcome.status != Status.OPTIMAL:
                if (failures := failures + 1) > _MOST_FAILURES:
                    return self.ended(Status.FAILED, outcome.message)
                self._away += self._anchor is not None
                self._shrink(here, None)
                continue
            awake = [each.floor.checked for each in self._floors if each.is_awake]
            clearance = max(each.clearance for each in awake)
            relief, failures = here.lack - hoped, 0
            if hoped > clearance and relief <= _STUCK:
                if raises < _MOST_RAISES:
                    penalty, raises = penalty * _PENALTY, raises + 1
                    continue
                if here.lack and self._best is None:
                    return self._stuck()
                if here.lack:
                    # This way leads nowhere, so go on with more care from a point that was good.
                    self._anchor, self._away = self._best, _MOST_AWAY + 1
                    continue
            trial = self._stand(outcome, rescue=here.has_collapsed)
            gain, relief = here.aim - trial.aim, max(relief, 0.0)
            if relief > clearance / 2 and not self._away:
                price = max(-2 * gain / relief, 0.8 * price, 1e-3 * size)
            promised = gain + price * relief
            gained = gain + (price or 1e-3 * size) * (here.lack - trial.lack)
            enough = _TOLERANCE * (scale := max(abs(here.aim), 1e-3 * size))
            if all(each.is_guard for each in awake):
                so_far = first_aim - here.aim if trial.lack else 0.0
                enough = max(_GUARD_TOLERANCE * scale, _GUARD_GAIN * so_far)
            enough = max(enough, 2 * price * clearance)
            is_better = gained >= 0.1 * promised > 0 or here.lack - trial.lack > 0.25 * relief > 0
            if promised <= enough and not (here.lack and (trial.lack or self._away)):
                last = here if trial.lack or (gain < -enough and not here.lack) else trial
                if done := self._finish(last):
                    return done
            elif is_better and trial.lack <= max(here.lack, _MOST_LACK):
                for each, old, new in zip(
                    self._floors, here.positions, trial.positions, strict=True
                ):
                    each.adapt(new - old, gained > 0.5 * promised)
                self._here, self._away = trial, self._away and self._away + 1
            else:
                self._away += self._anchor is not None
                self._shrink(here, trial)
        return self.ended(
            Status.ITERATION_LIMIT,
            f"the floors' tangents have not settled in {_MOST_ROUNDS} rounds",
        )

    def _nearby(self) -> Outcome[AnyPoint]:
        """A point near the model's own that keeps the host's constraints."""
        start = saved_values(self._model)
        for steps in _NEARBY:
            restore_values(start)
            for each in self._floors:
                each.floor.write({}, steps * each.usual)
            if (outcome := self._solve()).status == Status.OPTIMAL or outcome.status.is_limit:
                break
        return outcome

    def _footing(self) -> _Stand[AnyPoint]:
        """The point for the next round: the anchor, with less room, if the way back has failed."""
        assert self._here is not None
        if self._here.lack and self._anchor is not None and self._away > _MOST_AWAY:
            self._here = self._anchor
            for each in self._floors:
                each.reach = 0.4 * each.anchor_reach
        is_nearly_kept = self._anchor is not None and self._here.lack < _NEARLY / 10
        if is_nearly_kept or not self._here.lack or self._here is self._anchor:
            self._anchor, self._away = self._here, 0
            for each in self._floors:
                each.anchor_reach = each.reach.copy()
        return self._here

    def _round(self, here: _Stand[AnyPoint], penalty: float) -> tuple[Outcome[AnyPoint], float]:
        """Solve with the tangents at `here`. Also gives what they promise that the floors lack."""
        # On the way back, the tangents aim as far beyond the floors as the last ones fell short.
        caution, room = (here.lack, _CORRECTION) if self._away else (0.0, 1.0)
        restore_values(here.values)
        margins = []
        for each, readings, lack in zip(self._floors, here.readings, here.lacks, strict=True):
            each.is_awake |= lack > 0
            if each.is_awake:
                each.floor.write(readings, room * each.reach, caution)
                each.floor.margin.set_value(lack + caution)
                margins.append(each.floor.margin)
        with scratch_objective(self._model, []) as scratch:
            total = self._objective + self._sense * penalty * sum(margins)
            scratch.objective = pyo.Objective(expr=total, sense=self._sense)
            self._last = self._solve()
        return self._last, sum(max(margin.value - caution, 0.0) for margin in margins)

    def _stand(self, outcome: Outcome[AnyPoint], *, rescue: bool) -> _Stand[AnyPoint]:
        earlier = self._here.readings if self._here else [{} for _ in self._floors]
        pairs = zip(self._floors, earlier, strict=True)
        readings = [each.floor.read(each.watched, near, rescue=rescue) for each, near in pairs]
        stand = _Stand(
            outcome,
            saved_values(self._model),
            self._sense * evaluate(self._objective),
            [each.position() for each in self._floors],
            readings,
            [each.floor.lack(own) for each, own in zip(self._floors, readings, strict=True)],
        )
        if not stand.lack and (self._best is None or stand.aim <= self._best.aim):
            self._best = stand
        old = self._nearest
        if old is None or (stand.has_values and (stand.lack < old.lack or not old.has_values)):
            self._nearest = stand
        return stand

    def _shrink(self, here: _Stand[AnyPoint], trial: _Stand[AnyPoint] | None) -> None:
        """Give less room, unless the step failed only for want of some floor's tangents."""
        lacks = zip(self._floors, (trial or here).lacks, strict=True)
        woken = [each for each, lack in lacks if lack and not each.is_awake]
        for each in woken:
            each.is_awake = True
        for each, old, new in zip(
            self._floors, here.positions, (trial or here).positions, strict=True
        ):
            if each.is_awake and not woken:
                each.shrink(new - old)

    def _finish(self, last: _Stand[AnyPoint]) -> Outcome[AnyPoint] | None:
        """The answer, or None once the search must go on with more of the outages."""
        restore_values(last.values)
        widened = [each.watch_more() for each in self._floors]
        if not any(widened):
            message = "the floors' tangents have settled at a local optimum"
            return replace(last.outcome, message=message, bound=self._bound, is_local=True)
        for each in self._floors:
            each.reach = np.maximum(each.reach, each.usual / 4)
        self._best = self._nearest = self._anchor = None
        self._away = 0
        self._here = self._stand(last.outcome, rescue=True)
        return self._stuck() if self._here.lack == np.inf else None

    def _stuck(self) -> Outcome[AnyPoint]:
        """The outcome at a point from which no step brings the floors nearer."""
        # A search may trade a control's limit for a higher value, which then means nothing.
        self._here = self._nearest
        assert self._here is not None
        restore_values(self._here.values)
        floor = self._floors[int(np.argmax(self._here.lacks))].floor
        verdict, measure, best = floor.verdict(), floor.checked.measure, {}
        lost = next(iter(verdict.lacks))
        value, level = verdict.readings[lost].value, verdict.floor.level_in(lost)
        message = f"a local search found no point that keeps the floors: {verdict.fault(-np.inf)}"
        if value is not None and value < level:
            unit = floor.owner.physics.unit**measure.power
            best = {measure.column: unit * value}
            is_one_of_many = any(each.floor.owner is not floor.owner for each in self._floors)
            where = f" in {floor.owner.name}" * is_one_of_many
            message = (
                f"a {measure.title} of {measure.shown(unit * level)} is out of reach{where}"
                f"{verdict.place(lost)}: the best that a local search found is "
                f"{measure.shown(unit * value)}"
            )
        stuck = replace(self._here.outcome, status=Status.INFEASIBLE, message=message)
        return replace(stuck, best=best, bound=None, feasible=False, is_local=True)
