"""How the damping ratios, and the margins of the controls' limits, change with the power flow.

With left and right eigenvectors w and v, a mode moves by dμ = wᵀ·(ΔA − μ·ΔE)·v. A plant's part of A
and E depends only on the conditions at its own ports. So one more linearisation gives the
derivative in, say, P for all the plants at once, and three of them serve a grid of any size.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...detailed.pencil import Grid
from ...network import Complexes, Floats, Ints
from ...network.power_flow import PowerFlow
from .modes import Modes

#: The step of the finite differences, per unit of a plant's own base.
_STEP = 1e-6


class Sensitivity:
    """The first-order model of the `count` least-damped of these modes, and of all margins."""

    def __init__(self, modes: Modes, count: int) -> None:
        self._pencil, self._eigenvalues = modes.pencil, modes.eigenvalues[:count]
        self._left, self._right = modes.left[:, :count], modes.right[:, :count]
        plants, steady, place = modes.pencil.plants, modes.pencil.linearised, modes.pencil.place
        left, right = self._left[place], self._right[place]
        plant = np.array([port.plant for port in plants.ports])
        turn, member = _places_in_groups(plant), sp.eye_array(len(plants.table), format="csr")
        #: By condition, then by port: the derivatives of each μ, and of each margin.
        self._of_modes = np.zeros((4, len(plant), len(self._eigenvalues)), complex)
        self._of_margins = [sp.csr_array((len(plant), len(steady.margins))) for _ in range(4)]
        # The first is the angle at the terminals, from which all angles count.
        for kind, moved in list(np.ndindex(4, turn.max() + 1))[1:]:
            conditions = modes.pencil.grid.conditions.copy()
            conditions[kind] += _STEP * (turn == moved)
            nearby = plants.linearise(conditions)
            # This matrix takes each moved port's plant, and divides by the step.
            by_port = sp.diags_array((turn == moved) / _STEP) @ member[plant]
            change = (nearby.a - steady.a) @ right - (
                nearby.e - steady.e
            ) @ right * self._eigenvalues
            self._of_modes[kind] += by_port @ (member[steady.owner].T @ (left * change))
            shift = sp.diags_array(nearby.margins - steady.margins)
            self._of_margins[kind] += by_port @ member[steady.margin_owner].T @ shift

    @property
    def margin_scales(self) -> Floats:
        """How far each margin moves as its port's conditions change by their rated values."""
        return np.asarray(sum(abs(slopes).sum(axis=0) for slopes in self._of_margins))

    def change(self, nearby: PowerFlow) -> tuple[Floats, Floats]:
        """The changes of the damping ratios and of the margins, from here to a nearby power flow.

        Its network may have other injections, held voltages or couplings.
        """
        here, there = self._pencil.grid, Grid(self._pencil.plants, nearby, self._pencil.loads)
        moved, rows = there.conditions - here.conditions, here.jacobian.shape[0]
        left, right = self._left[:rows], self._right[:rows]
        shift: Complexes = (left * ((there.jacobian - here.jacobian) @ right)).sum(axis=0)
        shift += np.einsum("kp,kpm->m", moved, self._of_modes)
        margins = sum(step @ slopes for step, slopes in zip(moved, self._of_margins, strict=True))
        # With μ = σ + jω, dζ = ω·(σ·dω − ω·dσ)/|μ|³.
        values = self._eigenvalues
        return values.imag * (values.conj() * shift).imag / np.abs(values) ** 3, np.asarray(margins)


def _places_in_groups(groups: Ints) -> Ints:
    """For each entry, how many earlier ones are in the same group."""
    order = np.argsort(groups, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return places
