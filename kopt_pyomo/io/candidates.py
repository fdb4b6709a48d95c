"""Candidate lines from rows, a DataFrame or a CSV file."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, check_number, some_of, warn
from .csv.table import read_table

_COLUMNS = ("from", "to", "coupling", "cost", "rating_mw")
_DEFAULTS = {"cost": 1.0, "rating_mw": np.inf}


class Candidate(NamedTuple):
    tail: Hashable
    head: Hashable
    coupling: float
    cost: float
    rating_mw: float
    #: Where it was given, for messages.
    place: str


def read_candidates(given: Any) -> tuple[Candidate, ...]:
    if isinstance(given, str | os.PathLike):
        rows = _from_csv(Path(os.path.expanduser(given)))
    elif hasattr(given, "columns"):
        rows = _from_frame(given)
    elif isinstance(given, Iterable):
        rows = [(row, f"candidate {number}") for number, row in enumerate(given)]
    else:
        raise InputError(f"candidates must be rows, a DataFrame or a CSV file, got {given!r}")
    if not rows:
        raise InputError(
            "there are no candidates; give None for a second circuit beside each branch"
        )
    return tuple(row if isinstance(row, Candidate) else _checked(row, place) for row, place in rows)


def _checked(row: Any, place: str) -> Candidate:
    if not isinstance(row, tuple | list | np.ndarray) or not 3 <= len(row) <= 5:
        raise InputError(f"{place} must be (from, to, coupling[, cost[, rating_mw]]), got {row!r}")
    if not all(isinstance(end, Hashable) for end in row[:2]):
        raise InputError(f"{place} must start with two bus ids, got {row!r}")
    given = [each.item() if isinstance(each, np.generic) else each for each in list(row)]
    tail, head, coupling, cost, rating = given + list(_DEFAULTS.values())[len(row) - 3 :]
    return Candidate(
        tail,
        head,
        check_number(f"{place}: the coupling", coupling, above=0),
        check_number(f"{place}: the cost", cost, above=0),
        rating if rating == np.inf else check_number(f"{place}: rating_mw", rating, above=0),
        place,
    )


def _from_csv(path: Path) -> list[tuple[Any, str]]:
    table = read_table(path, _COLUMNS[:3], None, "branches")
    _note_unread(table.columns, str(path))
    decimal = table.decimal_mark(_COLUMNS[2:])
    numbers = [table.numbers(name, decimal, _DEFAULTS.get(name)).tolist() for name in _COLUMNS[2:]]
    rows = zip(table.ids("from"), table.ids("to"), *numbers, strict=True)
    return [(row, table.place(number)) for number, row in enumerate(rows)]


def _from_frame(frame: Any) -> list[tuple[Any, str]]:
    named = {str(name).strip().lower(): frame[name].tolist() for name in frame.columns}
    if missing := [name for name in _COLUMNS[:3] if name not in named]:
        raise InputError(f"the table of candidates has no column {some_of(missing)}")
    _note_unread(named, "the candidates")
    columns = [
        named[name] if name in named else [_DEFAULTS[name]] * len(frame) for name in _COLUMNS
    ]
    rows = zip(*columns, strict=True)
    return [(row, f"candidate {label!r}") for label, row in zip(frame.index, rows, strict=True)]


def _note_unread(columns: Iterable[str], source: str) -> None:
    if unread := [ascii(name) for name in columns if name not in _COLUMNS]:
        warn(f"Columns of {source} that were not read: {some_of(unread, 8)}.")
