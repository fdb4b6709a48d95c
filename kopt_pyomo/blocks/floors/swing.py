"""Floors on λ₂. A stability block gives λ₂ itself, by its grey box or by its own cuts."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData, declare_custom_block

from ...measures.floor import CheckedFloor, Gauge, Verdict
from ...measures.swing import Swing
from ...pyomo_tools.rows import Term
from ..host.physics import Physics
from ..swing import data
from ..swing.data import StabilityBlockData, stability_blocks
from ..swing.resting import states_left_out
from ..swing.uses import Lambda2Uses, find_lambda2_uses
from .data import FloorData
from .local import LocalFloorData

#: So many times the grid's own λ₂ is as good as infinite.
_FAR = 1e3


@declare_custom_block(name="SwingFloor")
class SwingFloorData(FloorData):
    """The row `floor`. If its outages are not the block's, it bounds the λ₂ of its own `sync`."""

    def build(self, floor: CheckedFloor) -> None:
        self.begin(floor)
        block = self.owner
        if set(floor.outages) != set(block.outages):
            physics, formulation = block.physics, block.formulation
            self.sync = block = data.SwingBlock()  # type: ignore[attr-defined]
            # The case's limits hold after the problem's outages, and not after a floor's.
            limits = physics.limits and physics.limits.dropped()
            block.build(replace(physics, limits=limits), formulation, floor.outages)
        self.floor = pyo.Constraint(expr=block.lambda2 - self.rise >= floor.level)
        self.note_scaling()

    @property
    def checked(self) -> CheckedFloor:
        return replace(self._floor, level=self._floor.level / self.owner.physics.unit)

    def price(self, duals: ComponentMap) -> float:
        return sum(self.row_prices([self.floor], duals))


@declare_custom_block(name="SwingTangents")
class SwingTangentsData(LocalFloorData):
    """Tangents of the AC λ₂ in place of a block's states. The level is what its host needs."""

    def stand_for(self, use: Lambda2Uses, scale: float) -> None:
        physics = use.block.physics
        self._use, self.relaxes = use, not use.traded
        measure = Swing(physics.flow, physics.max_loading)
        self.build(CheckedFloor(measure, 0.0, use.block.outages, unit=scale))

    @property
    def checked(self) -> CheckedFloor:
        return replace(self._floor, level=max(self._use.needed(), -_FAR * self._floor.scale))

    @contextmanager
    def managed(self) -> Iterator[None]:
        with super().managed():
            if self._use.traded:
                self.local.tangents.add(self.parent_block().lambda2 <= _FAR * self._floor.scale)
            yield

    def verdict(self) -> Verdict:
        return Gauge(*self._physics().current())(self.checked)

    def _physics(self) -> Physics:
        """An undecided machine counts as running, as it does for the block's `lambda2`."""
        return self.parent_block().physics

    def _moving_level(self) -> Term:
        return self.rise + self.parent_block().lambda2 - self.checked.level


def takes_tangents(block: StabilityBlockData) -> bool:
    """Whether a linear solver needs `tangents_for_ac_blocks` for it. Those keep no AC limits."""
    return block.has_grey_box() and not block.physics.flow.lossless and not block.physics.limits


@contextmanager
def tangents_for_ac_blocks(model: BlockData) -> Iterator[None]:
    """Let a local floor stand for each block in the AC flow, whose λ₂ has no valid cuts."""
    blocks = [block for block in stability_blocks(model) if takes_tangents(block)]
    with ExitStack() as stack:
        for use in find_lambda2_uses(model, blocks):
            block, scale = use.block, use.block.intact.grey_box.scale
            stack.enter_context(states_left_out(block))
            block.tangents = SwingTangents()  # type: ignore[name-defined]  # noqa: F821
            stack.callback(block.del_component, "tangents")
            block.tangents.stand_for(use, scale)
        yield
