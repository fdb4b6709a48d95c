"""What the blocks that users put into their own models have in common."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet

from ...errors import InputError
from ...network import Floats
from ...pyomo_tools.internals import BlockComponent
from ...pyomo_tools.rows import Term
from ...pyomo_tools.values import EVERYWHERE


class HostBlock(BlockComponent):
    """A block whose rule reads the user's arguments anew for each member."""

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        # The rule may hold a lambda, which would keep the model from being pickled.
        if not any(isinstance(each, ContinuousSet) for each in self.index_set().subsets()):
            self.set_rule(None)

    def update_after_discretization(self) -> None:
        """Pyomo.DAE calls this once a `ContinuousSet` in the index has gained points."""
        for index in self.index_set():
            self[index]


class HostBlockData(BlockData):
    """A member that keeps expressions of its host outside any row, where Pyomo cannot see them."""

    #: The `fingerprint` of the host at the last call of `add_cuts`.
    host_seen: int | None = None
    #: What `read_prices` gave in the last solve, whose rows may have been those of a copy.
    priced: Floats | None = None
    #: The `checksum` of that solve's duals, if it left the loading to its caller.
    priced_with: float | None = None

    @property
    def owner(self) -> Any:
        """The block that the user declared: this one, or the one whose floor it serves."""
        parent = self.parent_block()
        while parent is not None and not isinstance(parent, HostBlockData):
            parent = parent.parent_block()
        return self if parent is None else parent.owner

    def rescale(self, replacements: dict[int, Term], unit: float = 1.0) -> None:
        """Follow a change of variables that has already been made in the block's rows."""
        raise NotImplementedError

    def unscalable_variables(self) -> Iterable[VarData]:
        """The variables that the block reads as they are, so that nobody may scale them."""
        return self.component_data_objects(pyo.Var, descend_into=True)

    def note_scaling(self) -> None:
        """Call this on building, when the host's expressions already have any earlier scaling."""
        self._scaling = self._scaling_record()
        self._names = list(self.component_map())

    def follow_scaling(self) -> None:
        """Catch up with `core.scale_model`, which rewrites rows but not the expressions we hold."""
        if (factors := self._scaling_record()) is None or factors is self._scaling:
            return
        renamed = any(self.component(f"scaled_{name}") is not None for name in self._names)
        if renamed or any(factors.get(v, 1) != 1 for v in self.unscalable_variables()):
            raise InputError(
                f"core.scale_model has renamed or scaled the variables that {self.name} reads "
                "directly: pass rename=False, and scale only your own variables, but no coupling "
                "or voltage"
            )
        scaled = [v for v in factors if v.ctype is pyo.Var and factors[v] != 1]
        self.rescale({id(v): v / factors[v] for v in scaled})
        self._scaling = factors

    def _scaling_record(self) -> ComponentMap | None:
        part, found = self, None
        while found is None and part is not None:
            found, part = getattr(part, "component_scaling_factor_map", None), part.parent_block()
        return found


AnyBlock = TypeVar("AnyBlock", bound=HostBlockData)


def host_blocks(model: BlockData, kind: type[AnyBlock]) -> list[AnyBlock]:
    """The model's active blocks of this kind, up to date with any scaling of it."""
    parts = model.block_data_objects(active=True, descend_into=EVERYWHERE)
    blocks = [part for part in parts if isinstance(part, kind)]
    for block in blocks:
        block.follow_scaling()
    return blocks


def is_in_a_block(part: BlockData | None) -> bool:
    """Whether this part of a model is one of our blocks, or lies inside one."""
    while part is not None and not isinstance(part, HostBlockData):
        part = part.parent_block()
    return part is not None
