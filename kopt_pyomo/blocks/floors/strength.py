"""A floor on the gSCR, which cuts keep."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from pyomo.core.base.block import declare_custom_block

from ...measures.floor import CheckedFloor, Verdict
from ...measures.measure import Reading
from ...measures.strength.outages import reported
from ...measures.strength.sources import for_strength
from ...pyomo_tools.rows import Term
from . import strength_cuts
from .strength_data import StrengthRows
from .strength_physics import StrengthPhysics


@declare_custom_block(name="StrengthFloor")
class StrengthBlockData(StrengthRows):
    def build(self, floor: CheckedFloor) -> None:
        """Read the host through the stability block that this one lies in."""
        physics = self.owner.physics
        dispatch, network = physics.dispatch, for_strength(self.owner.given_network)
        output = (dispatch or physics).output
        commitment = (dispatch and dispatch.commitment) or {}
        own = StrengthPhysics.of(network, output, commitment, physics.coupling, floor.outages)
        self.state(floor, own, floor.level)

    @property
    def checked(self) -> CheckedFloor:
        return replace(self._floor, level=self.floor_value())

    def verdict(self) -> Verdict:
        gscr, lost = self.physics.worst_case()
        lost = reported(self.network, lost) if self.owner is self else lost
        return Verdict(self.checked, self.network, {lost: Reading(np.array([gscr]))})

    def require_values(self) -> None:
        self.physics.require_values(self.name)

    def powers(self) -> Iterable[Term]:
        return self.physics.output.values()

    def rescale(self, replacements: dict[int, Term], unit: float = 1.0) -> None:
        """The gSCR is a ratio, so the unit of power does not matter to it."""
        self.physics = self.physics.rescaled(replacements)

    @contextmanager
    def managed(self) -> Iterator[None]:
        """IPOPT may have the `curved` rows too."""
        with super().managed():
            self.curved.activate()
            try:
                strength_cuts.add_first_cut(self)
                yield
            finally:
                self.curved.deactivate()

    def linearize(self) -> int:
        was_cut, self.is_cut = self.is_cut, True
        strength_cuts.add_first_cut(self)
        return int(not was_cut)

    def separate(self) -> int:
        return strength_cuts.separate(self)

    def point(self) -> list[float]:
        return [*self.physics.power(), *self.physics.weights()]

    def lower_to(self, level: float, *, first: bool) -> None:
        """The gSCR is a ratio, so `margin` is how much of this point's output could come on top."""
        physics, possible = self.physics, self.physics.possible_output()
        reserve = possible * self.network.unit
        if not first:
            # An idle inverter gets a little too, since a better point may use it.
            output = physics.grid.by_node(physics.power())
            fed = (possible > 0) & (physics.grid.unfed_islands(physics.weights()) < 0)
            reserve = output + fed * (output == 0) * 0.05 * output.max()
        self.restate(max(level, 0.0), reserve * (level >= 0))
