"""The flags and output that the commands which make a table share."""

from __future__ import annotations

import argparse
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from . import common, plotting

if TYPE_CHECKING:
    from ..network import Network


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--jobs", type=int, default=1, metavar="N", help="run in N processes (default: 1)")
    add_output_arguments(parser)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", "-o", metavar="FILE", help="write the table to a .csv file")
    plotting.add_plot_argument(parser)


def load_network(arguments: argparse.Namespace) -> Network:
    """Load the case, and refuse files that cannot be written before any long work."""
    from ..io.files import check_writable

    plotting.check_plot(arguments)
    network = common.load_network(arguments)
    if arguments.output is not None:
        if not arguments.output.lower().endswith(".csv"):
            raise InputError(f"cannot write the table {arguments.output!r}: end its name in .csv")
        check_writable(Path(os.path.expanduser(arguments.output)), common.input_files(arguments))
    return network


def report(arguments: argparse.Namespace, table: Any, document: dict[str, Any], text: str) -> None:
    """Save the table, then print. In that order a reader such as `head` cannot cost the file."""
    from ..io import write_csv

    if arguments.output is not None:
        write_csv(os.path.expanduser(arguments.output), table)
        common.tell(f"wrote {arguments.output}")
    print(json.dumps(document, allow_nan=False) if arguments.json else text)
