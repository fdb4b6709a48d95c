"""Flows and whole spectra of several states of a small grid at once, as stacked dense arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..network import Floats, Network
from ..network.laplacian import incidence_matrix
from ..outages import State, in_service
from .flow import FlowModel
from .resonance import MARGINS, resonating_branches
from .spectrum import kron_modes


@dataclass(frozen=True, eq=False)
class Spectra:
    """By state: the eigenvalues besides the uniform mode's, and each one's Δv by branch."""

    values: Floats
    differences: Floats
    #: B·A⁻¹·Bᵀ, for the block A of the algebraic nodes.
    algebraic: Floats | float
    #: Factors that take the negative weights to either side of their margin, with that same matrix.
    margins: list[tuple[Floats, Floats]]
    #: Σ log|det A|, also at those margins.
    log_determinant: float


class DenseStates:
    """Several states of one grid, whose flows and spectra are solved together.

    The first axis of every array runs over `lost`, in which None is the intact grid.
    """

    def __init__(self, network: Network, lost: Sequence[State]) -> None:
        self.network, size = network, network.n_nodes
        self.alive = np.array([in_service(network, each) for each in lost])
        self.alive &= network.coupling != 0
        sparse = incidence_matrix(size, network.tail, network.head)
        self._incidence = sparse.toarray()
        tail, head = network.tail, network.head
        places = np.concatenate([a * size + b for a in (tail, head) for b in (tail, head)])
        signs = np.repeat([1.0, -1.0, -1.0, 1.0], network.n_edges)
        edges = np.tile(np.arange(network.n_edges), 4)
        self._assemble = sp.csr_array((signs, (places, edges)), shape=(size**2, network.n_edges))
        self._share = network.damping / network.damping.sum()
        # Grounding the stiffest node loses the fewest digits.
        self._ground = int(network.capacity.argmax())
        negative = network.coupling < 0
        margin = next(
            (m for m in MARGINS if not resonating_branches(network, network.coupling, 2 * m)), 0.0
        )
        self._margins = [1 + sign * margin * negative for sign in (-1, 1) if negative.any()]

    def delta(self, omega: Floats, coupling: Floats, flow: FlowModel) -> Floats | None:
        """δ by state and branch; None if a nonlinear flow has no steady state in one of them."""
        coupling, omega = coupling * self.alive, omega - omega.sum() * self._share
        inverse, delta = self._inverse(coupling), -self.network.shift * self.alive
        for _ in range(3):
            delta = delta + self._step(inverse, omega - (coupling * delta) @ self._incidence)
        if flow.linear:
            return delta
        for _ in range(30):
            if flow.loading_at(np.abs(delta).max()) >= 1:
                break
            inverse = self._inverse(coupling * flow.carried_derivatives(delta)[0])
            step = self._step(inverse, omega - (coupling * flow.carried(delta)) @ self._incidence)
            delta = delta + step
            if np.abs(step).max() < 1e-9:
                return delta
        return None

    def response(self, stiffness: Floats) -> Floats:
        """∂δ/∂ω = B·L⁺, for the flow's slope ∂f/∂δ of each branch."""
        return self.across(self._inverse(stiffness))

    def across(self, by_node: Floats) -> Floats:
        """B times each state's matrix."""
        return by_node[:, self.network.tail] - by_node[:, self.network.head]

    def spectra(self, weights: Floats) -> Spectra | None:
        """Solve each state's eigenproblem. Returns None within the margin of a resonance."""
        damping, laplacian = self.network.damping, self._laplacian(weights)
        columns, off = laplacian.compress(damping > 0, axis=2), np.flatnonzero(damping == 0)
        follow, log_determinant = columns[:, off], 0.0
        algebraic: Floats | float = 0.0
        margins = []
        if len(off):
            block = laplacian[:, off][:, :, off]
            inverse, ends = np.linalg.inv(block), self._incidence[:, off]
            follow = -inverse @ columns[:, off]
            log_determinant = float(np.linalg.slogdet(block)[1].sum())
            algebraic, counts = ends @ inverse @ ends.T, set()
            for factors in self._margins:
                block = self._laplacian(weights * factors)[:, off][:, :, off]
                levels = np.linalg.eigvalsh(block)
                counts.add(tuple((levels < 0).sum(axis=1)))
                log_determinant += float(np.log(np.abs(levels)).sum())
                margins.append((factors, ends @ np.linalg.inv(block) @ ends.T))
            if len(counts) > 1:
                return None
        values, vectors = kron_modes(columns, follow, damping)
        differences = self.across(vectors)
        # Rayleigh–Ritz on branch differences restores the low modes where weights span decades.
        low = int((values <= 30 * np.abs(values[:, :1])).sum(axis=1).max())
        near = differences[:, :, :low]
        values[:, :low], turn = np.linalg.eigh(near.swapaxes(1, 2) @ (weights[:, :, None] * near))
        differences[:, :, :low] = near @ turn
        return Spectra(values, differences, algebraic, margins, log_determinant)

    def _laplacian(self, weights: Floats) -> Floats:
        size = self.network.n_nodes
        return np.ascontiguousarray((self._assemble @ weights.T).T).reshape(-1, size, size)

    def _inverse(self, weights: Floats) -> Floats:
        matrix, ground = self._laplacian(weights), self._ground
        pivot = np.abs(matrix[:, ground, ground])
        matrix[:, ground] = matrix[:, :, ground] = 0.0
        matrix[:, ground, ground] = pivot
        inverse = np.linalg.inv(matrix).astype(float, copy=False)
        inverse[:, ground, ground] = 0.0
        return inverse

    def _step(self, inverse: Floats, mismatch: Floats) -> Floats:
        return self.across(inverse @ mismatch[:, :, None])[:, :, 0] * self.alive
