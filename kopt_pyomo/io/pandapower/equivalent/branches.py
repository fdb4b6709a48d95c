"""The lines and transformers of an equivalent net."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....network import Floats, Ints, Network
from ...case.balancing import node_sums
from ...case.elements import Branches, Complexes
from ...case.grid import Origin

#: A transformer must have a size; pandapower's own importer gives unrated ones this many MVA.
_UNRATED = 99_999.0


def add_branches(
    net: Any, network: Network, origin: Origin | None, index: Ints, level: Floats
) -> None:
    """Each x is 1/(K·tap), whatever made K. The rest is the source's."""
    import pandapower as pp

    base, tail, head = network.base_mva, network.tail, network.head
    tap = np.ones(network.n_edges)
    resistance, charging, conductance = np.zeros((3, network.n_edges))
    if origin is not None:
        source, rows = origin.grid.branches, origin.branch
        tap, resistance, charging = source.tap[rows], source.resistance[rows], source.charging[rows]
        conductance[:] = (source.tail_shunt + source.head_shunt).real[rows]
    live = network.coupling != 0
    impedance = resistance + 1j / (np.where(live, network.coupling, 1.0) * tap)
    rating = network.limits.rating * base if network.limits else np.full(network.n_edges, np.inf)
    names = np.array(network.edge_names or [f"edge {e}" for e in range(network.n_edges)], object)
    line = (network.shift == 0) & (tap == 1) & (level[tail] == level[head])
    if line.any():
        volts = level[tail[line]]
        ohms = volts**2 / base
        pp.create_lines_from_parameters(
            net,
            index[tail[line]],
            index[head[line]],
            length_km=1.0,
            r_ohm_per_km=impedance.real[line] * ohms,
            x_ohm_per_km=impedance.imag[line] * ohms,
            c_nf_per_km=1e9 * charging[line] / ohms / (2 * np.pi * net.f_hz),
            g_us_per_km=1e6 * conductance[line] / ohms,
            max_i_ka=np.where(np.isinf(rating), np.nan, rating)[line] / (np.sqrt(3) * volts),
            name=names[line],
            in_service=live[line],
        )
    if (trafo := ~line).any():
        size = np.where(np.isfinite(rating) & (rating > 0), rating, _UNRATED)[trafo]
        percent = 100 * _leakage(impedance, conductance)[trafo] * size / base
        pp.create_transformers_from_parameters(
            net,
            index[tail[trafo]],
            index[head[trafo]],
            sn_mva=size,
            vn_hv_kv=(level[tail] * tap)[trafo],
            vn_lv_kv=level[head[trafo]],
            vkr_percent=percent.real,
            vk_percent=np.copysign(np.abs(percent), percent.imag),
            pfe_kw=1e3 * conductance[trafo] * base,
            i0_percent=0.0,
            shift_degree=np.degrees(network.shift[trafo]),
            name=names[trafo],
            in_service=live[trafo],
        )
    if origin is not None:
        rest = _other_susceptance(origin.grid.branches, origin, line, live, len(index))
        if (some := rest != 0).any():
            pp.create_shunts(
                net, index[some], -rest[some] * base, vn_kv=level[some], name="branch ends"
            )


def _leakage(series: Complexes, conductance: Floats) -> Complexes:
    """The z of pandapower's T model whose π equivalent, z + g·z²/4, is `series`."""
    return 2 * series / (1 + np.sqrt(1 + conductance * series))


def _other_susceptance(
    source: Branches, origin: Origin, line: np.ndarray, live: np.ndarray, size: int
) -> Floats:
    """Per node, what lines and transformers cannot hold, and what branches within a node had."""
    half, present = source.charging / 2, np.ones(len(source.tail))
    half[origin.branch[line]] = 0
    present[origin.branch[~live]] = 0
    at_tail, at_head = half / source.tap**2 + source.tail_shunt.imag, half + source.head_shunt.imag
    ends = origin.node[np.concatenate([source.tail, source.head])]
    return node_sums(ends, np.concatenate([at_tail * present, at_head * present]), size)
