"""Node and branch tables, labelled with the user's own ids."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..network import Network

Columns = dict[str, np.ndarray]
_POWERS = ("omega", "omega_initial", "flow", "flow_initial")


def id_index(ids: Sequence[Hashable]) -> pd.Index:
    return pd.Index(list(ids), name="id", tupleize_cols=False)


def node_table(network: Network, columns: Columns) -> pd.DataFrame:
    data = {"omega": network.omega, "damping": network.damping, **columns}
    return pd.DataFrame(data, index=id_index(network.node_ids))


def edge_table(network: Network, columns: Columns) -> pd.DataFrame:
    ids = id_index(network.node_ids)
    names = {"name": network.edge_names} if network.edge_names else {}
    ends = {"from": ids[network.tail], "to": ids[network.head]}
    return pd.DataFrame(
        {**ends, **names, "coupling": network.coupling, "shift": network.shift, **columns}
    )


def in_megawatts(table: pd.DataFrame, base_mva: float) -> pd.DataFrame:
    """The table with each power also in MW, in a column of the same name ending in _mw."""
    return table.assign(**{f"{c}_mw": table[c] * base_mva for c in _POWERS if c in table})


def broken_limits(network: Network, flow: np.ndarray) -> pd.DataFrame:
    """Each generator limit and branch rating of the case that the network breaks, in MW."""
    rows = []
    if (limits := network.limits) is not None:
        made, carried = limits.generation, np.abs(flow)
        for kind, value, limit, sign in (
            ("generation_max", made, limits.generation_max, 1),
            ("generation_min", made, limits.generation_min, -1),
            ("rating", carried, limits.rating, 1),
        ):
            for i in np.flatnonzero(sign * (value - limit) > 1e-6 * network.unit):
                place = (
                    f"branch {network.edge_label(i)}"
                    if kind == "rating"
                    else f"bus {network.node_ids[i]}"
                )
                rows.append((kind, place, value[i] * network.base_mva, limit[i] * network.base_mva))
    return pd.DataFrame(rows, columns=["kind", "where", "value_mw", "limit_mw"])
