"""The --plot flag that commands share."""

from __future__ import annotations

import argparse
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from . import common

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIXES = (".png", ".pdf", ".svg")


def add_plot_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw a picture: {', '.join(_SUFFIXES)}")


def check_plot(arguments: argparse.Namespace) -> None:
    """Refuse a --plot that cannot be written, before any long work."""
    if arguments.plot is None:
        return
    path = _path(arguments.plot)
    real = Path(os.path.realpath(path))
    fault = None
    if path.suffix.lower() not in _SUFFIXES:
        fault = f"end its name in {', '.join(_SUFFIXES)}"
    elif not os.path.isdir(real.parent):
        fault = f"the folder {path.parent} does not exist"
    elif os.path.exists(real) and not os.path.isfile(real):
        fault = "it is not a regular file"
    elif not os.access(real.parent, os.W_OK) or (
        os.path.exists(real) and not os.access(real, os.W_OK)
    ):
        fault = "permission denied"
    inputs = dict.fromkeys(("case", "nodes", "machines", "candidates"), "input")
    for flag, role in (inputs | {"output": "output"}).items():
        if (other := getattr(arguments, flag, None)) and _same_file(real, _path(other)):
            fault = f"it is the {role}; choose another name"
    if fault:
        raise InputError(f"cannot write the plot {arguments.plot!r}: {fault}")


def save_plot(
    arguments: argparse.Namespace, draw: Callable[[Axes], object], *, wide: bool = False
) -> None:
    """If --plot was given, call `draw(ax)` and write the picture. It needs no display."""
    if arguments.plot is None:
        return
    from matplotlib.figure import Figure

    from ..io.files import write_atomic
    from ..plots.style import SIZE, WIDE

    path, image = _path(arguments.plot), io.BytesIO()
    figure = Figure(figsize=WIDE if wide else SIZE, layout="constrained")
    draw(figure.subplots())
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    write_atomic(path, image.getvalue())
    common.tell(f"wrote {path}")


def _path(name: str) -> Path:
    return Path(os.path.expanduser(name))


def _same_file(real: Path, other: Path) -> bool:
    if os.path.exists(real) and os.path.exists(other):
        return real.samefile(other)
    return real == Path(os.path.realpath(other))
