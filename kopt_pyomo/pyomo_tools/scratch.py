"""Give a model another objective for a while."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData

from .values import active_objectives


@contextmanager
def scratch_objective(model: BlockData, replaced: list[ComponentData]) -> Iterator[BlockData]:
    """A temporary block, while the model's objectives and the `replaced` parts are switched off."""
    off = [*active_objectives(model), *replaced]
    model.add_component(unique_component_name(model, "kopt_scratch"), scratch := pyo.Block())
    try:
        for part in off:
            part.deactivate()
        yield scratch
    finally:
        model.del_component(scratch)
        for part in off:
            part.activate()
