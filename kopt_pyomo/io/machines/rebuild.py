"""A case's elements for a network with machines that has no source, such as a saved result."""

from __future__ import annotations

import numpy as np

from ...network import Network
from ..case.dispatch import node_generation
from ..case.elements import Branches, Generators, Loads
from ..case.grid import Grid, Origin


def rebuilt_origin(network: Network) -> Origin:
    """A generator for each machine, and one generator and one load for the rest of each bus."""
    machines, ac, size = network.machines, network.ac, network.n_buses
    assert machines is not None and ac is not None
    ids = [*network.node_ids[:size], *network.merged]
    node, lines = np.array([network.position[bus] for bus in ids]), np.flatnonzero(network.is_line)
    generation = node_generation(network)
    grid = Grid(
        name=network.name,
        base_mva=network.base_mva,
        bus_ids=ids,
        damping=np.ones(len(ids)),
        voltage_low=np.where(np.isinf(ac.voltage_low), np.nan, ac.voltage_low)[node],
        voltage_high=np.where(np.isinf(ac.voltage_high), np.nan, ac.voltage_high)[node],
        held_voltage=ac.held[node],
        shunt=np.pad(1j * ac.susceptance, (0, len(network.merged))),
        branches=Branches(
            tail=network.tail[lines],
            head=network.head[lines],
            susceptance=(network.coupling / ac.strength)[lines],
            tap=ac.tap[lines],
            shift=network.shift[lines],
            rating=np.full(len(lines), np.inf),
            names=(),
            resistance=ac.resistance[lines],
            tail_shunt=ac.tail_shunt[lines],
            head_shunt=ac.head_shunt[lines],
        ),
        generators=(units := _generators(network, ids)),
        loads=Loads(
            bus=np.arange(size),
            power=(generation - network.omega)[:size] - ac.losses,
            reactive=ac.reactive - ac.reactive_ratio * network.omega[:size],
            by_current=ac.by_current,
            by_impedance=ac.by_impedance,
        ),
        balance="slack",
    )
    return Origin(
        grid=grid,
        node=node,
        branch=np.arange(len(lines)),
        coupling=grid.branches.susceptance / grid.branches.tap,
        output=units.power,
        departures=(),
        machines=np.arange(len(machines)),
    )


def _generators(network: Network, ids: list[object]) -> Generators:
    machines, ac, size, limits = network.machines, network.ac, network.n_buses, network.limits
    assert machines is not None and ac is not None
    generation, free = node_generation(network), np.full(network.n_nodes, np.inf)
    low, high = (limits.generation_min, limits.generation_max) if limits else (-free, free)
    others = np.flatnonzero(((generation != 0) | (ac.slack > 0))[:size])
    nodes, place = np.r_[size : network.n_nodes, others], {bus: i for i, bus in enumerate(ids)}
    terminal, none = network.head[machines.link], np.full(len(others), np.nan)
    rating = machines.mva / network.base_mva
    source = ac.resistance[machines.link] + 1j * machines.xd_prime / rating
    return Generators(
        bus=np.array([*(place[bus] for bus in machines.bus), *others]),
        power=np.append(network.omega[size:], generation[others]),
        low=low[nodes],
        high=high[nodes],
        slack_angle=np.where(ac.slack[nodes] > 0, 0.0, np.nan),
        reactive=np.pad(ac.machine_reactive, (0, len(others))),
        setpoint=np.append(np.where(ac.regulation > 0, ac.held[terminal], np.nan), none),
        ids=np.array([*machines.ids, *["other"] * len(others)]),
        machine_base=np.append(rating, none),
        impedance=np.append(source, none),
    )
