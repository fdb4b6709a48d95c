"""A model's variables and objectives, and saving and restoring its values."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

#: For `descend_into`: Pyomo's default skips what is declared on a grey-box block.
EVERYWHERE = (pyo.Block, ExternalGreyBoxBlock)
Values = list[tuple[VarData, float | None]]


def all_variables(model: BlockData) -> list[VarData]:
    """Every variable once, those inside grey-box blocks too, in an order that a clone shares."""
    return list(model.component_data_objects(pyo.Var, descend_into=EVERYWHERE))


def active_objectives(model: BlockData) -> list[ObjectiveData]:
    return list(model.component_data_objects(pyo.Objective, active=True, descend_into=EVERYWHERE))


def integer_variables(model: BlockData) -> list[VarData]:
    return [v for v in all_variables(model) if not (v.fixed or v.is_continuous())]


def saved_values(model: BlockData) -> Values:
    """The value of each variable of the whole model, since a block's rows may use any of them."""
    return [(variable, variable.value) for variable in all_variables(model.model() or model)]


def restore_values(values: Values) -> None:
    for variable, value in values:
        variable.set_value(value, skip_validation=True)


def has_own_rows(grey_box: BlockData) -> bool:
    """Whether a constraint or an objective is declared on this grey-box block."""
    kinds = pyo.Constraint, pyo.Objective
    found = grey_box.component_data_objects(kinds, active=True, descend_into=EVERYWHERE)
    return next(found, None) is not None
