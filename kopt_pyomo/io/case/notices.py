"""Warnings about what a user must not miss."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path

from ...errors import KoptWarning
from .grid import Origin

_PACKAGE = str(Path(__file__).parents[2])


def warn(message: str) -> str:
    """Issue a warning at the user's own line, and return it for the notes."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KoptWarning, stacklevel=level)
    return message


def warn_of_departures(origin: Origin) -> None:
    if origin.departures:
        warn(
            f"The case was loaded with the {' and '.join(origin.departures)} option, which its own "
            "data do not show: a DC power flow of the written case will give other flows."
        )
