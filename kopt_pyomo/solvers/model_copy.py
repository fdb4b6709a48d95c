"""A copy of a model for a solver to change, and the way back to the user's own components."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData

from ..blocks.host.block import HostBlockData, host_blocks
from ..blocks.swing.data import stability_blocks
from ..errors import InputError
from ..pyomo_tools.values import EVERYWHERE, all_variables

#: By variable or constraint: its value and suffixes, under the names that Pyomo's results use.
Entries = list[tuple[ComponentData, dict[str, Any]]]


class ModelCopy:
    """A clone of a user's model, held as `model`, with the units that a solver has scaled it by."""

    def __init__(self, model: BlockData) -> None:
        if model.parent_block() is not None:
            raise InputError(f"this solve needs a whole model, but {model.name} is a block of one")
        # Pyomo logs an error for each plain attribute that it cannot copy; none matters here.
        with LoggingIntercept(module="pyomo.core"):
            self.model = model.clone(_stale_suffix_keys(model))
        self._own = ComponentMap(zip(_parts(self.model), _parts(model), strict=True))
        self._blocks = list(zip(stability_blocks(model), stability_blocks(self.model), strict=True))
        #: What 1 stands for in the original, for each variable and row that was scaled.
        self.units = ComponentMap()
        #: The same for the objective; negative if its sense was turned.
        self.objective_unit = 1.0

    def translated(self, answer: Entries) -> Entries:
        """The answer in the original's terms. It also gets the outages that were written out."""
        for own, copy in self._blocks:
            self.units[copy] = unit = copy.physics.unit / own.physics.unit
            written = [edge for edge in own.pending_outages() if edge in copy.outage]
            own.add_outages(written)
            for edge in written:
                for rows in own.outage[edge].own_rows():
                    copies = copy.outage[edge].component(rows.local_name)
                    self._own.update((copies[index], row) for index, row in rows.items())
                    if rows is not own.outage[edge].loading_limit:
                        self.units.update((row, unit) for row in copies.values())
        return [
            (self._own[part], {key: self._value(part, key, v) for key, v in entries.items()})
            for part, entries in answer
            if part in self._own
        ]

    def _value(self, part: ComponentData, key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: self.objective_unit * each for name, each in value.items()}
        unit = self.units.get(part, 1)
        return value * unit if key == "Value" else value * self.objective_unit / unit


def _stale_suffix_keys(model: BlockData) -> dict[int, ComponentData]:
    """Deleted parts that a suffix still names, by id. Pyomo fails if it tries to copy them."""
    return {
        id(key): key
        for suffix in model.component_objects(pyo.Suffix, descend_into=EVERYWHERE)
        for key in suffix
        if isinstance(key, ComponentData) and not belongs_to(model, key)
    }


def belongs_to(model: BlockData, part: ComponentData) -> bool:
    try:
        return part.model() is model
    except AttributeError:
        # Pyomo raises this once a deleted container above the part has been freed.
        return False


def _parts(model: BlockData) -> list[ComponentData]:
    kinds = pyo.Constraint, ExternalGreyBoxBlock
    rows = model.component_data_objects(kinds, active=True, descend_into=EVERYWHERE)
    return [*all_variables(model), *rows, *host_blocks(model, HostBlockData)]
