"""The cost curves in a MATPOWER case's `gencost`."""

from __future__ import annotations

import numpy as np

from ...errors import InputError, counted
from ...network import Ints
from ...network.costs import CostCurve
from ..case.costs import Curves, piecewise, polynomial, unread
from .fields import Case

_PIECEWISE, _POLYNOMIAL = 1, 2


def read_costs(case: Case, rows: Ints, notes: list[str]) -> Curves:
    """The curves of these rows of the gen table."""
    table, count = case.table("gencost"), len(case.table("gen"))
    curves, stated = np.full(len(rows), None), case.fields.get("gencost", table)
    if not table.size:
        if isinstance(stated, np.ndarray) and "gencost" not in case.skipped:
            return curves
        return unread(len(rows), case.path, "gencost is not a matrix of real numbers", notes)
    # A second block of rows holds the costs of reactive power.
    if len(table) not in (count, 2 * count):
        fault = f"gencost has {counted(len(table), 'row')} for {counted(count, 'generator')}"
        return unread(len(rows), case.path, fault, notes)
    for unit, figures in enumerate(table[rows].tolist()):
        try:
            curves[unit] = _curve(figures)
        except InputError as error:
            return unread(len(rows), case.place("gencost", rows[unit]), error, notes)
    return curves


def _curve(row: list[float]) -> CostCurve | None:
    if len(row) < 4:
        raise InputError("the row ends before NCOST")
    model, _, _, count, *figures = row
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise InputError(f"MODEL is {model:g}, not 1 or 2")
    width = 2 * count if model == _PIECEWISE else count
    if not (count.is_integer() and 0 <= width <= len(figures)):
        raise InputError(f"NCOST is {count:g}, with {counted(len(figures), 'figure')} after it")
    figures = figures[: int(width)]
    if model == _POLYNOMIAL:
        return polynomial(reversed(figures))
    return piecewise(zip(figures[::2], figures[1::2], strict=True))
