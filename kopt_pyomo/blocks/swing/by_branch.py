"""Cuts branch by branch, on top of a block's own flow equations. Best for continuous hosts.

For any unit vector v, λ₂ ≤ Σ_e K_e·Δv_e²·(1 − sag_e), where sag = 1 − √(1 − δ²) is convex and so
lies above its tangents. Together these are the tangent plane of λ₂. Kept apart, each branch's
tangents serve every v and every dispatch, so about a dozen rounds suffice at any size.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from ...network import Floats
from ...numerics.flow_models import CUTSET
from ...pyomo_tools.components import linear_sum
from .data import StabilityBlockData
from .state import StateBlockData

#: Rows are scaled up so that an LP solver's own tolerance, near 1e-7, is finer than ours.
ROW_SCALE = 1e4
MOST_MODES = 6


def linearize(block: StabilityBlockData) -> int:
    """Switch off the grey boxes that are still on, and return how many there were."""
    states = [state for state in block.states() if state.spectrum.active]
    for state in states:
        state.spectrum.deactivate()
        if state.component("cuts") is None:
            state.sag = pyo.Var(state.branches, bounds=(0, ROW_SCALE), initialize=0.0)
            state.cuts = pyo.ConstraintList()
            coupling = state.grey_box.network.coupling
            _add_mode(
                state, coupling * state.grey_box.spectrum.lowest(coupling).differences[:, 0] ** 2
            )
    return len(states)


def separate(block: StabilityBlockData, needed: float) -> tuple[int, float, bool]:
    """Cut off the current point where its λ₂ is below `needed`.

    Returns the number of cuts, the lowest λ₂ seen, and whether that is the worst case of a point
    within all limits.
    """
    network, omega = block.physics.current()
    flows = [(state, state.solve(network, omega)) for state in block.states()]
    counts, values = zip(*(_cut(state, flow.delta, needed) for state, flow in flows), strict=True)
    stable = all(flow.stable for _, flow in flows)
    if any(counts):
        # Screening is the costly part, and can wait until the states written out are satisfied.
        return sum(counts), min(values), stable and not block.pending_outages()
    if block.add_overloading_outages():
        return max(linearize(block), 1), min(values), False
    broken, screened = block.add_weak_outages(needed)
    return linearize(block), min(*values, screened), stable and not broken


def _cut(state: StateBlockData, delta: Floats, needed: float) -> tuple[int, float]:
    """The number of cuts added to one state, and its true λ₂."""
    delta = np.clip(delta, -1 + 1e-9, 1 - 1e-9)
    value, derivative, _ = CUTSET.stiffness(delta)
    coupling, spectrum = state.grey_box.network.coupling, state.grey_box.spectrum
    lambda2 = float(spectrum.lowest(coupling * value).values[0])
    if lambda2 >= needed:
        return 0, lambda2
    modes = spectrum.lowest(coupling * value, needed - lambda2)
    assumed = 1 - np.array([sag.value or 0.0 for sag in state.sag.values()]) / ROW_SCALE
    before, edges = len(state.cuts), set()
    for difference, level in zip(modes.differences.T[:MOST_MODES], modes.values, strict=False):
        # The excess over λ has two parts: a mode that has no row yet, and sags that are too small.
        weight = coupling * difference**2
        errors = np.maximum(weight * (assumed - value), 0.0)
        if errors.sum() < 0.9 * (needed - level):
            _add_mode(state, weight)
        order = np.argsort(-errors)
        left = errors.sum() - np.cumsum(errors[order]) + errors[order]
        edges.update(order[left > 0.03 * (needed - level)].tolist())
    for edge in sorted(edges):
        line = 1 - value[edge] - derivative[edge] * (state.delta(edge) - delta[edge])
        state.cuts.add(state.sag[edge] >= ROW_SCALE * line)
    return len(state.cuts) - before, lambda2


def _add_mode(state: StateBlockData, weight: Floats) -> None:
    """Add the cut λ₂ ≤ Σ weight·(1 − sag). Leaving out a negligible sag only weakens it."""
    unit = state.grey_box.scale
    edges = np.flatnonzero(weight > 1e-9 * unit).tolist()
    lost = linear_sum((weight[edges] / unit).tolist(), [state.sag[edge] for edge in edges])
    state.cuts.add(
        ROW_SCALE / unit * state.output[0] + lost <= ROW_SCALE / unit * float(weight.sum())
    )
