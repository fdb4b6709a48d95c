"""The damping of a result, before and after, computed anew from its network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ..detailed.pencil import LOADS, Loads
from ..errors import NoSteadyStateError
from ..measures.damping.modes import BAND, Band
from ..network import Network
from ..problem.problem import FEASIBLE
from ..problem.region import DampingFloor
from .damping import Damping

#: A smaller fall would not show in the two decimals of a percentage.
_NOTICEABLE = 5e-5


@dataclass(frozen=True, eq=False)
class DampingCheck:
    """Where a point has no steady state, a text that says why stands for its `Damping`."""

    band: Band
    strict: bool
    before: Damping | str
    #: The end, with each of the floors' models of the loads. The first is the one that is shown.
    ends: dict[Loads, Damping | str]

    @classmethod
    def at_start(cls, network: Network, floors: Sequence[DampingFloor]) -> DampingCheck:
        """Made before the solve, so that missing data are told at once."""
        edges = [edge for floor in floors for edge in floor.band] or BAND
        band, strict = (min(edges), max(edges)), all(floor.strict for floor in floors)
        loads = [floor.loads for floor in floors] or [LOADS]
        found = _damping(network, band, loads[0], strict)
        return cls(band, strict, found, dict.fromkeys(loads, found))

    def ending_at(self, network: Network) -> DampingCheck:
        ends = {loads: _damping(network, self.band, loads, self.strict) for loads in self.ends}
        return replace(self, ends=ends)

    @property
    def after(self) -> Damping | str:
        return next(iter(self.ends.values()))

    @property
    def ratios(self) -> tuple[float | None, float | None]:
        """The least ratio before and after."""
        first, last = (
            None if isinstance(each, str) else each.least for each in (self.before, self.after)
        )
        return first, last

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The modes "before" and "after", as far as they exist."""
        points = {"before": self.before, "after": self.after}
        return {name: each.table for name, each in points.items() if not isinstance(each, str)}

    @property
    def summary(self) -> str:
        first, last = ("none" if ratio is None else f"{ratio:.2%}" for ratio in self.ratios)
        low, high = self.band
        return (
            f"{first} → {last}  (checked: the least ratio at {low:g} to {high:g} Hz, intact grid)"
        )

    @property
    def warnings(self) -> list[str]:
        before, after, (first, last) = self.before, self.after, self.ratios
        found = [f"The start has no damping ratio: {before}."] if isinstance(before, str) else []
        if isinstance(after, str):
            cautions = () if isinstance(before, str) else before.cautions
            return [*cautions, *found, f"The result has no damping ratio: {after}."]
        found += after.cautions
        if first is not None and last is not None and last < first - _NOTICEABLE:
            found.append(f"The least damping ratio falls from {first:.2%} to {last:.2%}.")
        if len(after.growing) and isinstance(before, str):
            found.append(f"The result has {after.instability}.")
        elif not isinstance(before, str) and len(after.growing) > len(before.growing):
            found.append(f"A mode turns unstable: the result has {after.instability}.")
        elif len(after.growing):
            found.append(f"The result has {after.instability}. The start is unstable too.")
        return found

    def broken_floor(self, floors: Sequence[DampingFloor]) -> str | None:
        """Words for a floor that the result does not keep."""
        for ratio, band, loads, _ in floors:
            if isinstance(end := self.ends[loads], str):
                return end
            if len(end.growing) and not (isinstance(self.before, str) or len(self.before.growing)):
                return f"the start is stable, but the point found has {end.instability}"
            table = end.table
            least = table["damping_ratio"][table["frequency_hz"].between(*band)].min()
            if least < ratio - FEASIBLE:
                return f"a fresh check finds a damping ratio of {least:.4%}, below {ratio:.4%}"
        return None


def _damping(network: Network, band: Band, loads: Loads, strict: bool) -> Damping | str:
    try:
        return Damping.of(network, band, loads, strict)
    except NoSteadyStateError as error:
        return str(error)
