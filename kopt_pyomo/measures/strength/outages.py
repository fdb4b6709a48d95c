"""The outages, of branches and machines, that leave the grid weakest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ... import sizes
from ...network import Floats, Ints, Network
from ...numerics.clock import check_time
from ...outages import Loss, Outage, State, branches_of, label, lost_generators
from .grid import GroundedGrid, WeakModes

#: Outages are bounded in batches whose arrays have about this many entries.
_BATCH_ENTRIES = 1_000_000
_BISECTIONS = 40


def lost_branches(network: Network, lost: State) -> list[int]:
    """The rows of the lost branches, in which a machine stands as its link."""
    links = network.stored_generators.link[lost_generators(network, lost)]
    return branches_of(lost) + links[links >= 0].tolist()


def reported(network: Network, lost: State) -> State:
    """The outage as reports give it: one machine alone has the row of its link."""
    edges = lost_branches(network, lost)
    alone = len(edges) == len(branches_of(lost)) + len(lost_generators(network, lost)) == 1
    return edges[0] if alone else lost


def loss_label(network: Network, lost: Loss) -> str:
    """A `reported` outage in words."""
    table = network.generator_table
    if isinstance(lost, Outage):
        return str(lost)
    for row in np.flatnonzero(table.link == lost):
        return f"machine {table.ids[row]!r} at bus {table.bus[row]}"
    return f"branch {label(network, lost)}"


def after_loss(network: Network, weights: Floats, lost: State) -> Floats:
    left = weights.copy()
    left[lost_branches(network, lost)] = 0.0
    return left


def left_after(
    grid: GroundedGrid, weights: Floats, power: Floats, lost: State
) -> tuple[Floats, Floats]:
    """The weights, and the output by node of the generators' `power`, after an outage."""
    left = power.copy()
    left[lost_generators(grid.network, lost)] = 0.0
    return after_loss(grid.network, weights, lost), grid.by_node(left)


def weakest_outages(
    grid: GroundedGrid,
    weights: Floats,
    power: Floats,
    outages: Sequence[Loss],
    count: int,
    below: float = np.inf,
    extra: Floats | float = 0.0,
) -> dict[Loss, float]:
    """The gSCR after each of the `count` worst outages, the worst first, if it is `below`.

    `extra` is an output by node on top of the generators' `power`. A quick lower bound ranks the
    outages, and only those that it cannot rule out are solved.
    """
    output = grid.by_node(power) + extra
    # A line that is open, or a machine that is off, cannot fail. An inverter's loss does no harm.
    edges = {
        lost: live
        for lost in outages
        if (live := [edge for edge in lost_branches(grid.network, lost) if weights[edge]])
    }
    if not edges or not output.any():
        return {}
    losses, bounds = list(edges), np.zeros(len(edges))
    if (alone := np.array([len(each) == 1 for each in edges.values()])).any():
        first = np.array([each[0] for each in edges.values()])
        bounds[alone] = _lower_bounds(grid, weights, output, first[alone])
    found: dict[Loss, float] = {}
    for place in np.argsort(bounds, kind="stable").tolist():
        # Outages that are equal but for rounding need not all be solved.
        if bounds[place] >= below * (1 - 1e-10):
            break
        check_time("screening the outages")
        left, output = left_after(grid, weights, power, lost := losses[place])
        if (gscr := grid.modes(left, output + extra).gscr) < below:
            found = dict(sorted([*found.items(), (lost, gscr)], key=lambda pair: pair[1])[:count])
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
