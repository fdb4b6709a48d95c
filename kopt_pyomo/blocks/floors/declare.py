"""Which kind of block keeps a floor. A measure without one of its own gets tangents."""

from __future__ import annotations

from collections.abc import Iterable

from ...measures.floor import CheckedFloor
from ...measures.strength.measure import Strength
from ...measures.swing import Swing
from ..swing.data import StabilityBlockData
from . import local, strength, swing
from .data import FloorData

# Pyomo makes these classes as it loads their modules.
_KINDS = {Swing: vars(swing)["SwingFloor"], Strength: vars(strength)["StrengthFloor"]}
_LOCAL = vars(local)["LocalFloor"]


def is_local(floor: CheckedFloor) -> bool:
    return type(floor.measure) not in _KINDS


def declare_floors(block: StabilityBlockData, floors: Iterable[CheckedFloor]) -> list[FloorData]:
    """Add a block for each floor to a stability block that has been built."""
    declared = []
    for floor in floors:
        name, taken = floor.component, 1
        while block.component(name) is not None:
            name = f"{floor.component}_{(taken := taken + 1)}"
        block.add_component(name, own := _KINDS.get(type(floor.measure), _LOCAL)())
        own.build(floor)
        declared.append(own)
    return declared
