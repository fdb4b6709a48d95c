"""Node ids and columns of numbers as strict JSON data, both ways."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from ...errors import InputError
from ...network import Floats
from ...outages import Outage


def stored_column(values: Any) -> list[Any]:
    """Turn an array into a JSON list, in which NaN and infinity become null.

    A complex array becomes a real and an imaginary list.
    """
    if isinstance(values, np.ndarray) and values.dtype.kind == "c":
        return [values.real.tolist(), values.imag.tolist()]
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
    plain = (value.item() if isinstance(value, np.generic) else value for value in values)
    return [
        None if isinstance(v, float) and not math.isfinite(v) else stored_outage(v) for v in plain
    ]


def stored_outage(value: Any) -> Any:
    """An `Outage` as an object with its members. The row of a branch, or any other value, stays."""
    if not isinstance(value, Outage):
        return value
    generators = [[stored_id(bus), name] for bus, name in value.generators]
    return {"name": value.name, "branches": list(value.branches), "generators": generators}


def read_column(
    values: Any, where: str, size: int, *, blank: float | None = None, positive: bool = False
) -> Floats:
    """Check and read a list of numbers. A null becomes `blank`, or is refused without one."""
    if not isinstance(values, list) or len(values) != size:
        raise InputError(f"{where} must be a list of {size} values")
    least = 0 if positive else -np.inf
    for row, value in enumerate(values):
        usable = isinstance(value, int | float) and least < value < np.inf
        if not usable and (value is not None or blank is None):
            raise InputError(f"{where}[{row}] cannot be {value!r}")
    return np.array([blank if value is None else value for value in values], float)


def read_names(values: Any, where: str, size: int) -> tuple[str, ...]:
    if not isinstance(values, list) or len(values) != size:
        raise InputError(f"{where} must be a list of {size} names")
    return tuple(map(str, values))


def stored_id(node: object) -> Any:
    """Turn a node id into JSON. A tuple becomes a list, and what JSON cannot hold becomes text."""
    if isinstance(node, np.generic):
        node = node.item()
    if isinstance(node, tuple):
        return [stored_id(part) for part in node]
    if isinstance(node, int | str) or (isinstance(node, float) and math.isfinite(node)):
        return node
    return str(node)


def read_id(value: Any, where: str) -> Hashable:
    if isinstance(value, list):
        return tuple(read_id(part, where) for part in value)
    if not isinstance(value, int | float | str) or value != value:
        raise InputError(f"{where} is {value!r}, not a node id")
    return value
