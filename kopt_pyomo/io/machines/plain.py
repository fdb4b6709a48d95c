"""Machines for a network that has no generators of its own: a graph, a CSV or a saved result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...network import Network
from ..case.dispatch import node_generation
from ..case.elements import Branches, Generators, Loads
from ..case.grid import Grid, Options, Origin
from .attach import attach
from .match import unique
from .record import MachineData


def with_machines(network: Network, data: MachineData, options: Options) -> Network:
    """The machines at a node share its generation by their size."""
    if network.machines:
        raise InputError(f"{network.name} has its machines already")
    places = {str(bus): place for bus, place in network.position.items()}
    records = list(unique(data).values())
    for record in records:
        if str(record.bus) not in places:
            raise InputError(f"{record.place}: {network.name} has no bus for {record.name}")
        if record.mva is None:
            raise InputError(
                f"{record.place}: a DYR file leaves each machine's MVA base to the case, and "
                f"{network.name} has none; give the machines as a table"
            )
        record.check()
    at = np.array([places[str(record.bus)] for record in records], np.intp)
    data = replace(
        data,
        records=tuple(
            replace(r, bus=network.node_ids[i]) for r, i in zip(records, at, strict=True)
        ),
    )
    grid = _grid(network, data, at)
    origin = Origin(
        grid=grid,
        node=np.arange(network.n_nodes),
        branch=np.arange(network.n_edges),
        coupling=network.coupling,
        output=grid.generators.power,
        departures=(),
    )
    wiring = replace(network, twins=())
    joined = attach(wiring, origin, data, replace(options, balance=None), list(network.notes))[0]
    return joined if network.limits else replace(joined, limits=None)


def _grid(network: Network, data: MachineData, at: np.ndarray) -> Grid:
    generation, limits, size = node_generation(network), network.limits, network.n_nodes
    free, mva = np.full(size, np.inf), np.array([record.mva for record in data.records], float)
    low, high = (limits.generation_min, limits.generation_max) if limits else (-free, free)
    others = np.setdiff1d(np.flatnonzero((generation != 0) | (np.isfinite(high) & (high > 0))), at)
    bus = np.append(at, others)
    share = np.append(mva / np.bincount(at, mva)[at], np.ones(len(others)))
    loaded = np.flatnonzero(demand := generation - network.omega)
    return Grid(
        name=network.name,
        base_mva=network.base_mva,
        bus_ids=network.node_ids,
        damping=np.ones(size),
        ac_omissions=("all resistances, shunts, voltages and reactive power",),
        branches=Branches(
            tail=network.tail,
            head=network.head,
            susceptance=network.coupling,
            tap=np.ones(network.n_edges),
            shift=network.shift,
            rating=limits.rating if limits else np.full(network.n_edges, np.inf),
            names=network.edge_names,
        ),
        generators=Generators(
            bus=bus,
            power=generation[bus] * share,
            low=low[bus] * share,
            high=high[bus] * share,
            slack_angle=np.full(len(bus), np.nan),
            ids=np.array([*(record.id for record in data.records), *[""] * len(others)], str),
        ),
        loads=Loads(bus=loaded, power=demand[loaded]),
        balance="mean",
    )
