"""The soft minimum of the eigenvalues, and its derivatives in the branch weights.

F = −τ·log Σ exp(−λ_i/τ) lies within τ·log(multiplicity) below λ₂. It is smooth where λ₂ is
repeated, concave like λ₂, and equal to λ₂ to rounding once λ₃ − λ₂ exceeds 30τ.

See Nesterov, "Smoothing technique and its applications in semidefinite optimization", Mathematical
Programming 110, 2007.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..network import Floats
from .spectrum import Modes, Spectrum

#: Eigenvalues more than this many temperatures above λ₂ have no share worth counting.
WINDOW = 30.0


class SoftMinimum:
    """F at one set of weights. At temperature 0 it is λ₂ with a single eigenvector."""

    def __init__(self, modes: Modes, temperature: float) -> None:
        self.modes, self.temperature = modes, temperature
        excess = modes.values - modes.values[0]
        if temperature:
            shares = np.exp(-excess[excess <= WINDOW * temperature] / temperature)
        else:
            shares = np.ones(1)
        self.value = float(modes.values[0] - temperature * np.log(shares.sum()))
        #: p_i = ∂F/∂λ_i for the lowest eigenvalues; they sum to one.
        self.shares: Floats = shares / shares.sum()
        #: ∂F/∂W_e = Σ_i p_i·(v_i,tail − v_i,head)².
        self.weight_gradient: Floats = modes.differences[:, : len(shares)] ** 2 @ self.shares

    @property
    def lambda2(self) -> float:
        return float(self.modes.values[0])

    def share(self, mode: int) -> float:
        return float(self.shares[mode]) if mode < len(self.shares) else 0.0

    def mixing(self, mode: int) -> Floats:
        """2·(p_i − p_j)/(λ_j − λ_i) for i = `mode` and every later j, also where they meet."""
        gaps = np.maximum(self.modes.values[mode + 1 :] - self.modes.values[mode], 1e-300)
        if not self.temperature:
            return 2 * self.share(mode) / gaps
        return 2 * self.share(mode) * -np.expm1(-gaps / self.temperature) / gaps

    def spread(self, mode: int) -> Floats:
        """The row √(p_i/τ)·(∂λ_i/∂W − ∂F/∂W), by which shifting shares bend F."""
        if not self.temperature:
            return np.zeros(len(self.weight_gradient))
        deviation = self.modes.differences[:, mode] ** 2 - self.weight_gradient
        return np.sqrt(self.share(mode) / self.temperature) * deviation


def eigenvector_curvature(
    spectrum: Spectrum, weights: Floats, soft: SoftMinimum, jacobian: Any
) -> Floats:
    """Jᵀ·∇²F·J with J = ∂W/∂x: the term that the truncated Hessian leaves out. It is ⪯ 0.

    ∇²F = −Σ_{i<j} mixing_ij·g_ij·g_ijᵀ − Σ_i spread_i·spread_iᵀ, where g_ij = Δv_i ∘ Δv_j.
    `soft` must hold every finite eigenpair.
    """
    modes, size = soft.modes, jacobian.shape[1]
    curvature, pushed = np.zeros((size, size)), _pushes(spectrum, jacobian)
    for mode, share in enumerate(soft.shares):
        push = pushed(modes.differences[:, mode])
        pairs = push.T @ modes.vectors[:, mode + 1 :] * np.sqrt(soft.mixing(mode))
        columns = np.column_stack([pairs, jacobian.T @ soft.spread(mode)])
        curvature -= columns @ columns.T
        if not spectrum.dynamic.all():
            # Algebraic nodes follow at once: they act as eigenvalues at infinity.
            factors = spectrum.algebraic.factor(weights)
            curvature -= 2 * share * push.T @ factors.solve_rows(push.T).T
    return curvature


def _pushes(spectrum: Spectrum, jacobian: Any) -> Callable[[Floats], Floats]:
    """Δv ↦ ∂(L·v)/∂x = Bᵀ·diag(Δv)·J, which is far smaller than g on a dense graph."""
    incidence = spectrum.incidence
    if not sp.issparse(jacobian):
        return lambda differences: incidence.T @ (differences[:, None] * jacobian)
    entries, shape = sp.coo_array(jacobian), (incidence.shape[1], jacobian.shape[1])
    ends = incidence[entries.row].tocoo()
    places = ends.col.astype(np.intp) * shape[1] + entries.col[ends.row]
    values, branches = ends.data * entries.data[ends.row], entries.row[ends.row]

    def pushed(differences: Floats) -> Floats:
        sums = np.bincount(places, values * differences[branches], shape[0] * shape[1])
        return np.asarray(sums, float).reshape(shape)

    return pushed
