"""Build a pandapower net whose DC power flow is a network's cut-set flow."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...network import Floats, Ints, Network
from ..case.balancing import node_sums
from ..case.dispatch import NOISE, dispatch, node_generation
from ..case.grid import Origin

#: For buses whose source gives no voltage level. It has no effect on the flows.
_DEFAULT_KV = 110.0
#: pandapower allocates arrays as long as the largest bus index.
_LARGEST_INDEX = 10_000_000


def equivalent_net(network: Network, origin: Origin | None) -> Any:
    import pandapower as pp

    net = pp.create_empty_network(name=network.name, sn_mva=network.base_mva)
    level = np.full(network.n_nodes, _DEFAULT_KV)
    if origin is not None:
        known = (origin.node >= 0) & (origin.grid.base_kv > 0)
        level[origin.node[known]] = origin.grid.base_kv[known]
    ids = [*network.node_ids, *network.merged]
    index, node = _bus_index(ids), np.array([network.position[bus] for bus in ids])
    pp.create_buses(net, len(ids), level[node], index=index, name=[str(bus) for bus in ids])
    if network.merged:
        joined = slice(network.n_nodes, None)
        pp.create_switches(net, index[joined], index[node[joined]], et="b")
    _add_branches(net, network, index, level)
    _add_injections(net, network, origin, index)
    return net


def _bus_index(ids: list[Hashable]) -> Ints:
    """A whole-number id is its own index; other buses take the numbers after those."""
    index = np.array([i if type(i) is int and 0 <= i < _LARGEST_INDEX else -1 for i in ids])
    others = index < 0
    index[others] = index.max() + 1 + np.arange(others.sum())
    return index


def _add_branches(net: Any, network: Network, index: Ints, level: Floats) -> None:
    import pandapower as pp

    base, tail, head = network.base_mva, network.tail, network.head
    live = network.coupling != 0
    reactance = 1 / np.where(live, network.coupling, 1.0)
    rating = network.limits.rating * base if network.limits else np.full(network.n_edges, np.inf)
    names = np.array(network.edge_names or [f"edge {e}" for e in range(network.n_edges)], object)
    line = (network.shift == 0) & (level[tail] == level[head])
    if line.any():
        volts = level[tail[line]]
        pp.create_lines_from_parameters(
            net,
            index[tail[line]],
            index[head[line]],
            length_km=1.0,
            r_ohm_per_km=0.0,
            x_ohm_per_km=reactance[line] * volts**2 / base,
            c_nf_per_km=0.0,
            max_i_ka=np.where(np.isinf(rating), np.nan, rating)[line] / (np.sqrt(3) * volts),
            name=names[line],
            in_service=live[line],
        )
    if (trafo := ~line).any():
        # A transformer must have a size; pandapower's own importer gives unrated ones 99,999 MVA.
        size = np.where(np.isfinite(rating) & (rating > 0), rating, 99_999.0)[trafo]
        pp.create_transformers_from_parameters(
            net,
            index[tail[trafo]],
            index[head[trafo]],
            sn_mva=size,
            vn_hv_kv=level[tail[trafo]],
            vn_lv_kv=level[head[trafo]],
            vkr_percent=0.0,
            vk_percent=100 * reactance[trafo] * size / base,
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=np.degrees(network.shift[trafo]),
            name=names[trafo],
            in_service=live[trafo],
        )


def _add_injections(net: Any, network: Network, origin: Origin | None, index: Ints) -> None:
    import pandapower as pp

    base, size, generation = network.base_mva, network.n_nodes, node_generation(network)
    if origin is not None:
        units = origin.grid.generators
        inside = origin.node[units.bus] >= 0
        at, power = origin.node[units.bus][inside], dispatch(network, origin).generators[inside]
        low, high = units.low[inside], units.high[inside]
        preference = ~np.isnan(units.slack_angle[inside])
    else:
        limits, unlimited = network.limits, np.full(size, np.inf)
        low = limits.generation_min if limits else -unlimited
        high = limits.generation_max if limits else unlimited
        at = np.flatnonzero((generation != 0) | (np.isfinite(high) & (high > 0)))
        power, low, high = generation[at], low[at], high[at]
        preference = power == power.max(initial=0.0)
    if len(at):
        pp.create_gens(
            net,
            index[at],
            p_mw=power * base,
            min_p_mw=np.where(np.isinf(low), np.nan, low * base),
            max_p_mw=np.where(np.isinf(high), np.nan, high * base),
            slack=np.arange(len(at)) == preference.argmax(),
        )
    else:
        pp.create_ext_grid(net, index[0])
    demand = generation - network.omega
    static = generation - node_sums(at, power, size) + np.maximum(-demand, 0.0)
    for create, values in ((pp.create_loads, np.maximum(demand, 0.0)), (pp.create_sgens, static)):
        if (some := np.abs(values) > NOISE).any():
            create(net, index[:size][some], p_mw=values[some] * base)
