"""The reactive limits of generators, with their capability curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...network import Floats
from .checks import CURVE_POINT, column
from .options import option


def curves(net: Any, name: str) -> dict[int, Floats]:
    """By row of the table: the rising P of its curve's points, and the least and most Q there."""
    if not (uses := column(net[name], "reactive_capability_curve") > 0).any():
        return {}
    table = net.get("q_capability_curve_table", {})
    points = np.array([column(table, label) for label in CURVE_POINT])
    order = np.argsort(points[0], kind="stable")
    points, owner = points[:, order], column(table, "id_q_capability_curve")[order]
    which = column(net[name], "id_q_capability_characteristic")
    rows = np.flatnonzero(uses & np.isin(which, owner)).tolist()
    return {row: points[:, owner == which[row]] for row in rows}


def reactive_limits(net: Any, name: str) -> tuple[Floats, Floats]:
    """Each row's limits in Mvar. As in `runpp`, those of its curve at p_mw replace its own."""
    table, most = net[name], option(net, "q_lim_default") if name == "gen" else np.inf
    low, high = column(table, "min_q_mvar", -most), column(table, "max_q_mvar", most)
    power = column(table, "p_mw")
    for row, (points, *sides) in curves(net, name).items():
        low[row], high[row] = (np.interp(power[row], points, side) for side in sides)
    return low, high
