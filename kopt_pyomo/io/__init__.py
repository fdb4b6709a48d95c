"""Readers and writers. docs/formats.md describes the formats."""

from __future__ import annotations

from typing import Any

from ..errors import InputError
from ..network import Network
from . import rts96
from .csv_out import write_csv
from .document import to_document
from .rts96 import rts96_table

__all__ = ["load", "rts96_table", "to_document", "write_csv"]


def load(case: Any) -> Network:
    """Read a grid from a name, a networkx graph or a `Network`."""
    if isinstance(case, Network):
        return case
    if hasattr(case, "is_directed"):
        return Network.from_networkx(case)
    if case == "rts96":
        return rts96.read()
    raise InputError(f"unknown case {case!r}")
