"""The damping of a result, before and after, and the floor that keeps it from doing harm."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ..errors import KoptWarning, NoSteadyStateError, counted, ignoring
from ..measures.damping.measure import Damping
from ..measures.damping.modes import BAND, Band
from ..measures.floor import CheckedFloor, Gauge, Verdict
from ..measures.measure import Reading
from ..outages import after_losing
from ..problem.problem import Problem
from ..status import Status
from .damping import damping_ratios
from .guards import Check

#: An answer keeps this ratio, or that of the start if it is less.
ENOUGH = 0.03
#: A smaller fall would not show in the two decimals of a percentage.
_NOTICEABLE = 5e-5


@dataclass(frozen=True, eq=False)
class DampingCheck(Check):
    """The least ratio of the intact grid and of all the outages that the problem names."""

    measure: Damping
    before: Verdict
    guard: CheckedFloor | None
    is_kept: bool
    #: Whether the user has asked about the damping, and so wants to hear of any fall.
    is_asked: bool
    after: Verdict | None = None
    topic: ClassVar[str] = "damping"

    @classmethod
    def at_start(cls, problem: Problem, start: Gauge, asked: bool | None) -> Self | None:
        own = [(each, each.measure) for each in problem.floors if isinstance(each.measure, Damping)]
        if asked is False and not own:
            return None
        measure, keeps = Damping(), problem.limits.harmless and asked is not False
        if own:
            edges = [edge for _, each in own for edge in each.band]
            if keeps:
                edges += BAND
            strict = all(each.strict for _, each in own)
            measure = Damping((min(edges), max(edges)), own[0][1].loads, strict)
        outages = tuple(dict.fromkeys(chain(problem.outages, *(each.outages for each, _ in own))))
        measure = measure.for_study(problem.network, problem.flow_model)
        before = start(CheckedFloor(measure, 0.0, outages))
        if not (own or asked) and any(map(_is_beyond_a_limit, before.readings.values())):
            # Doing no harm asks only that no control goes further.
            measure = replace(measure, strict=False)
            before = start(CheckedFloor(measure, 0.0, outages))
        covering = [each for each, its in own if _covers(its.band)]
        guard = _guard(before, covering) if keeps else None
        return cls(measure, before, guard, bool(guard or covering), bool(own or asked))

    def ending_at(self, end: Gauge) -> Self:
        return replace(self, after=end.since(self.before.network, self.before.floor))

    @property
    def ratios(self) -> tuple[float | None, float | None]:
        """The least ratio before and after."""
        values = (each and each.value for each in (self.before, self.after))
        first, last = (None if value == np.inf else value for value in values)
        return first, last  # type: ignore[return-value]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The intact grid's modes "before" and "after", as far as they exist."""
        tables, own = {}, self.measure
        for name, verdict in (("before", self.before), ("after", self.after)):
            with suppress(NoSteadyStateError), ignoring(KoptWarning):
                if verdict is not None:
                    options = {"band": own.band, "loads": own.loads, "strict": own.strict}
                    tables[name] = damping_ratios(verdict.network, **options)  # type: ignore[arg-type]
        return tables

    @property
    def summary(self) -> str:
        first, last = map(self.measure.shown, self.ratios)
        (low, high), count = self.measure.band, len(self.before.floor.outages)
        where = f"intact and after {counted(count, 'outage')}" if count else "intact grid"
        done = "checked and kept" if self.guard else "checked"
        if self.guard and (self.ratios[0] or 0.0) > max(self.ratios[1] or 0.0, ENOUGH):
            where += f"; it may fall to {ENOUGH:.0%}"
        return f"{first} → {last}  ({done}: the least ratio at {low:g} to {high:g} Hz, {where})"

    @property
    def warnings(self) -> list[str]:
        before, after, (first, last) = self.before, self.after, self.ratios
        if after is None:
            return []
        found = after.notes or before.notes
        for name, verdict in (("start", before), ("result", after)):
            if verdict.value is None:
                lost = verdict.worst_outage
                where, cause = after_losing(verdict.network, lost), verdict.readings[lost].message
                found.append(f"The {name} has no damping ratio{where}: {cause}.")
        fell = first is not None and last is not None and last < first - _NOTICEABLE
        if fell and (self.is_asked or (last or 0.0) < ENOUGH):
            found.append(f"The least damping ratio falls from {first:.2%} to {last:.2%}.")
        unstable = [s for s, each in after.readings.items() if each.status == Status.UNSTABLE]
        new = [s for s in unstable if _has_turned(before.readings.get(s), after.readings[s])]
        for lost in (new or unstable)[:1]:
            words = f"The result is unstable{after_losing(after.network, lost)}"
            words += f": {after.readings[lost].message}."
            found.append(f"A mode turns unstable. {words}" if new else words)
        return found


def _covers(band: Band) -> bool:
    """Whether a floor on this band takes the guard's place."""
    return band[0] <= BAND[0] and band[1] >= BAND[1]


def _has_turned(before: Reading | None, after: Reading) -> bool:
    """Whether a mode that grows `after` died away `before`."""
    if before is None or before.value is None or after.value is None:
        return False
    return before.status == Status.OK or before.value > 0 > after.value


def _is_beyond_a_limit(reading: Reading) -> bool:
    return reading.value is None and len(reading.margins) > 0


def _guard(before: Verdict, own: list[CheckedFloor]) -> CheckedFloor | None:
    """A state that has no ratio at the start, or that the floor would refuse there, is left out."""
    covered = {lost for floor in own for lost in floor.states}
    levels = {
        lost: min(ENOUGH, each.value)
        if each.value is not None and each.margins.min(initial=0.0) >= 0 and lost not in covered
        else -np.inf
        for lost, each in before.readings.items()
    }
    if max(levels.values()) == -np.inf:
        return None
    # The loss of a new line leads back to about the start.
    intact = before.readings[None].value
    level = ENOUGH if intact is None else min(ENOUGH, intact)
    names = {"name": "no harm to damping", "component": "damping_guard", "is_guard": True}
    return replace(before.floor, level=level, levels=levels, **names)  # type: ignore[arg-type]
