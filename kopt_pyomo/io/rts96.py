"""The bundled IEEE RTS-96. Its credits are in data/README.md."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import numpy as np

from ..errors import check_choice
from ..limits import Limits
from ..network import Network


def _table(name: str) -> np.ndarray:
    with files("kopt_pyomo").joinpath("data", f"rts96_{name}.csv").open() as stream:
        return np.genfromtxt(stream, delimiter=",", names=True, dtype=None)


def rts96_table(name: str) -> Any:
    """A DataFrame of RTS-96's "buses", "generators" (limits and costs) or "branches"."""
    import pandas as pd

    return pd.DataFrame(_table(check_choice("table", name, ("buses", "generators", "branches"))))


def read() -> Network:
    bus, gen, branch = map(_table, ("buses", "generators", "branches"))
    at = np.searchsorted(bus["bus"], gen["bus"])
    power, low, high = (
        np.bincount(at, gen[c], len(bus)) / 100 for c in ("p_mw", "min_mw", "max_mw")
    )
    power *= bus["load_mw"].sum() / 100 / power.sum()
    return Network(
        node_ids=tuple(bus["bus"].tolist()),
        omega=power - bus["load_mw"] / 100,
        damping=np.ones(len(bus)),
        tail=np.searchsorted(bus["bus"], branch["from"]),
        head=np.searchsorted(bus["bus"], branch["to"]),
        coupling=1 / branch["x"],
        shift=np.zeros(len(branch)),
        name="rts96",
        edge_names=tuple(f"branch {row + 1}" for row in range(len(branch))),
        limits=Limits(power, low, high, branch["rating_mva"] / 100),
    )
