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
    from ..io.files import check_writable

    path = _path(arguments.plot)
    if path.suffix.lower() not in _SUFFIXES:
        suffixes = ", ".join(_SUFFIXES)
        raise InputError(f"cannot write the plot {arguments.plot!r}: end its name in {suffixes}")
    output = getattr(arguments, "output", None)
    if output and os.path.realpath(path) == os.path.realpath(_path(output)):
        raise InputError(f"cannot write {path}: it is the output; choose another name")
    check_writable(path, common.input_files(arguments))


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
