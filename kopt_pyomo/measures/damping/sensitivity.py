"""How the damping ratios, and the margins of the controls' limits, change with the power flow.

With left and right eigenvectors w and v, a mode moves by dμ = wᵀ·(ΔA − μ·ΔE)·v. A plant's part of A
and E depends only on the conditions at its own ports. So one more linearisation gives the
derivative in, say, P for all the plants at once, and three of them serve a grid of any size.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...network import Floats, Ints
from ...numerics.ac.sensitivity import Gradient
from .adjoint import through_grid
from .eigenpairs import Eigenpairs
from .modes import Modes

#: The step of the finite differences, per unit of a plant's own base.
_STEP = 1e-6


class Sensitivity:
    """The first-order model of the `count` least-damped modes, those that grow, and the margins."""

    def __init__(self, modes: Modes, count: int) -> None:
        self._pencil, least = modes.pencil, modes.pairs.at(np.arange(len(modes.ratios))[:count])
        # With μ = σ + jω, dζ = ω·Im(μ̄·dμ)/|μ|³. This factor makes each quantity a real part.
        to_ratio = -1j * least.values.imag * least.values.conj() / np.abs(least.values) ** 3
        parts = least._replace(left=least.left * to_ratio), modes.growing_pairs
        pairs = Eigenpairs.joined(parts, len(modes.pencil.states))
        values, (self._left, self._right) = pairs.values, pairs.whole(modes.pencil)
        plants, steady, place = modes.pencil.plants, modes.pencil.linearised, modes.pencil.place
        left, right = self._left[place], self._right[place]
        plant = np.array([port.plant for port in plants.ports])
        turn, member = _places_in_groups(plant), sp.eye_array(len(plants.table), format="csr")
        #: By condition, then by port: the derivatives of each mode's quantity, and of each margin.
        self._of_modes = np.zeros((4, len(plant), len(values)))
        self._of_margins = [sp.csr_array((len(plant), len(steady.margins))) for _ in range(4)]
        # The first is the angle at the terminals, from which all angles count.
        for kind, moved in list(np.ndindex(4, turn.max() + 1))[1:]:
            conditions = modes.pencil.grid.conditions.copy()
            conditions[kind] += _STEP * (turn == moved)
            nearby = plants.linearise(conditions)
            # This matrix takes each moved port's plant, and divides by the step.
            by_port = sp.diags_array((turn == moved) / _STEP) @ member[plant]
            change = (nearby.a - steady.a) @ right - (nearby.e - steady.e) @ right * values
            self._of_modes[kind] += by_port @ (member[steady.owner].T @ (left * change).real)
            shift = sp.diags_array(nearby.margins - steady.margins)
            self._of_margins[kind] += by_port @ member[steady.margin_owner].T @ shift

    @property
    def margin_scales(self) -> Floats:
        """How far each margin moves as its port's conditions change by their rated values."""
        return np.asarray(sum(abs(slopes).sum(axis=0) for slopes in self._of_margins))

    def gradients(self, limits: Ints) -> Gradient:
        """A row for each ratio, for each real part that grows, and for the margins at `limits`."""
        of_margins = [slopes[:, limits].toarray() for slopes in self._of_margins]
        by_conditions = np.concatenate([self._of_modes, of_margins], axis=2).transpose(0, 2, 1)
        return through_grid(self._pencil, by_conditions, self._left, self._right)


def _places_in_groups(groups: Ints) -> Ints:
    """For each entry, how many earlier ones are in the same group."""
    order = np.argsort(groups, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return places
