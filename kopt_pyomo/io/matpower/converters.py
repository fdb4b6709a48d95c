"""The DC lines and the storage of a MATPOWER case, as fixed injections."""

from __future__ import annotations

import numpy as np

from ...network import Complexes, Floats, Ints
from ..case.elements import Converters


def read_converters(
    link: dict[str, Floats],
    ends: Ints,
    storage: dict[str, Floats],
    site: Ints,
    base: float,
    drawn: Complexes,
) -> list[Converters]:
    """List the converters, and add what they draw to `drawn`, in MVA.

    `ends` has a row for the lines' first buses and one for their second, and `site` has the buses
    of the storage. They hold −1 for what is out of service.
    """
    found = []
    for label, at, fed, high, more in (
        (
            "dcline {} from",
            ends[0],
            1j * link["QF"] - link["PF"],
            -link["PMIN"],
            _reactive_room(link, "F", base),
        ),
        (
            "dcline {} to",
            ends[1],
            1j * link["QT"] + _received(link, "PF"),
            _received(link, "PMAX"),
            _reactive_room(link, "T", base),
        ),
        ("storage {}", site, -storage["PS"] - 1j * storage["QS"], storage["DISCHARGE_RATING"], {}),
    ):
        np.add.at(drawn, at[at >= 0], -fed[at >= 0])
        ids = [label.format(row + 1) for row in range(len(at))]
        found.append(
            Converters(bus=at, power=np.real(fed) / base, ids=ids, high=high / base, **more)
        )
    return found


def _reactive_room(link: dict[str, Floats], end: str, base: float) -> dict[str, Floats]:
    """How far the Q of each line's end may move from the stored one, if it holds a voltage."""
    low, high = link[f"QMIN{end}"], link[f"QMAX{end}"]
    # Two zeros beside a set point stand for limits that are not given.
    stored = np.where((link[f"V{end}"] > 0) & ((low != 0) | (high != 0)), link[f"Q{end}"], np.nan)
    return {"reactive_low": (low - stored) / base, "reactive_high": (high - stored) / base}


def _received(link: dict[str, Floats], sent: str) -> Floats:
    """The power that arrives over each DC line, if it takes in that of the column `sent`.

    MATPOWER ignores the stored PT, and takes PF less the losses LOSS0 + LOSS1·PF.
    """
    return link[sent] * (1 - link["LOSS1"]) - link["LOSS0"]
