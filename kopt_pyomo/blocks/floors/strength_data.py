"""The Pyomo components of a floor on the gSCR."""

from __future__ import annotations

from collections import Counter

import pyomo.environ as pyo

from ...errors import check_number
from ...measures.floor import CheckedFloor
from ...network import Floats, Network
from ...outages import State
from ...pyomo_tools.rows import Term, evaluate
from .data import CutFloorData
from .strength_physics import StrengthPhysics


class StrengthRows(CutFloorData):
    """The floor is stated by the linear rows `cuts`, which are added as points break it.

    Where those close in slowly, a state also gets rows by branch, in `tangents` or in `curved`.

    `margin` is 0, except in the search for the best gSCR. There it multiplies `reserve`, an output
    by node that the grid must carry on top of the floor.
    """

    def state(self, floor: CheckedFloor, physics: StrengthPhysics, level: Term) -> None:
        physics.check(self.name)
        self.begin(floor)
        self.physics = physics
        #: Whether the host is continuous, so that more variables cost a solver little.
        self.may_grow = False
        self.restate(level)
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
        self.rounds = Counter[State]()

    @property
    def network(self) -> Network:
        return self.physics.grid.network

    def floor_value(self) -> float:
        return check_number(f"the floor of {self.name}", evaluate(self.floor[None]), at_least=0)
