"""The outputs of the generators without a machine, where more than their bus's total counts."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ..network import Ints
from ..pyomo_tools.rows import Term
from .levers import Levers
from .region import Bounds


def output_bounds(levers: Levers) -> Bounds:
    """Each generator's limits. Only a strict problem has to mend those that the start breaks."""
    table = levers.network.generator_table
    if levers.limits.strict:
        return table.low, table.high
    return np.minimum(table.low, table.power), np.maximum(table.high, table.power)


def shared_nodes(levers: Levers) -> Ints:
    """The nodes at which it is a decision how several generators share the output."""
    nodes = levers.network.generator_table.supplier_node
    several = np.bincount(nodes[nodes >= 0], minlength=levers.network.n_nodes) > 1
    return np.flatnonzero(several & _following(levers) & levers.keeps_limits)


def declare_outputs(model: BlockData, levers: Levers) -> dict[int, Term]:
    """Each such output by its row. Adds `output` and `plant` for the `shared_nodes`."""
    network, omega = levers.network, list(model.omega.values())
    table, following = network.generator_table, _following(levers)
    held = np.where(following, network.omega, np.clip(network.omega, *levers.omega_bounds))
    start, nodes = levers.outputs(held).tolist(), shared_nodes(levers)
    shared, (low, high) = np.isin(table.supplier_node, nodes), output_bounds(levers)
    model.output = pyo.Var(np.flatnonzero(shared).tolist(), doc="Generators that share a bus")
    model.plant = pyo.Constraint(nodes.tolist())
    terms: dict[int, Term] = {row: start[row] for row in np.flatnonzero(~table.is_machine).tolist()}
    for node in np.flatnonzero(following[: network.n_buses]).tolist():
        rows = np.flatnonzero(table.supplier_node == node).tolist()
        change = omega[node] - float(network.omega[node])
        if rows and shared[rows[0]]:
            for row in rows:
                terms[row] = variable = model.output[row]
                variable.bounds = float(low[row]), float(high[row])
                variable.set_value(start[row], skip_validation=True)
            model.plant[node] = sum(terms[row] - start[row] for row in rows) == change
            continue
        sizes = np.abs(table.power[rows]) if table.power[rows].any() else np.ones(len(rows))
        for row, share in zip(rows, (sizes / sizes.sum()).tolist(), strict=True):
            terms[row] = start[row] + share * change if share else start[row]
    return terms


def _following(levers: Levers) -> np.ndarray:
    """The nodes whose generators take any change of the injection, and that can change."""
    network, moves = levers.network, np.less(*levers.omega_bounds)
    if network.limits is None or levers.region.keeps_limits:
        return moves
    return moves & ~network.limits.met_by_loads(network.omega)
