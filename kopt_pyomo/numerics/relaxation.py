"""The best prices for the price inequality: the duals of the problem without its voltage law.

    max t  with  Vᵀ·L(W)·V ⪰ t,  W² + f² ≤ K²,  Bᵀf = ω,  and the bounds on K and ω

V holds a few low eigenvectors. Clarabel solves it, and its accuracy decides only how tight the
bound is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from .. import sizes
from ..network import Floats, Ints, Network
from ..outages import State
from .clock import seconds_left
from .flow import Flow
from .prices import PricePlane, price_plane


@dataclass(frozen=True, eq=False)
class FiniteRegion:
    """Finite bounds on the decisions, the groups of couplings with a fixed sum, and the limits."""

    omega: tuple[Floats, Floats]
    coupling: tuple[Floats, Floats]
    sums: Sequence[tuple[Ints, float]]
    max_loading: float


@dataclass(frozen=True, eq=False)
class Support:
    """One state at the point: its flow, Δv of its lowest modes, and one more slope to try."""

    lost: State
    state: Flow
    differences: Floats
    weight_gradient: Floats
    rating: Floats


def best_plane(
    network: Network, region: FiniteRegion, supports: Sequence[Support], lambda2: float
) -> PricePlane | None:
    """Solve the relaxation, and return the plane that its duals give, or None if it failed.

    `network` holds the point, where the objective is `lambda2`.
    """
    program = _Program(network, region)
    rows = [program.add_state(each, lambda2) for each in supports]
    duals = program.solve()
    mixes = [
        _mix(each, duals[r["modes"]], duals[r["slope"]])
        for each, r in zip(supports, rows, strict=True)
    ]
    if not (np.isfinite(duals).all() and (total := sum(share for _, share in mixes)) > 0):
        return None
    planes = []
    for support, own, (weight_gradient, _) in zip(supports, rows, mixes, strict=True):
        prices = lambda2 / total * duals[own["balance"]] / program.capacity
        paid, rated = np.zeros(network.n_edges), program.rated[support.lost]
        paid[rated] = duals[own["rating"]].reshape(2, -1).sum(axis=0) / support.rating[rated]
        ratings = support.rating, lambda2 / total * paid
        plane = price_plane(
            network, support.lost, weight_gradient / total, prices, region.max_loading, ratings
        )
        planes.append(plane)
    return sum(planes[1:], planes[0])


def _mix(support: Support, on_modes: Floats, on_slope: Floats) -> tuple[Floats, float]:
    """The slope that the duals give a state, and its share."""
    size = support.differences.shape[1]
    matrix, (rows, columns) = np.zeros((size, size)), np.tril_indices(size)
    matrix[rows, columns] = np.nan_to_num(on_modes) / np.where(rows == columns, 1, np.sqrt(2))
    shares, turn = np.linalg.eigh(matrix)
    shares, other = np.maximum(shares, 0.0), max(float(on_slope[0]), 0.0)
    return (
        support.differences @ turn
    ) ** 2 @ shares + other * support.weight_gradient, shares.sum() + other


class _Program:
    """The conic program in Clarabel's form.

    Its rows read: right − Σ block·variables ∈ cone. Flows and couplings are shares of `_size`.
    """

    def __init__(self, network: Network, region: FiniteRegion) -> None:
        self._network, self._region = network, region
        self._widths = {"t": 1}
        self._entries: list[tuple[int, str, sp.coo_array]] = []
        self._right: list[Floats] = []
        self._cones: list[Any] = []
        self._height = 0
        #: By state, the branches whose ratings have rows.
        self.rated: dict[State, Ints] = {}
        (low, high), coupling = region.coupling, network.coupling
        self._size = np.maximum(coupling, 1e-3 * np.minimum(high, np.median(coupling[high > 0])))
        self.capacity = network.around_nodes(self._size)
        self._coupling = self._decisions("K", low, high, self._size)
        self._omega = self._decisions("ω", *region.omega, self.capacity)
        for edges, total in region.sums:
            row = sp.csr_array((np.isin(np.arange(len(low)), edges) * self._size / total)[None, :])
            right = 1 - row @ self._coupling[1]
            self._add([clarabel.ZeroConeT(1)], right, {"K": row @ self._coupling[0]})

    def add_state(self, support: Support, lambda2: float) -> dict[str, slice]:
        """Add the variables and rows of one state, and return where its duals will be."""
        network, region, size = self._network, self._region, self._size
        live = np.flatnonzero((size > 0) & (np.arange(len(size)) != support.lost))
        weight, flow, count = f"W{support.lost}", f"f{support.lost}", len(live)
        self._widths |= {weight: count, flow: count}
        tuned, fixed = self._coupling[0][live], self._coupling[1][live]
        unit, found = sp.eye_array(count, format="csr"), {}
        outflow = network.linear_flow.incidence[live].T * size[live] / self.capacity[:, None]
        blocks = {flow: outflow, "ω": -self._omega[0]}
        found["balance"] = self._add([clarabel.ZeroConeT(network.n_nodes)], self._omega[1], blocks)
        place = [sp.csr_array(np.eye(3)[:, [i]]) for i in range(3)]
        blocks = {
            "K": -sp.kron(tuned, place[0]),
            weight: -sp.kron(unit, place[1]),
            flow: -sp.kron(unit, place[2]),
        }
        self._add(
            [clarabel.SecondOrderConeT(3)] * count, np.kron(fixed, [1, 0, 0]).astype(float), blocks
        )
        loading = np.abs(support.state.loading)
        near = np.flatnonzero(loading[live] > 0.7 * region.max_loading)
        for sign in (1, -1):
            blocks = {flow: sign * unit[near], "K": -region.max_loading * tuned[near]}
            self._at_most(region.max_loading * fixed[near], blocks)
        near = np.flatnonzero((loading * network.coupling / support.rating)[live] > 0.3)
        self.rated[support.lost] = live[near]
        share = sp.diags_array((size / support.rating)[live], format="csr")[near]
        found["rating"] = self._at_most(np.ones(2 * len(near)), {flow: sp.vstack([share, -share])})
        differences, scale = support.differences[live], size[live] / lambda2
        rows, columns = np.tril_indices(differences.shape[1])
        products = (
            differences[:, rows]
            * differences[:, columns]
            * np.where(rows == columns, 1, np.sqrt(2))
        )
        blocks = {weight: -products.T * scale, "t": (rows == columns)[:, None] * 1.0}
        cone = clarabel.PSDTriangleConeT(differences.shape[1])
        found["modes"] = self._add([cone], np.zeros(len(rows)), blocks)
        blocks = {weight: -(support.weight_gradient[live] * scale)[None, :], "t": np.ones((1, 1))}
        found["slope"] = self._at_most(np.zeros(1), blocks)
        return found

    def solve(self) -> Floats:
        first = dict(zip(self._widths, np.cumsum([0, *self._widths.values()]), strict=False))
        parts = [(b.data, top + b.row, first[name] + b.col) for top, name, b in self._entries]
        values, rows, columns = (np.concatenate(each) for each in zip(*parts, strict=True))
        width = sum(self._widths.values())
        matrix = sp.csc_matrix((values, (rows, columns)), shape=(self._height, width))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_iter = False, 1, 60
        settings.direct_solve_method, settings.time_limit = "qdldl", max(seconds_left(), 1e-3)
        # On a large grid the gap that the voltage law leaves is far wider than this.
        precise = width < sizes.PRECISE_RELAXATION_COLUMNS
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-8 if precise else 1e-6
        settings.iterative_refinement_enable = precise
        aim = -1.0 * (np.arange(width) == 0)
        right, flat = np.concatenate(self._right), sp.csc_matrix((width, width))
        return np.array(
            clarabel.DefaultSolver(flat, aim, matrix, right, self._cones, settings).solve().z
        )

    def _decisions(
        self, name: str, low: Floats, high: Floats, size: Floats
    ) -> tuple[sp.csr_array, Floats]:
        """(P, q) with values/size = P·variables + q. Each variable runs from 0 up to its bound."""
        free, size = np.flatnonzero(high > low), np.where(size > 0, size, 1.0)
        self._widths[name] = len(free)
        reach, unit = (high - low)[free] / size[free], sp.eye_array(len(free))
        step = np.minimum(reach, 1.0)
        self._at_most(np.zeros(len(free)), {name: -unit})
        self._at_most(np.ones(len(free)), {name: sp.diags_array(step / reach)})
        return sp.csr_array(
            (step, (free, np.arange(len(free)))), shape=(len(low), len(free))
        ), low / size

    def _at_most(self, right: Floats, blocks: dict[str, Any]) -> slice:
        return self._add([clarabel.NonnegativeConeT(len(right))], right, blocks)

    def _add(self, cones: list[Any], right: Floats, blocks: dict[str, Any]) -> slice:
        top, self._height = self._height, self._height + len(right)
        if len(right):
            self._entries += [(top, name, sp.coo_array(block)) for name, block in blocks.items()]
            self._right.append(np.asarray(right, dtype=float))
            self._cones += cones
        return slice(top, self._height)
