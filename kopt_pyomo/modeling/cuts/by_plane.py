"""Whole tangent planes in the host's own injection expressions. Best for integer hosts.

They take more rounds than cuts by branch, but need no variables or flow equations, which keeps
each integer solve close to the host's own.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables

from ...network import Floats
from ...numerics.flow import loading_limits
from ...numerics.outages import OutageScreen, without
from ...numerics.point import graph_lambda2
from ...numerics.tangent import Plane, headroom, tangent
from ..block import StabilityBlockData
from ..state import SLACK, linear_sum
from .by_branch import MOST_MODES, ROW_SCALE

_MOST_LIMITS, _MOST_STATES = 10, 3


def would_drop_edits(model: BlockData, blocks: list[StabilityBlockData]) -> bool:
    """Whether the user changed or uses a part of a state, which `linearize` switches off."""
    states = [state for block in blocks for state in block.all_states()]
    inner = {id(v) for state in states for v in state.component_data_objects(pyo.Var)}
    ours = {id(state) for state in states}
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    used = (identify_variables(row.expr) for row in rows if id(row.parent_block()) not in ours)
    return any(state.edited() for state in states) or any(id(v) in inner for vs in used for v in vs)


def linearize(block: StabilityBlockData) -> int:
    """Switch off the block's states, and return how many were still on."""
    states = block.states()
    for state in states:
        state.deactivate()
    if block.component("cuts") is None:
        block.cuts = pyo.ConstraintList()
        block.cuts.add(block.lambda2 <= graph_lambda2(block.network))
        if not block.formulation.dense:
            total = sum(block.physics.injection)
            block.mismatch_definition = pyo.Constraint(expr=block.mismatch == total)
    return len(states)


def separate(block: StabilityBlockData, needed: float) -> tuple[int, float, bool]:
    """Cut off the current point where it overloads a branch or its λ₂ is below `needed`.

    Returns the number of cuts, the worst λ₂, and whether the point is within all limits.
    """
    network, omega = block.physics.current()
    deltas: dict[int | None, Floats] = {None: block.intact.solve(network, omega).delta}
    if block.outages:
        screen = OutageScreen(network, "cutset", omega)
        deltas |= {edge: screen.evaluate(edge, spectrum=False)[0].delta for edge in block.outages}
    limits = _cut_overloads(block, deltas)
    tangents, worst = _cut_weak_modes(block, deltas, needed)
    return limits + tangents, worst, not limits


def _cut_overloads(block: StabilityBlockData, deltas: dict[int | None, Floats]) -> int:
    before = len(block.cuts)
    for lost in sorted(deltas, key=lambda lost: -np.abs(deltas[lost]).max())[:_MOST_STATES]:
        rating = block.physics.rating if lost is None else None
        delta, limits = (
            deltas[lost],
            loading_limits(block.network, block.physics.max_loading, rating),
        )
        usage = np.abs(delta) / limits
        for edge in np.argsort(-usage)[:_MOST_LIMITS]:
            if usage[edge] > 1 + SLACK:
                prices = np.sign(delta) * (np.arange(len(delta)) == edge)
                room = headroom(without(block.network, lost), prices, limits)
                block.cuts.add(_row(room, block, ROW_SCALE, 0.0) >= 0)
    return len(block.cuts) - before


def _cut_weak_modes(
    block: StabilityBlockData, deltas: dict[int | None, Floats], needed: float
) -> tuple[int, float]:
    before, grey_box, bound = len(block.cuts), block.intact.grey_box, block.physics.max_loading
    # A tangent is valid at any loading below 1, so an overloaded point still gives one.
    inside = {lost: np.clip(delta, -bound, bound) for lost, delta in deltas.items()}
    weights = {lost: block.network.coupling * np.sqrt(1 - d**2) for lost, d in inside.items()}
    for edge in block.outages:
        weights[edge][edge] = 0.0
    lambda2 = {
        lost: float(grey_box.spectrum.lowest(each).values[0]) for lost, each in weights.items()
    }
    for lost in sorted(lambda2, key=lambda2.__getitem__)[:_MOST_STATES]:
        if lambda2[lost] < needed:
            network = without(block.network, lost)
            modes = grey_box.spectrum.lowest(weights[lost], needed - lambda2[lost])
            for drop in modes.drops.T[:MOST_MODES]:
                plane = tangent(network, inside[lost], drop**2)
                block.cuts.add(_row(plane, block, ROW_SCALE / grey_box.scale, -1.0) >= 0)
    return len(block.cuts) - before, min(lambda2.values())


def _row(plane: Plane, block: StabilityBlockData, scale: float, on_lambda2: float) -> NumericValue:
    """scale·(plane(injections) + on_lambda2·λ₂)."""
    terms = zip((scale * plane.gradient).tolist(), block.physics.injection, strict=True)
    start = linear_sum([scale * on_lambda2], [block.lambda2]) + scale * plane.constant
    return pyo.quicksum((slope * term for slope, term in terms), start)
