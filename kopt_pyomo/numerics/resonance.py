"""Resonance: negative and positive weights that cancel among the algebraic nodes.

There an eigenvalue passes through infinity and comes back negative. λ₂ can rise all the way to that
edge, which draws an optimiser to it, but the edge is no optimum and rounding swamps λ₂ on it.
"""

from __future__ import annotations

import numpy as np

from ..errors import some_of
from ..network import Floats, Network
from ..network.laplacian import Laplacian

#: A state counts as resonant if this relative change of its negative weights crosses the edge.
_MARGIN = 1e-4
#: Tuned couplings keep the first of these margins that the start has twice over.
MARGINS = (1e-2, 1e-3)
_HALVINGS = 24


def resonating_branches(network: Network, weights: Floats, margin: float = _MARGIN) -> str | None:
    """The negative branches to blame, if changing them by this share crosses a resonance."""
    algebraic, negative = network.damping == 0, weights < 0
    if not (algebraic.any() and negative.any()):
        return None
    block = Laplacian(network.tail, network.head, algebraic)
    counts = {
        block.factor(weights * (1 + sign * margin * negative)).negative_pivots() for sign in (-1, 1)
    }
    if len(counts) == 1:
        return None
    # So near a singular matrix, any solve returns its null vector.
    mode = block.solve(np.random.default_rng(0).standard_normal(network.n_nodes))
    energy = -weights * (mode[network.tail] - mode[network.head]) ** 2
    edges = [edge for edge in np.argsort(-energy) if energy[edge] >= 0.1 * energy.max()]
    return some_of(map(network.edge_label, edges))


def resonance_between(network: Network, first: Floats, second: Floats) -> Floats | None:
    """The weights at a resonance on the straight way between these, if that must cross one."""
    if not (algebraic := network.damping == 0).any():
        return None
    block = Laplacian(network.tail, network.head, algebraic)
    count = block.factor(first).negative_pivots()
    if block.factor(second).negative_pivots() == count:
        return None
    for _ in range(_HALVINGS):
        middle = (first + second) / 2
        is_before = block.factor(middle).negative_pivots() == count
        first, second = (middle, second) if is_before else (first, middle)
    return first


def explain_resonance(network: Network, weights: Floats) -> str | None:
    """The explanation, if these weights are at a resonance."""
    if not (branches := resonating_branches(network, weights)):
        return None
    return (
        f"λ₂ rises up to a resonance of the negative coupling on branch {branches}, beyond which "
        "the grid is unstable, and that is no optimum; narrow the bounds, or load the grid with "
        'negative="abs"'
    )
