"""A floor on the gSCR, which cuts keep."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ...errors import check_number
from ...network import Floats, Network
from ...pyomo_tools.rows import Term, evaluate
from ..host.block import HostBlockData, host_blocks
from ..host.guard import StrengthGuard
from .strength_physics import StrengthPhysics


class StrengthBlockData(HostBlockData):
    """The floor is stated by the linear rows `cuts`, which are added as points break it.

    Where those close in slowly, a state also gets rows by branch, in `tangents` or in `curved`.

    `margin` is 0, except in the search for the best gSCR. There it multiplies `reserve`, an output
    by node that the grid must carry on top of the floor.
    """

    def build(self, physics: StrengthPhysics, floor: Term) -> None:
        self.physics = physics
        #: It is added to the floor, and is 0 except while the floor's price is read.
        self.rise = pyo.Param(initialize=0.0, mutable=True)
        self.margin = pyo.Var(bounds=(0, 0), initialize=0.0)
        #: Whether `cuts` stand for the floor, so that any solver may take the model.
        self.is_cut = False
        #: Whether the host is continuous, so that more variables cost a solver little.
        self.may_grow = False
        self.needs_a_kopt_solver_or_add_cuts = StrengthGuard.on(self.margin)
        self.restate(floor)
        self.note_scaling()

    def restate(self, floor: Term, reserve: Floats | None = None) -> None:
        """Take this floor, and start again without cuts."""
        # Pyomo would take a bare parameter for a component of this block.
        self.floor, self.reserve = {None: floor + self.rise}, reserve
        for name in ("cuts", "tangents", "curved"):
            self.del_component(name)
        self.cuts = pyo.ConstraintList()
        self.tangents, self.curved = pyo.Block(pyo.Any), pyo.Block(pyo.Any)
        self.curved.deactivate()
        #: By outage, how many points have been cut off.
        self.rounds = Counter[int | None]()

    @property
    def network(self) -> Network:
        return self.physics.grid.network

    def floor_value(self) -> float:
        return check_number(f"the floor of {self.name}", evaluate(self.floor[None]), at_least=0)

    def rescale(self, replacements: dict[int, Term], unit: float = 1.0) -> None:
        """The gSCR is a ratio, so the unit of power does not matter to it."""
        self.physics = self.physics.rescaled(replacements)

    @contextmanager
    def managed(self) -> Iterator[None]:
        """While IPOPT solves the user's own model, and so may have the `curved` rows."""
        was_cut, self.is_cut = self.is_cut, True
        self.curved.activate()
        try:
            yield
        finally:
            self.is_cut = was_cut
            self.curved.deactivate()


def strength_blocks(model: BlockData) -> list[StrengthBlockData]:
    return host_blocks(model, StrengthBlockData)
