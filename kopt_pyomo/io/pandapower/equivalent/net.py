"""Build a net whose DC power flow is a network's cut-set flow, with its source's AC data.

Shunts at branch ends become shunts named "branch ends", and HVDC ends become wards. Each bus gets
one load. A generator is a `gen` if it holds a voltage, and else an `sgen`.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ....network import Floats, Ints, Network
from ...case.grid import Origin
from ..columns import MADE_UP_HZ, STAR_POINT, STORED_ANGLE, STORED_VOLTAGE
from .branches import add_branches
from .injections import add_injections

#: For a source that gives no voltage level or frequency. They have no effect on the flows.
_DEFAULT_KV, _DEFAULT_HZ = 110.0, 50.0
#: pandapower allocates arrays as long as the largest bus index.
_LARGEST_INDEX = 10_000_000


def equivalent_net(network: Network, origin: Origin, frequency: float | None = None) -> Any:
    import pandapower as pp

    stated = frequency or origin.grid.frequency
    hertz = stated or _DEFAULT_HZ
    net = pp.create_empty_network(name=network.name, sn_mva=network.base_mva, f_hz=hertz)
    if not stated:
        net[MADE_UP_HZ] = hertz
    level = np.full(network.n_nodes, _DEFAULT_KV)
    known = (origin.node >= 0) & (origin.grid.base_kv > 0)
    level[origin.node[known]] = origin.grid.base_kv[known]
    ids = [*network.node_ids, *network.merged]
    index, node = _bus_index(ids), np.array([network.position[bus] for bus in ids])
    pp.create_buses(net, len(ids), level[node], index=index, name=[str(bus) for bus in ids])
    if network.star_points:
        _set_column(net, STAR_POINT, index, np.array([bus in network.star_points for bus in ids]))
    _add_voltages(net, origin, ids, index)
    if network.merged:
        joined = slice(network.n_nodes, None)
        pp.create_switches(net, index[joined], index[node[joined]], et="b")
    add_branches(net, network, origin, index[: network.n_nodes], level)
    add_injections(net, network, origin, index[: network.n_nodes])
    return net


def _bus_index(ids: list[Hashable]) -> Ints:
    """A whole-number id is its own index; other buses take the numbers after those."""
    index = np.array([i if type(i) is int and 0 <= i < _LARGEST_INDEX else -1 for i in ids])
    others = index < 0
    index[others] = index.max() + 1 + np.arange(others.sum())
    return index


def _set_column(net: Any, label: str, index: Ints, values: np.ndarray) -> None:
    import pandas as pd

    net.bus[label] = pd.Series(values, index)


def _add_voltages(net: Any, origin: Origin, ids: list[Hashable], index: Ints) -> None:
    grid = origin.grid
    place = {bus: position for position, bus in enumerate(grid.bus_ids)}
    rows = [place[bus] for bus in ids]
    columns: dict[str, Floats] = {
        "min_vm_pu": grid.voltage_low,
        "max_vm_pu": grid.voltage_high,
        STORED_VOLTAGE: grid.voltage,
        STORED_ANGLE: np.degrees(grid.angle),
    }
    if state := origin.settled and origin.settled.ac:
        columns[STORED_VOLTAGE] = state.magnitude[origin.node]
        columns[STORED_ANGLE] = state.degrees[origin.node]
    for label, values in columns.items():
        if not np.isnan(values[rows]).all():
            _set_column(net, label, index, values[rows])
