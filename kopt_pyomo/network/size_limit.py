"""The largest grid that we take."""

from __future__ import annotations

from ..errors import InputError

MAX_BUSES = 1_000_000


def check_size(name: object, count: int, what: str = "buses") -> None:
    """Refuse a case that is too large, before any work is done on it."""
    most = MAX_BUSES if what == "buses" else 3 * MAX_BUSES
    if count > most:
        raise InputError(f"{name} has {count:,} {what}; the limit is {most:,}")
