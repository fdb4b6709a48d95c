"""Share each node's generation and demand among its generators and loads."""

from __future__ import annotations

import numpy as np

from ...network import Floats, Ints, Network
from .balancing import node_sums
from .grid import Dispatch, Origin

#: Changes below this, in per unit, are rounding: the case keeps its own figure.
NOISE = 1e-11


def dispatch(network: Network, origin: Origin) -> Dispatch:
    if origin.settled is not None:
        return origin.settled
    grid, size = origin.grid, network.n_nodes
    units, loads = grid.generators, grid.loads
    generation = node_generation(network)
    demand = generation - network.omega - node_sums(origin.node, grid.fixed_demand, size)
    if network.ac is not None:
        demand[: network.n_buses] -= network.ac.losses
    # The generators that count as loads follow the others, and keep their limits.
    pumps, free = units.consumes, np.full(len(loads.bus), np.inf)
    at = np.concatenate([origin.node[loads.bus], origin.unit_node[pumps]])
    start = np.concatenate([loads.power, -origin.output[pumps]])
    least = np.concatenate([-free, -units.high[pumps]])
    most = np.concatenate([free, -units.low[pumps]])
    before = node_sums(at, start, size)
    # Where generation is large, subtracting the injection from it loses digits.
    demand = np.where(np.abs(demand - before) <= NOISE * np.abs(generation), before, demand)
    output, spare = share(origin.supplier_node, origin.output, units.low, units.high, generation)
    drawn, unmet = share(at, start, least, most, demand)
    output[pumps] = -drawn[len(free) :]
    # A machine is its node's only element, whichever way its power flows.
    own = slice(network.n_buses, None)
    turned = (spare[own] != 0) | (unmet[own] != 0)
    output[origin.machines[turned]] = network.omega[own][turned]
    spare[own] = unmet[own] = 0.0
    reactive = _load_reactive(network, origin)
    return Dispatch(output, drawn[: len(free)], reactive, spare, unmet, np.zeros(size))


def _load_reactive(network: Network, origin: Origin) -> Floats:
    """Each load's Q, such that its bus draws what it does in the AC model."""
    grid, ac, size = origin.grid, network.ac, network.n_buses
    if ac is None:
        return grid.loads.reactive
    others = origin.node[grid.generators.bus]
    others[origin.machines] = -1
    total = ac.reactive - ac.reactive_ratio * network.omega[:size]
    total += node_sums(others, grid.generators.reactive, size)
    total -= node_sums(origin.node, grid.fixed_power.imag, size)
    free = np.full(len(grid.loads.bus), np.inf)
    return share(origin.node[grid.loads.bus], grid.loads.reactive, -free, free, total)[0]


def node_generation(network: Network) -> Floats:
    return network.limits.generation if network.limits else np.maximum(network.omega, 0.0)


def share(
    node: Ints, start: Floats, low: Floats, high: Floats, total: Floats
) -> tuple[Floats, Floats]:
    """Values that sum to `total` at each node, and the totals of nodes that have no element.

    Elements move in proportion to |start|, or equally if those with room all start at zero. Each
    stops at its limit while another has room; what no one has room for is shared the same way.
    """
    size, inside = len(total), node >= 0
    at, first, low, high = node[inside], start[inside], low[inside], high[inside]
    noise = NOISE * np.maximum(1.0, np.abs(total))

    def gap(values: Floats) -> Floats:
        missing = total - node_sums(at, values, size)
        return np.where(np.abs(missing) > noise, missing, 0.0)

    def step(missing: Floats, movers: np.ndarray) -> Floats:
        weight = np.abs(first) * movers
        weight = np.where(node_sums(at, weight, size)[at] > 0, weight, movers)
        sums = node_sums(at, weight, size)[at]
        return missing[at] * weight / np.where(sums > 0, sums, 1.0)

    values = np.clip(first, low, high)
    # Each round closes a node's gap or brings one more of its elements to a limit.
    for _ in range(np.bincount(at).max(initial=0)):
        missing = gap(values)
        room = np.where(missing[at] > 0, values < high, values > low) & (missing[at] != 0)
        if not room.any():
            break
        values = np.clip(values + step(missing, room), low, high)
    missing = gap(values)
    values += step(missing, np.ones(len(at), bool))
    untouched = (missing != 0) & (gap(first) == 0)
    shared = start.copy()
    shared[inside] = np.where(untouched[at], first, values)
    return shared, np.where(np.bincount(at, minlength=size) == 0, missing, 0.0)
