"""What a block's floors and limits cost, read from the duals of its rows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from ..network import Floats, Network
from .floors.data import FloorData
from .floors.local import local_floors
from .host.block import HostBlockData, host_blocks
from .host.dispatch import sharing_by_size
from .swing.data import StabilityBlockData


def read_prices(block: HostBlockData, duals: ComponentMap) -> Floats:
    """By bus, what more load costs through a stability block and its floors; or a floor's price."""
    if isinstance(block, FloorData):
        return np.array([block.price(duals)])
    assert isinstance(block, StabilityBlockData)
    parts = [_by_injection(each, duals) for each in host_blocks(block, StabilityBlockData)]
    by_node = np.sum(parts + [floor.injection_prices(duals) for floor in local_floors(block)], 0)
    if (dispatch := block.physics.dispatch) is None:
        return -by_node
    return -dispatch.by_bus(by_node, block.physics.off, block.network)


def checksum(duals: Iterable[Any]) -> float:
    """A number that tells the duals of one solve from those of another, in any order."""
    return math.fsum(abs(dual) for dual in duals if isinstance(dual, float))


def _by_injection(block: StabilityBlockData, duals: ComponentMap) -> Floats:
    """∂objective/∂(each node's injection), summed over the rows that hold it."""

    def rows(owner: pyo.Block, name: str) -> dict[Any, float]:
        return {key: duals.get(row, 0.0) for key, row in (owner.component(name) or {}).items()}

    def by_node(owner: pyo.Block, grid: Network, reactive: str) -> Floats:
        found = np.zeros(grid.n_nodes)
        for bus, dual in rows(owner, "flow_balance").items():
            found[grid.position[bus]] += dual
        for node, dual in rows(owner, "omega_definition").items():
            found[node] += dual
        if grid.ac is not None and (changes := rows(owner, reactive)):
            # Those rows take out what a load's power factor would add to the host's reactive power.
            by_bus = sharing_by_size(grid)[:, list(changes)] @ np.array(list(changes.values()))
            found[: grid.n_buses] -= grid.ac.reactive_ratio * by_bus
        return found

    total = by_node(block, block.network, "reactive_definition")
    for state in block.states():
        physics = state.physics
        total += physics.pull_back(by_node(state, physics.network, "injected_reactive_definition"))
    if block.component("cuts") is not None:
        total -= sum(duals.get(row, 0.0) * slopes for row, slopes in block.reach.planes)
        if not block.formulation.dense:
            total += sum(rows(block, "mismatch_definition").values())
    return total
