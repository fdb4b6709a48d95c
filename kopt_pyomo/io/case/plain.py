"""A plain graph as a grid."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...network import Floats
from .elements import Branches, Generators, Loads
from .grid import Grid


def plain_grid(parts: dict[str, Any], omega: Floats, **fields: Any) -> Grid:
    """Make a `Grid` of a graph's arrays, with a generator or a load for each injection."""
    count = len(parts["tail"])
    sources, sinks = np.flatnonzero(omega > 0), np.flatnonzero(omega < 0)
    unlimited = np.full(len(sources), np.inf)
    return Grid(
        bus_ids=parts["node_ids"],
        damping=parts["damping"],
        branches=Branches(
            tail=np.array(parts["tail"], np.intp),
            head=np.array(parts["head"], np.intp),
            susceptance=parts["coupling"],
            tap=parts.get("tap", np.ones(count)),
            shift=parts["shift"],
            rating=np.full(count, np.inf),
            names=parts.get("names", ()),
        ),
        generators=Generators(
            bus=sources,
            power=omega[sources],
            low=-unlimited,
            high=unlimited,
            slack_angle=np.full(len(sources), np.nan),
        ),
        loads=Loads(bus=sinks, power=-omega[sinks]),
        balance="damping",
        plain=True,
        **fields,
    )
