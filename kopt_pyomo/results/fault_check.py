"""The clearing times of a result, before and after, and the floor that keeps it from doing harm."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

from .. import sizes
from ..errors import InputError, NoSteadyStateError
from ..measures.clearing.measure import LONGEST, Clearing, Spare
from ..measures.floor import CheckedFloor, Gauge, Verdict
from ..network import Network
from ..numerics.threads import one_thread
from ..problem.problem import FEASIBLE, Problem
from .guards import Check

#: An answer survives each fault for so many seconds, or for as long as the start does.
ENOUGH = 0.1


@dataclass(frozen=True, eq=False)
class FaultCheck(Check):
    """A solve pays for one run of each fault. The least clearing times are found once asked for."""

    start: Network
    floor: CheckedFloor
    guard: CheckedFloor | None
    is_kept: bool
    after: Verdict | None = None
    topic: ClassVar[str] = "faults"

    @classmethod
    def at_start(cls, problem: Problem, start: Gauge, asked: bool | None) -> Self | None:
        network = problem.network
        own = [(f.level, f.measure) for f in problem.floors if isinstance(f.measure, Clearing)]
        if asked is False and not own:
            return None
        measure = Spare(start=network, enough=ENOUGH).for_study(network, problem.flow_model)
        if not (asked or own):
            if problem.flow_model.lossless:
                return None
            if network.n_edges * len(network.machine_nodes) > sizes.GUARDED_FAULT_WORK:
                raise InputError("so large a grid takes long, and needs check_faults=True")
        try:
            measure.start_search  # noqa: B018
        except NoSteadyStateError as error:
            raise InputError(f"the faults cannot be checked, as {error}") from error
        floor = CheckedFloor(measure, 0.0, (), "no harm to faults", "fault_guard", is_guard=True)
        covered = any(level >= ENOUGH and its.faults is None for level, its in own)
        keeps = problem.limits.harmless and asked is not False
        return cls(network, floor, floor if keeps and not covered else None, keeps or covered)

    def ending_at(self, end: Gauge) -> Self:
        return replace(self, after=end(self.floor))

    @cached_property
    def initial(self) -> float | None:
        return None if self.after is None else _least(self.start, ENOUGH)

    @cached_property
    def final(self) -> float | None:
        if self.after is None or self.after.value is None:
            return None
        known = float(self.after.readings[None].details["least"])
        return known if known < ENOUGH else _least(self.after.network, 2 * ENOUGH)

    @property
    def summary(self) -> str:
        first, last = (
            ("over " if time == LONGEST else "") + Clearing().shown(time)
            for time in (self.initial, self.final)
        )
        words = "the least of all faults, with classical machines"
        if self.after is not None and self.final == 0:
            details = self.after.readings[None].details
            words += f"; {details['lost']:,} lost at once, the rest last {details['rest']:.4f} s"
        if not self.warnings and (self.final or 0.0) < min(self.initial or 0.0, ENOUGH):
            words += "; to clear that one split the grid before"
        if self.guard and (self.initial or 0.0) > max(self.final or 0.0, ENOUGH):
            words += f"; it may fall to {ENOUGH:g} s"
        return f"{first} → {last}  ({words})"

    @property
    def warnings(self) -> list[str]:
        if self.after is None or self.after.value is None or self.after.lack <= FEASIBLE:
            return []
        reading = self.after.readings[None]
        return [
            f"This answer harms the clearing times. It falls {-self.after.value:.4f} s short "
            f"{reading.where}: that should be survived for {ENOUGH:g} s, or as long as before."
        ]


def _least(network: Network, first: float) -> float | None:
    with one_thread(), suppress(NoSteadyStateError):
        return Clearing().search(network, network.omega).least(LONGEST, first)
    return None
