"""Egret's elements of one type, as columns of checked values at the first time period."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError
from ...network import Floats, Ints
from ...network.size_limit import check_size


class Table:
    """The elements in service. `series` collects the attributes that change over time."""

    def __init__(self, elements: Mapping[str, Any], kind: str, where: str, series: set[str]):
        self.kind, self.where, self.series = kind, where, series
        rows = elements.get(kind, {})
        if not isinstance(rows, Mapping) or not all(isinstance(r, Mapping) for r in rows.values()):
            raise InputError(f"{where}: the {kind} elements must map each name to its attributes")
        check_size(where, len(rows), "buses" if kind == "bus" else f"{kind} elements")
        self.names: list[Hashable] = list(rows)
        self.rows = list(rows.values())
        on = (self.numbers("in_service", 1.0) != 0) & (self.numbers("planned_outage", 0.0) == 0)
        self.idle = {name for name, live in zip(rows, on, strict=True) if not live}
        self.names = [name for name in rows if name not in self.idle]
        self.rows = [rows[name] for name in self.names]

    def place(self, row: int) -> str:
        return f"{self.where}, {self.kind} {self.names[row]!r}"

    def error(self, row: int, fault: str) -> InputError:
        return InputError(f"{self.place(row)}: {fault}")

    def value(self, row: int, key: str) -> Any:
        value = self.rows[row].get(key)
        if not isinstance(value, dict) or value.get("data_type") != "time_series":
            return value
        values = value.get("values")
        values = list(values.values()) if isinstance(values, Mapping) else values
        if not isinstance(values, list | tuple | np.ndarray) or not len(values):
            raise self.error(row, f"the time series {key} has no values")
        if any(other != values[0] for other in values):
            self.series.add(key)
        return values[0]

    def numbers(self, key: str, default: float | None = None) -> Floats:
        """Read an attribute as numbers.

        `default` stands for a missing or null value. Infinite values are allowed only if it is
        infinite.
        """
        found = np.empty(len(self.rows))
        for row in range(len(found)):
            value = self.value(row, key)
            if value is None and default is not None:
                found[row] = default
                continue
            plain = type(value) is float or isinstance(value, Real | np.bool_)
            if not plain or not (abs(value) < 1e300 or abs(value) == abs(default or 0) == math.inf):
                shown = "missing" if value is None else "NaN" if value != value else repr(value)
                raise self.error(row, f"{key} is {shown[:40]}, not a finite number")
            found[row] = value
        return found

    def buses(self, key: str, place: Mapping[Hashable, int]) -> Ints:
        rows = range(len(self.rows))
        return np.array([self.bus(row, self.rows[row].get(key), place) for row in rows], np.intp)

    def bus(self, row: int, name: Any, place: Mapping[Hashable, int]) -> int:
        """Find the position of the bus that an element names.

        JSON turns the names of buses into text, but not the references to them.
        """
        if isinstance(name, Hashable):
            for spelling in (name, str(name)):
                if spelling in place:
                    return place[spelling]
        raise self.error(row, "it names no bus" if name is None else f"unknown bus {name!r:.40}")
