"""The cost curves of Egret's generators, in the first period."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import numpy as np

from ...errors import InputError
from ...network import Mask
from ...network.costs import CostCurve
from ..case.costs import FAULTS, Curves, piecewise, polynomial, unread
from .table import Table

_DEGREES = tuple(map(str, range(10)))


def read_costs(table: Table, on: Mask, notes: list[str]) -> Curves:
    """The curves of the generators that are `on`."""
    curves = np.full(np.count_nonzero(on), None)
    for unit, row in enumerate(np.flatnonzero(on).tolist()):
        try:
            curves[unit] = _curve(table, row)
        except FAULTS as error:
            place = table.place(row)
            return unread(len(curves), place, str(error).removeprefix(f"{place}: "), notes)
    return curves


def _curve(table: Table, row: int) -> CostCurve | None:
    """As in Egret's unit commitment, a priced fuel curve goes before `p_cost`."""
    key, kind, price = "p_cost", "cost_curve_type", 1.0
    if table.rows[row].get("p_fuel") is not None:
        if (fuel_cost := table.value(row, "fuel_cost")) is not None:
            key, kind, price = "p_fuel", "fuel_curve_type", fuel_cost
        elif table.rows[row].get("p_cost") is None:
            raise InputError("it has a p_fuel but no fuel_cost")
    curve, idle = table.value(row, key), table.value(row, "non_fuel_no_load_cost") or 0.0
    if not all(isinstance(each, Real) for each in (price, idle)):
        raise InputError("its fuel_cost or non_fuel_no_load_cost is not a number")
    if curve is None:
        return polynomial([idle]) if idle else None
    # A renewable plant has a price for each MWh.
    if isinstance(curve, Real):
        return polynomial([idle, price * float(curve)])
    if not isinstance(curve, Mapping) or "values" not in curve:
        raise InputError(f"{key} is neither a number nor a curve with values")
    values, shape = curve["values"], curve.get(kind, "piecewise")
    if shape == "piecewise" and not isinstance(values, Mapping):
        if not all(np.shape(point) == (2,) for point in values):
            raise InputError(f"the values of {key} are not pairs of MW and cost")
        return piecewise((mw, price * float(cost) + idle) for mw, cost in values)
    if shape == "polynomial" and isinstance(values, Mapping):
        # JSON turns the degrees into text.
        terms = {str(degree): price * float(each) for degree, each in values.items()}
        if not terms.keys() <= set(_DEGREES):
            raise InputError(f"the degrees of {key} are not whole numbers from 0 to 9")
        terms["0"] = terms.get("0", 0.0) + idle
        return polynomial(terms.get(degree, 0.0) for degree in _DEGREES)
    raise InputError(f"the values of {key} do not fit its {kind} {shape!r:.40}")
