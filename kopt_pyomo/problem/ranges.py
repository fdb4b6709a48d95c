"""Rows that keep the injections within ranges, and the power moved within a budget."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ..network import Floats, Mask, Network
from ..pyomo_tools.components import linear_sum, node_set, ranged
from ..pyomo_tools.rows import Term


def declare_ranges(
    block: BlockData,
    name: str,
    network: Network,
    omega: pyo.Var,
    bounds: tuple[Floats, Floats],
    which: Mask,
) -> None:
    """Add the constraint `name`, indexed by node id: ω within `bounds` at the nodes `which`."""
    places = np.flatnonzero(which).tolist()
    nodes = node_set([network.node_ids[i] for i in places])
    block.add_component(f"{name}_nodes", nodes)
    block.add_component(name, rows := pyo.Constraint(nodes))
    low, high, variables = bounds[0].tolist(), bounds[1].tolist(), list(omega.values())
    for i in places:
        rows[network.node_ids[i]] = ranged(low[i], variables[i], high[i])


def declare_budget(
    block: BlockData, network: Network, omega: pyo.Var, may_rise: Mask, most_moved: float
) -> None:
    """`declare_rises`, and the row `budget`, which keeps Σ|Δω|/2 ≤ `most_moved`."""
    moved = declare_rises(block, network, omega, may_rise)
    if may_rise.any():
        block.budget = pyo.Constraint(expr=moved <= most_moved)


def declare_rises(block: BlockData, network: Network, omega: pyo.Var, may_rise: Mask) -> Term:
    """Add `raised` and `rise`. The injections stay balanced, so the sum returned is what moves."""
    rising = np.flatnonzero(may_rise).tolist()
    block.rising = node_set([network.node_ids[i] for i in rising])
    block.raised = pyo.Var(block.rising, bounds=(0, None), initialize=0.0)
    block.rise = pyo.Constraint(block.rising)
    variables = list(omega.values())
    for i, (node, raised) in zip(rising, block.raised.items(), strict=True):
        block.rise[node] = variables[i] - raised <= float(network.omega[i])
    return linear_sum([1.0] * len(rising), block.raised.values())


def initialize_rises(block: BlockData, network: Network, omega: Floats) -> None:
    """Give the variables of `declare_rises` the values that go with these injections."""
    for node, raised in block.raised.items():
        place = network.position[node]
        raised.set_value(max(float(omega[place] - network.omega[place]), 0.0))
