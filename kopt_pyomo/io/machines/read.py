"""Machine data from a DYR file, a CSV file or a DataFrame."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

from ...errors import InputError, some_of
from ..case.grid import Options
from ..csv.table import read_table
from ..psse.dyr import read_dyr
from .record import MachineData, Record

_NUMBERS = ("h", "xd_prime", "mva", "d")
_REQUIRED = ("bus", "id", *_NUMBERS[:3])
_TABLES = (".csv", ".tsv", ".txt")


def read_machines(given: Any, options: Options) -> MachineData:
    if hasattr(given, "columns"):
        return _from_frame(given)
    if not isinstance(given, str | os.PathLike):
        kind = type(given).__name__
        raise InputError(f"machines must be a DYR file, a CSV file or a DataFrame, got a {kind}")
    path = Path(os.path.expanduser(given))
    if path.suffix.lower() == ".dyr":
        return read_dyr(path, options.encoding)
    if path.suffix.lower() not in _TABLES:
        raise InputError(f"cannot tell the format of {path}: machines come in .dyr or .csv")
    table = read_table(path, ("bus",), options.encoding, "machines")
    notes = _check_columns(table.columns, str(path))
    decimal = options.decimal or table.decimal_mark(_NUMBERS)
    numbers = [table.numbers(name, decimal, 0.0).tolist() for name in _NUMBERS]
    places = [table.place(row) for row in range(len(table.lines))]
    # PSS/E's quotes around an id may have come along.
    ids = [str(each).strip("' ") for each in table.ids("id")]
    return MachineData(str(path), _records(table.ids("bus"), ids, numbers, places), notes, path)


def _from_frame(frame: Any) -> MachineData:
    name = "the table of machines"
    named = {str(label).strip().lower(): column.tolist() for label, column in frame.items()}
    if len(named) < len(frame.columns):
        raise InputError(f"{name} has two columns of one name")
    notes = _check_columns(named, name)
    places = [f"{name}, row {label!r}" for label in frame.index]
    for label in _REQUIRED:
        for place, value in zip(places, named[label], strict=True):
            if value is None or not isinstance(value, Hashable) or str(value) in ("nan", "<NA>"):
                raise InputError(f"{place}: {label} is missing")
    numbers = [named.get(label, [0.0] * len(frame)) for label in _NUMBERS]
    # A column of whole numbers turns into floats at the slightest occasion.
    buses, ids = (
        [int(v) if isinstance(v, float) and v.is_integer() else v for v in named[label]]
        for label in ("bus", "id")
    )
    return MachineData(name, _records(buses, [str(i).strip() for i in ids], numbers, places), notes)


def _check_columns(columns: Iterable[str], source: str) -> tuple[str, ...]:
    if missing := [name for name in _REQUIRED if name not in columns]:
        raise InputError(f"{source} has no column {some_of(missing)}")
    unread = [ascii(name) for name in columns if name not in (*_REQUIRED, "d")]
    return (f"Columns of machines that were not read: {some_of(unread, 8)}.",) if unread else ()


def _records(
    buses: list[Hashable], ids: list[str], numbers: list[list[float]], places: list[str]
) -> tuple[Record, ...]:
    return tuple(
        Record(bus=bus, id=name, h=h, xd_prime=xd_prime, mva=mva, d=d, place=place)
        for bus, name, h, xd_prime, mva, d, place in zip(buses, ids, *numbers, places, strict=True)
    )
