"""What a block's floors and limits cost, read from the duals of its rows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from ..network import Floats
from ..pyomo_tools.rows import evaluate
from .floors.strength_data import StrengthBlockData
from .host.block import HostBlockData
from .host.dispatch import sharing_by_size
from .swing.data import StabilityBlockData


def read_prices(block: HostBlockData, duals: ComponentMap) -> Floats:
    """By bus, what more load costs through a stability block; or a strength floor's one price."""
    if isinstance(block, StrengthBlockData):
        return np.array([_floor_price(block, duals)])
    assert isinstance(block, StabilityBlockData)
    by_node, dispatch = _by_injection(block, duals), block.physics.dispatch
    if dispatch is None:
        return -by_node
    return -dispatch.by_bus(by_node, block.physics.off, block.network)


def checksum(duals: Iterable[Any]) -> float:
    """A number that tells the duals of one solve from those of another, in any order."""
    return math.fsum(abs(dual) for dual in duals if isinstance(dual, float))


def _by_injection(block: StabilityBlockData, duals: ComponentMap) -> Floats:
    """∂objective/∂(each node's injection), summed over the rows that hold it."""
    network, total = block.network, np.zeros(block.network.n_nodes)

    def rows(owner: pyo.Block, name: str) -> dict[Any, float]:
        return {key: duals.get(row, 0.0) for key, row in (owner.component(name) or {}).items()}

    for state in block.states():
        for bus, dual in rows(state, "flow_balance").items():
            total[network.position[bus]] += dual
    for node, dual in rows(block, "omega_definition").items():
        total[node] += dual
    if network.ac is not None and (changes := rows(block, "reactive_definition")):
        # Those rows take out what a load's power factor would add to the host's reactive power.
        by_bus = sharing_by_size(network)[:, list(changes)] @ np.array(list(changes.values()))
        total[: network.n_buses] -= network.ac.reactive_ratio * by_bus
    if block.component("cuts") is not None:
        total -= sum(duals.get(row, 0.0) * slopes for row, slopes in block.reach.planes)
        if not block.formulation.dense:
            total += sum(rows(block, "mismatch_definition").values())
    return total


def _floor_price(block: StrengthBlockData, duals: ComponentMap) -> float:
    """Each row is linear in the floor, so raising that by 1 shows its slope."""
    # IPOPT's own rows are switched off again after its solve.
    every = block.component_data_objects(pyo.Constraint, active=block.is_cut or None)
    rows = [row for row in every if duals.get(row, 0.0)]
    before = [evaluate(row.body) for row in rows]
    block.rise.value = 1.0
    try:
        return sum(
            duals[r] * (body - evaluate(r.body)) for r, body in zip(rows, before, strict=True)
        )
    finally:
        block.rise.value = 0.0
