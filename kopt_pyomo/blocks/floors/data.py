"""A floor in a Pyomo model. This is all that a solver knows of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData

from ...measures.floor import CheckedFloor, Gauge, Verdict
from ...pyomo_tools.rows import Term, evaluate
from ..host.block import HostBlockData, host_blocks
from ..host.guard import FloorGuard


class FloorData(HostBlockData):
    """It lies inside the stability block whose host it reads, unless it is a block of its own."""

    def begin(self, floor: CheckedFloor) -> None:
        self._floor = floor
        #: It is added to the level, and is 0 except while the floor's price is read.
        self.rise = pyo.Param(initialize=0.0, mutable=True)

    @property
    def checked(self) -> CheckedFloor:
        """The floor at its present level."""
        return self._floor

    def verdict(self) -> Verdict:
        """The true figures at the host's values, without the generators that are off there."""
        if (physics := self.owner.physics.as_committed()) is None:
            return Verdict(self.checked, self.owner.network, {})
        return Gauge(*physics.current())(self.checked)

    def require_values(self) -> None:
        """Refuse a host that has no point yet, unless the stability block around does so."""

    def powers(self) -> Iterable[Term]:
        """The host's expressions in per unit that it reads, beyond those of the block around it."""
        return ()

    def rescale(self, replacements: dict[int, Term], unit: float = 1.0) -> None:
        """Only a floor with `powers` has anything to follow."""

    def price(self, duals: ComponentMap) -> float:
        """What a level higher by 1 adds to the objective."""
        # Some rows that IPOPT had are switched off again after its solve.
        rows = self.component_data_objects(pyo.Constraint)
        return sum(self.row_prices([row for row in rows if duals.get(row, 0.0)], duals))

    def row_prices(self, rows: list[ConstraintData], duals: ComponentMap) -> list[float]:
        """Each row is linear in `rise`, so raising that by 1 shows its slope in any scaling."""
        before = [evaluate(row.body) for row in rows]
        self.rise.value = 1.0
        try:
            pairs = zip(rows, before, strict=True)
            return [duals.get(row, 0.0) * (body - evaluate(row.body)) for row, body in pairs]
        finally:
            self.rise.value = 0.0


class LazyFloorData(FloorData):
    """A floor whose rows are written as points break it, so that other solvers would miss it."""

    def begin(self, floor: CheckedFloor) -> None:
        super().begin(floor)
        #: By how much the rows give way or ask more. A solver frees it while it needs that.
        self.margin = pyo.Var(bounds=(0, 0), initialize=0.0)
        #: Whether rows stand for the floor, so that any solver may take the model.
        self.is_cut = False
        self.needs_a_kopt_solver = FloorGuard.on(self.margin)

    @contextmanager
    def managed(self) -> Iterator[None]:
        """While a kopt solver works on the user's own model."""
        was_cut, self.is_cut = self.is_cut, True
        try:
            yield
        finally:
            self.is_cut = was_cut


class CutFloorData(LazyFloorData):
    """A floor whose cuts are valid everywhere. They are kept, and so give proofs."""

    def linearize(self) -> int:
        """Let cuts stand for the floor from now on. Returns 1 if they did not yet."""
        raise NotImplementedError

    def separate(self) -> int:
        """Add the cuts that the host's present point breaks, and return their number."""
        raise NotImplementedError

    def point(self) -> list[float]:
        """The host's present values that the floor depends on."""
        raise NotImplementedError

    def lower_to(self, level: float, *, first: bool) -> None:
        """Start again at this level, with `margin` for about how much more there is to be had.

        Unless it is the `first` time, the host holds the best point so far.
        """
        raise NotImplementedError


def floor_blocks(model: BlockData) -> list[FloorData]:
    return host_blocks(model, FloorData)


def cut_floors(model: BlockData) -> list[CutFloorData]:
    return host_blocks(model, CutFloorData)
