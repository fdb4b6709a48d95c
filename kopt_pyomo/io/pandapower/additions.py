"""Write new lines into a pandapower net."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError, some_of, warn
from ...network import Ints, Network
from ..case.additions import originals
from ..case.grid import Origin
from .equivalent.branches import add_branches

_COPIED = ("line", "trafo", "impedance")


def write_additions(net: Any, network: Network, origin: Origin, places: Ints) -> None:
    """Add the new lines to `net`, which has the network's other couplings already.

    A second circuit is a copy of the first. `places` has each loaded branch's row in its table.
    """
    rows, source = originals(network, origin), origin.grid.branches
    others = []
    for edge in range(len(origin.branch), network.n_edges):
        row = origin.branch[rows[edge]]
        same = rows[edge] >= 0 and network.coupling[edge] == network.coupling[rows[edge]]
        if same and source.table[row] in _COPIED and network.coupling[edge]:
            copy_circuits(
                net, str(source.table[row]), places[[rows[edge]]], [network.edge_names[edge]]
            )
        else:
            others.append(edge)
    if not others:
        return
    star = network.is_star
    if stars := [e for e in others if star[network.tail[e]] or star[network.head[e]]]:
        raise InputError(
            f"cannot write {some_of(map(network.edge_label, stars))} to pandapower: a star point "
            "is not a bus of the net; give candidates that join buses"
        )
    index = np.array([-1 if bus in network.star_points else bus for bus in network.node_ids])
    level = net.bus.vn_kv.reindex(index).to_numpy(float)
    add_branches(net, network, origin, index, level, np.array(others))
    if steps := [e for e in others if level[network.tail[e]] != level[network.head[e]]]:
        names = some_of(map(network.edge_label, steps))
        warn(f"{names} joins two voltage levels, so it was written as a transformer.")


def copy_circuits(net: Any, kind: str, rows: Ints, names: list[str]) -> Ints:
    """Append one circuit like each of these rows, and return the new rows."""
    import pandas as pd

    table, count = net[kind], np.arange(len(rows))
    labels = pd.Index(table.index.max() + 1 + count, dtype=table.index.dtype)
    copies = table.iloc[rows].set_axis(labels).assign(name=names)
    if "parallel" in copies:
        copies.loc[:, "parallel"] = 1
    net[kind] = pd.concat([table.astype({"name": object}), copies])
    return len(table) + count
