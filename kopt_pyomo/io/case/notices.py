"""Warnings about what a user must not miss."""

from __future__ import annotations

from ...errors import warn
from .grid import Origin


def warn_of_departures(origin: Origin) -> None:
    if origin.departures:
        warn(
            f"The case was loaded with the {' and '.join(origin.departures)} option, which its own "
            "data do not show: a DC power flow of the written case will give other flows."
        )
