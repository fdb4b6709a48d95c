"""The barrier function of a coupling problem, with the flows solved exactly at every point.

    Φ(x) = max over t of  t + μ·Σ_states log det(L(W) − t·diag(d)) + μ·Σ log(margin of each limit)

It is smooth however many eigenvalues meet, and its Hessian in W is a Hadamard square, which costs
no more for a cluster than for a single λ₂. While a limit is broken, the margins take the place of
the eigenvalues, and t is the smallest of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...network import Floats, Ints
from ...numerics.dense import DenseStates, Spectra
from ...numerics.flow import FlowModel
from ...outages import State
from ...problem.problem import Problem

#: Limits are this much wider, so that a point on one still counts as inside.
_WIDER = 1 + 2e-8


@dataclass(frozen=True, eq=False)
class MeritPoint:
    """A point with its flows and spectra. `x` has the couplings that move, then such injections."""

    x: Floats
    omega: Floats
    coupling: Floats
    delta: Floats
    #: Each limit's use, from −1 to 1: the loadings, then flows over ratings, by state and branch.
    utilisation: Floats
    spectra: Spectra | None

    @property
    def levels(self) -> Floats:
        """What t must stay below: the eigenvalues, or in restoration the limits' room."""
        if self.spectra is None:
            return np.concatenate([1 - self.utilisation.ravel(), 1 + self.utilisation.ravel()])
        return self.spectra.values.ravel()

    def gaps(self, weight: float) -> Floats:
        """levels − t, for the t that maximises Φ: Σ μ/(level − t) = 1."""
        above, gap = self.levels - self.levels.min(), weight
        for _ in range(100):
            shares = weight / (above + gap)
            gap += (step := weight * shares.sum() * (shares.sum() - 1) / (shares @ shares))
            if step <= 1e-13 * gap:
                break
        return above + gap


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The derivatives of Φ's terms in (x, t), with t last, and all divided by μ.

    Φ's linear term t is left out.
    """

    gradient: Floats
    hessian: Floats


class Merit:
    """The barrier function Φ for the states `lost`, with its value and its derivatives."""

    def __init__(
        self, problem: Problem, lost: Sequence[State], flow: FlowModel, *, restoring: bool
    ) -> None:
        self.lost, self._flow, self._restoring = lost, flow, restoring
        self._states = DenseStates(problem.network, lost)
        self.edges = np.flatnonzero(np.less(*problem.coupling_bounds))
        self.nodes, self._omega = problem.movable_injections()
        self._coupling = problem.network.coupling
        self._per_loading = 1 / (problem.max_loading * _WIDER)
        ratings = np.array([problem.limits.rating(problem.network, each) for each in lost])
        self._per_flow = 1 / (ratings * _WIDER)

    def at(self, x: Floats) -> MeritPoint | None:
        """Solve the flows and the spectra at x. Returns None outside the barrier's domain."""
        omega, coupling = self._omega.copy(), self._coupling.copy()
        coupling[self.edges], omega[self.nodes] = np.split(x, [len(self.edges)])
        try:
            if (delta := self._states.delta(omega, coupling, self._flow)) is None:
                return None
            loading = self._flow.carried(delta)
            utilisation = np.array(
                [loading * self._per_loading, loading * coupling * self._per_flow]
            )
            if self._restoring:
                return MeritPoint(x, omega, coupling, delta, utilisation, None)
            if not np.abs(utilisation).max() < 1:
                return None
            weights = self._flow.weights(coupling * self._states.alive, delta)
            spectra = self._states.spectra(weights)
            return (
                None
                if spectra is None
                else MeritPoint(x, omega, coupling, delta, utilisation, spectra)
            )
        except np.linalg.LinAlgError:
            return None

    def value(self, point: MeritPoint, weight: float) -> float:
        gaps = point.gaps(weight)
        logarithms = np.log(gaps).sum()
        if point.spectra is not None:
            logarithms += point.spectra.log_determinant + np.log1p(-(point.utilisation**2)).sum()
        return float(point.levels.min() - gaps.min() + weight * logarithms)

    def slopes(self, point: MeritPoint, weight: float) -> Floats:
        """Σ_i p_i·Δv_i² by state, where the shares p = μ/(λ − t) sum to one over all states."""
        assert point.spectra is not None
        shares = weight / point.gaps(weight).reshape(point.spectra.values.shape)
        return (point.spectra.differences**2 @ shares[:, :, None])[:, :, 0]

    def derivatives(self, point: MeritPoint, weight: float) -> Derivatives:
        """By the chain rule through δ(x), whose own curvature enters by an adjoint flow."""
        alive, delta, edges = self._states.alive, point.delta, self.edges
        coupling, gaps = point.coupling * alive, point.gaps(weight)
        carried, (rise, second_derivative) = (
            self._flow.carried(delta),
            self._flow.carried_derivatives(delta),
        )
        loading = _Function(rise * alive, 0 * rise, second_derivative * alive, 0 * rise)
        flow = _Function(coupling * rise, carried, coupling * second_derivative, rise * alive)
        sums = _Sums(*delta.shape)
        if point.spectra is None:
            over, under = gaps.reshape(2, *point.utilisation.shape)
            mixed = under**-2 - over**-2
        else:
            over, under, mixed = 1 - point.utilisation, 1 + point.utilisation, 0 * point.utilisation
            value, derivative, curve = self._flow.stiffness(delta)
            weights = _Function(
                coupling * derivative, value * alive, coupling * curve, derivative * alive
            )
            sums.add(weights, *_log_determinant_terms(point.spectra, gaps))
        first, second = 1 / under - 1 / over, over**-2 + under**-2
        pers = np.full(delta.shape, self._per_loading), self._per_flow
        for kind, (limited, per) in enumerate(zip((loading, flow), pers, strict=True)):
            sums.add(limited, per * first[kind], per * mixed[kind], per**2 * second[kind])
        response = self._states.response(flow.by_delta)
        transfer = self._states.across(response.swapaxes(1, 2))
        sums.second_derivative(flow, -(transfer @ sums.first[0, 0][:, :, None])[:, :, 0])
        by_coupling = -transfer[:, :, edges] * carried[:, None, edges]
        delta_by_x = np.concatenate([by_coupling, response[:, :, self.nodes]], axis=2)
        (gradient, cross), hessian = sums.in_x(delta_by_x, edges)
        whole = np.block([[hessian, cross[:, None]], [cross, -(gaps**-2).sum()]])
        return Derivatives(np.append(gradient, -(1 / gaps).sum()), whole)


def _log_determinant_terms(spectra: Spectra, gaps: Floats) -> tuple[Floats, Floats, Floats]:
    """∂/∂W, ∂²/∂W∂t and −∂²/∂W² of log det, from R = B·(L − t·diag(d))⁻¹·Bᵀ."""
    scaled = spectra.differences / gaps.reshape(spectra.values.shape)[:, None, :]
    resolvent = scaled @ spectra.differences.swapaxes(1, 2) + spectra.algebraic
    first, second = np.einsum("see->se", resolvent).copy(), resolvent**2
    for factors, inverse in spectra.margins:
        first += factors * np.einsum("see->se", inverse)
        second += np.outer(factors, factors) * inverse**2
    return first, (scaled**2).sum(axis=2), second


class _Function(NamedTuple):
    """The derivatives of a y_e that depends on δ_e and, linearly, on K_e."""

    by_delta: Floats
    by_coupling: Floats
    by_delta_twice: Floats
    by_both: Floats


class _Sums:
    """Adds up terms ψ(y, t) in the variables δ and K."""

    def __init__(self, states: int, edges: int) -> None:
        #: [gradient or its derivative in t, δ or K, state, branch].
        self.first = np.zeros((2, 2, states, edges))
        #: The Hessian's blocks δδ, δK and KK.
        self._second = np.zeros((3, states, edges, edges))
        self._diagonal = np.einsum("bsee->bse", self._second)

    def add(self, y: _Function, first: Floats, mixed: Floats, second: Floats) -> None:
        """Add a term, given ∂ψ/∂y, ∂²ψ/∂y∂t and −∂²ψ/∂y². The last is a diagonal or a matrix."""
        self.first += np.array([first, mixed])[:, None] * np.array(y[:2])
        self.second_derivative(y, first)
        for block, (left, right) in enumerate([(y[0], y[0]), (y[0], y[1]), (y[1], y[1])]):
            if second.ndim == 2:
                self._diagonal[block] -= left * second * right
            else:
                self._second[block] -= left[:, :, None] * second * right[:, None, :]

    def second_derivative(self, y: _Function, first: Floats) -> None:
        self._diagonal[:2] += first * np.array(y[2:])

    def in_x(self, delta_by_x: Floats, edges: Ints) -> tuple[Floats, Floats]:
        """`first` and the Hessian, given ∂δ/∂x for an x that starts with K at `edges`."""
        flat, own = delta_by_x.reshape(-1, delta_by_x.shape[2]), slice(len(edges))
        first = self.first[:, 0].reshape(2, -1) @ flat
        first[:, own] += self.first[:, 1].sum(axis=1)[:, edges]
        pulled = self._second[0] @ delta_by_x
        pulled[:, :, own] += 2 * self._second[1][:, :, edges]
        hessian = flat.T @ pulled.reshape(flat.shape)
        hessian[own, own] += self._second[2].sum(axis=0)[np.ix_(edges, edges)]
        return first, (hessian + hessian.T) / 2
