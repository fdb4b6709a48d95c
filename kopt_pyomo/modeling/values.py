"""Save and restore the values of a model's variables."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

Values = list[tuple[Any, float | None]]


def all_variables(model: Any) -> list[Any]:
    """Every variable once, those inside grey-box blocks too, in an order that a clone shares."""
    return list(
        model.component_data_objects(pyo.Var, descend_into=(pyo.Block, ExternalGreyBoxBlock))
    )


def integer_variables(model: Any) -> list[Any]:
    return [v for v in all_variables(model) if not (v.fixed or v.is_continuous())]


def saved_values(model: Any) -> Values:
    return [(variable, variable.value) for variable in all_variables(model)]


def restore_values(values: Values) -> None:
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
