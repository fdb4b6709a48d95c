"""Save and restore the values of a model's variables."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

Values = list[tuple[VarData, float | None]]


def all_variables(model: BlockData) -> list[VarData]:
    """Every variable once, those inside grey-box blocks too, in an order that a clone shares."""
    return list(
        model.component_data_objects(pyo.Var, descend_into=(pyo.Block, ExternalGreyBoxBlock))
    )


def integer_variables(model: BlockData) -> list[VarData]:
    return [v for v in all_variables(model) if not (v.fixed or v.is_continuous())]


def saved_values(model: BlockData) -> Values:
    return [(variable, variable.value) for variable in all_variables(model)]


def restore_values(values: Values) -> None:
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
