"""The flags and output that the commands which make a table share."""

from __future__ import annotations

import argparse
import json
from typing import Any

from . import plotting
from .outputs import path_of


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--jobs", type=int, default=1, metavar="N", help="run in N processes (default: 1)")
    add_output_arguments(parser)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", "-o", metavar="FILE", help="write the table to a .csv file")
    plotting.add_plot_argument(parser)


def report(arguments: argparse.Namespace, table: Any, document: dict[str, Any], text: str) -> None:
    """Add the report to the outputs, and with --output the table."""
    arguments.outputs.report = json.dumps(document, allow_nan=False) if arguments.json else text
    if arguments.output is not None:
        arguments.outputs.files[path_of(arguments.output)] = table_text(table)


def table_text(table: Any) -> str:
    from ..io.csv.write import csv_text

    marks = {"typical_machines": True} if table.attrs.get("typical_machines") else {}
    return csv_text(table.assign(**marks))
