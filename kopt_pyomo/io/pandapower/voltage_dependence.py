"""Loads that depend on the voltage, as pandapower's `runpp` takes them.

It averages the `const_…_percent` columns over a bus's loads, and applies the averages to the net
demand of the bus, with its static generators, wards, motors and storage.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...network import Complexes, Floats, Ints
from ...network.sharing import NOISE, complex_node_sums, node_sums
from .checks import column
from .internal import Model, convert
from .options import option

#: Percentages are rounded to this many places, so that their sum survives a file.
_PLACES = 9


def _label(kind: str, part: str) -> str:
    return f"const_{kind}_{part}_percent"


def _model_buses(net: Any, model: Model, name: str) -> Ints:
    """The model's bus for each row of a table; −1 for a row out of service."""
    at = net.bus.index.get_indexer(net[name].bus)
    live = column(net[name], "in_service") * column(net.bus, "in_service")[at] > 0
    return np.where(live, model.bus[at], -1)


def _drawing(net: Any, model: Model) -> Ints:
    """The model's bus for each load; −1 for one that is out of service or scaled to 0."""
    return np.where(column(net.load, "scaling", 1.0) != 0, _model_buses(net, model, "load"), -1)


def _net_demand(net: Any, model: Model) -> Complexes:
    """The net demand at each of the model's buses, in MVA."""
    total = model.demand
    for name, sign in (("load", 1), ("sgen", -1)):
        table = net[name]
        power = column(table, "p_mw", 0.0) + 1j * column(table, "q_mvar", 0.0)
        power *= sign * column(table, "scaling", 1.0)
        total = total + complex_node_sums(_model_buses(net, model, name), power, len(total))
    return total


def read_part(net: Any, model: Model, kind: str, rows: Ints) -> Complexes:
    """The MVA of constant current ("i") or impedance ("z"), spread over these rows of net.load."""
    stated = [column(net.load, _label(kind, part), 0.0) for part in "pq"]
    if not (np.any(stated) and option(net, "voltage_depend_loads")):
        return np.zeros(len(rows), complex)
    at, demand = _model_buses(net, model, "load"), _net_demand(net, model)
    count, size = np.bincount(at[at >= 0], minlength=len(demand))[at[rows]], len(demand)
    real, reactive = (node_sums(at, each, size)[at[rows]] / (100 * count) for each in stated)
    own = demand[at[rows]] / np.bincount(at[rows], minlength=size)[at[rows]]
    return own.real * real + 1j * own.imag * reactive


def write_parts(net: Any, index: Ints, by_current: Complexes, by_impedance: Complexes) -> None:
    """Set the percentages that give the buses `index` these parts, per unit."""
    import pandapower as pp

    if not (varying := (by_current != 0) | (by_impedance != 0)).any():
        return
    index, by_current, by_impedance = index[varying], by_current[varying], by_impedance[varying]
    model, base = convert(net), net.sn_mva
    buses = model.bus[net.bus.index.get_indexer(index)]
    if (bare := ~np.isin(buses, _drawing(net, model))).any():
        pp.create_loads(net, index[bare], 0.0)
    place = np.full(len(model.demand), -1)
    place[buses] = np.arange(len(buses))
    at, scaling = _model_buses(net, model, "load"), column(net.load, "scaling", 1.0)
    rows = np.flatnonzero(np.isin(at, buses))
    # The first load at each bus gives up what a shunt must draw.
    loaded, first = np.unique(_drawing(net, model), return_index=True)
    first = first[np.searchsorted(loaded, buses)]
    demand, shunts = _net_demand(net, model)[buses] / base, []
    for part, label, of in (("p", "p_mw", np.real), ("q", "q_mvar", np.imag)):
        shunt, *percentages = _percentages(of(demand), of(by_current), of(by_impedance))
        for kind, values in zip("iz", percentages, strict=True):
            stated = column(net.load, _label(kind, part), 0.0)
            stated[rows] = values[place[at[rows]]]
            net.load[_label(kind, part)] = stated
        power = column(net.load, label, 0.0)
        power[first] -= shunt * base / scaling[first]
        net.load[label] = power
        shunts.append(shunt * base)
    if (some := (shunts[0] != 0) | (shunts[1] != 0)).any():
        level = net.bus.vn_kv.loc[index[some]].to_numpy()
        pp.create_shunts(net, index[some], shunts[1][some], shunts[0][some], level, name="load")


def _percentages(total: Floats, current: Floats, impedance: Floats) -> tuple[Floats, ...]:
    """The demand that must become a shunt, and the percentages I and Z of the rest.

    pandapower refuses I + Z above 100, so the rest must have the sign of its constant part.
    """
    constant = total - current - impedance
    constant[np.abs(constant) < NOISE] = 0.0
    fits = (np.abs(total) > NOISE) & (constant * total >= 0) | ((current == 0) & (impedance == 0))
    rest = np.where(fits, total, np.where(constant != 0, constant, current))
    shunt, whole = total - rest, np.where(rest == 0, np.inf, rest) / 100
    by_current, by_impedance = np.round([current / whole, (impedance - shunt) / whole], _PLACES)
    margin = np.where((by_current != 0) & (by_impedance != 0), 10.0**-_PLACES, 0.0)
    return shunt, by_current, np.minimum(by_impedance, 100 - by_current - margin)
