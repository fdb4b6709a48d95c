"""Readers and writers. docs/formats.md describes the formats."""

from . import files
from .csv.write import write_csv
from .json.write import table_records, to_document
from .loading import load
from .rts96 import rts96_table
from .saving import FORMATS, check_output, save, to_pandapower

__all__ = [
    "FORMATS",
    "check_output",
    "files",
    "load",
    "rts96_table",
    "save",
    "table_records",
    "to_document",
    "to_pandapower",
    "write_csv",
]
