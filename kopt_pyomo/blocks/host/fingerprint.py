"""Tell whether a host has changed in anything but the values that a solver gives it."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from .block import is_in_a_block


def fingerprint(model: BlockData) -> int:
    """A hash of the parameters, the bounds, the fixed values, and which rows and aims there are."""
    marks: list[object] = []
    for part in model.block_data_objects(active=True):
        if is_in_a_block(part.parent_block()):
            continue
        own = {"descend_into": False, "active": True}
        for parameter in part.component_objects(pyo.Param, **own):
            if parameter.mutable:
                marks += [each(exception=False) for each in parameter.sparse_values()]
        for v in part.component_data_objects(pyo.Var, **own):
            marks.append((v.bounds, v.is_continuous(), v.value if v.fixed else None))
        if not is_in_a_block(part):
            kinds = pyo.Constraint, pyo.Expression, pyo.Objective
            marks += [id(each.expr) for each in part.component_data_objects(kinds, **own)]
            marks += [aim.sense for aim in part.component_data_objects(pyo.Objective, **own)]
    # As text, since Python gives -1 and -2 one hash.
    return hash(repr(marks))
