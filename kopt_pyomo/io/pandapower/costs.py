"""The cost curves in a net's `poly_cost` and `pwl_cost`, both ways."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from ...errors import InputError
from ...network import Ints
from ...network.costs import CostCurve
from ..case.costs import FAULTS, Curves, piecewise, polynomial, unread
from ..case.elements import Generators
from .columns import COST_OFFSET, HIGHER_COSTS

_TERMS = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")


def read_costs(net: Any, units: Generators, where: str, notes: list[str]) -> Curves:
    """The curves of these generators. pandapower counts the output of each as we do."""
    labels = {name: net[name].index.tolist() for name in set(units.table.tolist())}
    rows = zip(units.table.tolist(), units.row.tolist(), strict=True)
    place = {(name, labels[name][row]): unit for unit, (name, row) in enumerate(rows)}
    curves = np.full(len(units.bus), None)
    for name, read in (("poly_cost", _polynomial), ("pwl_cost", _piecewise)):
        for label, row in _records(net.get(name)):
            try:
                unit = place.get((row["et"], row["element"]))
                if unit is None or row.get("power_type") == "q":
                    continue
                if curves[unit] is not None:
                    raise InputError(f"{row['et']} {row['element']} has a cost already")
                curves[unit] = read(row)
            except (KeyError, *FAULTS) as error:
                fault = f"it has no column {error}" if isinstance(error, KeyError) else error
                return unread(len(curves), f"{where}, {name} {label}", fault, notes)
    return curves


def _records(table: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each row with its label. This is several times as fast as pandas' own `to_dict`."""
    if hasattr(table, "columns"):
        names = list(table.columns)
        for label, values in zip(table.index, table.to_numpy(object).tolist(), strict=True):
            yield label, dict(zip(names, values, strict=True))


def _listed(cell: Any) -> list[Any]:
    """The list in a cell, which an Excel file holds as text. An empty cell has none."""
    cell = json.loads(cell) if isinstance(cell, str) else cell
    return list(cell) if np.iterable(cell) else []


def _polynomial(row: dict[str, Any]) -> CostCurve | None:
    return polynomial([*(row[term] for term in _TERMS), *_listed(row.get(HIGHER_COSTS))])


def _piecewise(row: dict[str, Any]) -> CostCurve | None:
    """Each range is (from MW, to MW, slope), and the first one's line passes through zero."""
    ranges = _listed(row["points"])
    if not ranges or not all(np.shape(each) == (3,) for each in ranges):
        raise InputError("its points are not a list of [from, to, slope]")
    start, _, slope = ranges[0]
    points = [(start, start * slope + np.nan_to_num(row.get(COST_OFFSET) or 0.0))]
    for low, high, slope in ranges:
        end, cost = points[-1]
        if low != end:
            raise InputError(f"one range ends at {end:g} MW, and the next starts at {low:g} MW")
        points.append((high, cost + (high - low) * slope))
    return piecewise(points)


def add_costs(net: Any, name: str, elements: Ints, curves: Curves) -> None:
    """Give these elements of the table `name` their curves."""
    import pandapower as pp
    import pandas as pd

    given = [(i, curve) for i, curve in zip(elements.tolist(), curves, strict=True) if curve]
    if smooth := {i: curve.coefficients for i, curve in given if curve.coefficients}:
        padded = np.array([(*each, 0.0, 0.0)[:3] for each in smooth.values()])
        terms = dict(zip(_TERMS, padded.T, strict=True))
        rows = pp.create_poly_costs(net, list(smooth), name, check=False, **terms)
        higher = pd.Series([list(each[3:]) for each in smooth.values()], rows)
        if any(higher):
            net.poly_cost[HIGHER_COSTS] = higher.combine_first(
                net.poly_cost.get(HIGHER_COSTS, higher)
            )
    if pieces := {i: curve for i, curve in given if curve.points}:
        ranges = [_ranges(curve) for curve in pieces.values()]
        offsets = {COST_OFFSET: [curve.segments[0][1] for curve in pieces.values()]}
        pp.create_pwl_costs(net, list(pieces), name, ranges, check=False, **offsets)


def _ranges(curve: CostCurve) -> list[list[float]]:
    ends = pairwise(mw for mw, _ in curve.points)
    return [[*both, slope] for both, (slope, _) in zip(ends, curve.segments, strict=True)]
