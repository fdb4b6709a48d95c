"""Readers and writers. docs/formats.md describes the formats."""

from .json.columns import stored_outage
from .json.write import table_records, to_document
from .loading import load
from .rts96 import rts96_table
from .saving import FORMATS, check_output, holds_work, save, to_pandapower

__all__ = [
    "FORMATS",
    "check_output",
    "holds_work",
    "load",
    "rts96_table",
    "save",
    "stored_outage",
    "table_records",
    "to_document",
    "to_pandapower",
]
