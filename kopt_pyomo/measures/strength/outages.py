"""The outages, of a branch or a machine, that leave the grid weakest."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ... import sizes
from ...errors import InputError
from ...network import Floats, Ints, Network
from ...numerics.clock import check_time
from ...numerics.outages import Outages, resolve_outages
from .grid import GroundedGrid, WeakModes

#: Outages are bounded in batches whose arrays have about this many entries.
_BATCH_ENTRIES = 1_000_000
_BISECTIONS = 40


def resolve_losses(network: Network, outages: Outages) -> tuple[int, ...]:
    """The branch rows for `outages=`, in which a machine stands as its link.

    "all" is every machine, and every branch whose loss leaves one island.
    """
    if outages is None or isinstance(outages, str):
        lines, machines = resolve_outages(network, outages), network.machines
        if outages is None or machines is None:
            return lines
        # An infinite bus stands for a whole neighbouring grid, which no one event takes away.
        return (*lines, *machines.link[~machines.is_infinite].tolist())
    if not isinstance(outages, Iterable):
        raise InputError(
            f'outages must be "all" or a list of branches and machines, got {outages!r}'
        )
    named = list(outages)
    with suppress(InputError):
        return tuple(network.find_edges(named))
    return tuple(dict.fromkeys(edge for name in named for edge in _find(network, name)))


def _find(network: Network, name: Any) -> list[int]:
    """A name that fits both a branch and a machine is the branch."""
    table = network.generator_table
    with suppress(InputError):
        return network.find_edges([name])
    if isinstance(name, str) and network.position.get(name, -1) >= network.n_buses:
        return table.link[table.node == network.position[name]].tolist()
    try:
        row = table.find(tuple(name) if isinstance(name, list) else name)
    except InputError as error:
        raise InputError(f"{network.name} has no branch {name!r}, and {error}") from error
    if not table.is_machine[row]:
        raise InputError(
            f"{table.label(row)} is an inverter, whose loss cannot weaken the grid: leave it out "
            "of the outages"
        )
    return [int(table.link[row])]


def loss_label(network: Network, edge: int) -> str:
    """The branch or the machine, in words."""
    table = network.generator_table
    for row in np.flatnonzero(table.link == edge):
        return f"machine {table.ids[row]!r} at bus {table.bus[row]}"
    return f"branch {network.edge_label(edge)}"


def after_loss(weights: Floats, edge: int | None) -> Floats:
    return np.where(np.arange(len(weights)) == edge, 0.0, weights)


def weakest_outages(
    grid: GroundedGrid,
    weights: Floats,
    output: Floats,
    outages: Sequence[int],
    count: int,
    below: float = np.inf,
) -> dict[int, float]:
    """The gSCR after each of the `count` worst outages, the worst first, if it is `below`.

    A quick lower bound ranks all outages, and only those that it cannot rule out are solved.
    """
    # A line that is open, or a machine that is off, cannot fail.
    edges = np.array([edge for edge in outages if weights[edge]], np.intp)
    if not len(edges) or not output.any():
        return {}
    bounds = _lower_bounds(grid, weights, output, edges)
    found: dict[int, float] = {}
    for place in np.argsort(bounds, kind="stable").tolist():
        # Outages that are equal but for rounding need not all be solved.
        if bounds[place] >= below * (1 - 1e-10):
            break
        check_time("screening the outages")
        edge = int(edges[place])
        if (gscr := grid.modes(after_loss(weights, edge), output).gscr) < below:
            found = dict(sorted([*found.items(), (edge, gscr)], key=lambda pair: pair[1])[:count])
            below = max(found.values()) if len(found) == count else below
    return found


def _lower_bounds(grid: GroundedGrid, weights: Floats, output: Floats, edges: Ints) -> Floats:
    """A bound on the gSCR after each outage, which is exact if there are few inverter buses.

    Losing the weight w between two nodes adds c·cᵀ to √P·B⁻¹·√P. Here c = √(w/(1 − w·Δz))·√P·z,
    and z are the voltages that a unit current between the two nodes makes.
    """
    modes, bounds = grid.modes(weights, output, sizes.DENSE_INVERTER_BUSES), np.zeros(len(edges))
    if not 0 < modes.gscr < np.inf:
        return bounds
    factors, network = grid.factor(weights, grid.unfed_islands(weights)), grid.network
    nodes, size = np.flatnonzero(output), max(1, _BATCH_ENTRIES // len(output))
    projection = (modes.vectors[:, nodes] * output[nodes]).T
    for first in range(0, len(edges), size):
        check_time("screening the outages")
        lost = edges[first : first + size]
        rows, tail, head = np.arange(len(lost)), network.tail[lost], network.head[lost]
        currents = np.zeros((len(lost), len(output)))
        currents[rows, tail], currents[rows, head] = 1.0, -1.0
        z = factors.solve_rows(currents)
        others = 1 - weights[lost] * (z[rows, tail] - z[rows, head])
        # Where no other path takes the current, the update is not sound, and the bound stays 0.
        sound = np.abs(others) > 1e-6
        # With a negative reactance the factor can be negative, and the outage then does no harm.
        gain = np.maximum(weights[lost] / np.where(sound, others, 1.0), 0.0)
        along = gain[:, None] * (z[:, nodes] @ projection) ** 2
        total = gain * (z[:, nodes] ** 2 @ output[nodes])
        bounds[first : first + size] = sound / _largest_eigenvalue(modes, along, total)
    return bounds


def _largest_eigenvalue(modes: WeakModes, along: Floats, total: Floats) -> Floats:
    """An upper bound on the largest root μ of Σ c_i²/(μ − μ_i) = 1, for each row of c².

    `along` holds the c_i² of the known modes. The rest of `total` joins the last of them, which
    lies above all others.
    """
    levels = 1 / modes.ratios
    along[:, -1] += np.maximum(total - along.sum(axis=1), 0.0)
    low, high = np.zeros(len(total)), total + 1e-14 * levels[0]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = (along / (middle[:, None] + (levels[0] - levels))).sum(axis=1) < 1
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return levels[0] + high
