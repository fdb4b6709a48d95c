"""The price inequality, which bounds λ₂ for any couplings K ≥ 0 and any flow that balances ω.

W = √(K² − f²) in the cut-set and the exact model alike. So with a = Σ p_i·Δv_i² over unit vectors
orthogonal to the uniform mode, and any node prices π:

    λ₂ ≤ πᵀω + Σ_e K_e·√(a_e² + (Bπ)_e²)

It is linear in ω and K, and loses only the voltage law.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..network import Floats, Ints, Network
from ..outages import State, branches_of
from .flow import Flow
from .tangent import Plane, tangent


@dataclass(frozen=True, eq=False)
class PricePlane:
    """The right side of the price inequality, in_omega(ω) + by_coupling·K."""

    in_omega: Plane
    by_coupling: Floats

    def times(self, share: float) -> PricePlane:
        return PricePlane(self.in_omega.times(share), share * self.by_coupling)

    def __add__(self, other: PricePlane) -> PricePlane:
        return PricePlane(self.in_omega + other.in_omega, self.by_coupling + other.by_coupling)


def branch_terms(weight_gradient: Floats, across: Floats, limit: Floats | float) -> Floats:
    """The most that a·√(1 − s²) + |Bπ|·s reaches for |s| ≤ `limit`, with |Bπ| = `across`."""
    best = np.hypot(weight_gradient, across)
    at_limit = weight_gradient * np.sqrt(1 - limit**2) + across * limit
    return np.where(across <= limit * best, best, at_limit)


def price_plane(
    network: Network,
    lost: State,
    weight_gradient: Floats,
    prices: Floats,
    max_loading: float,
    ratings: tuple[Floats, Floats] | None = None,
) -> PricePlane:
    """The inequality for one state, with a = `weight_gradient` and π = `prices`.

    `ratings` holds each branch's rating and a price on it, which stands in for that much of |Bπ|.
    """
    prices = prices - prices @ network.damping / network.damping.sum()
    across, constant = np.abs(prices[network.tail] - prices[network.head]), 0.0
    if ratings is not None:
        paid = np.where(np.isfinite(ratings[0]), np.clip(ratings[1], 0.0, across), 0.0)
        across, constant = across - paid, float(ratings[0][paid > 0] @ paid[paid > 0])
    by_coupling = branch_terms(weight_gradient, across, max_loading)
    by_coupling[branches_of(lost)] = 0.0
    return PricePlane(Plane(constant, prices), by_coupling)


def plane_above_base(
    base: Network, lost: State, delta: Floats, weight_gradient: Floats, max_loading: float
) -> PricePlane:
    """A plane for the cut-set flow and all couplings that are at least those of `base`.

    The base gets its tangent at `delta`, which keeps the voltage law. Only the coupling that is
    added to it takes the price inequality, with that tangent's gradient for its prices.
    """
    plane = tangent(base, delta, weight_gradient)
    added = price_plane(base, lost, weight_gradient, plane.gradient, max_loading).by_coupling
    return PricePlane(Plane(plane.constant - float(added @ base.coupling), plane.gradient), added)


def marginal_prices(state: Flow, weight_gradient: Floats, max_loading: float) -> Floats:
    """The prices ∂λ₂/∂ω, which make the inequality tight but for the voltage law."""
    network, model = state.network, state.model
    limit = model.delta_at(max_loading)
    inside = np.clip(state.delta, -limit, limit)
    by_delta = weight_gradient * network.coupling * model.stiffness(inside)[1]
    return model.linearised(network, inside).pull_back(by_delta)


def highest_over_couplings(
    by_coupling: Floats, low: Floats, high: Floats, sums: Sequence[tuple[Ints, float]]
) -> float:
    """An upper bound on by_coupling·K within finite bounds, each group of `sums` at its total.

    It holds for any price on each sum. Those below are the best ones unless groups overlap.
    """
    reduced, paid = by_coupling.copy(), 0.0
    for edges, total in list(sums) * min(len(sums), 5):
        order = edges[np.argsort(-reduced[edges])]
        filled = np.searchsorted(np.cumsum((high - low)[order]), total - low[edges].sum())
        price = reduced[order[min(filled, len(order) - 1)]]
        reduced[edges] -= price
        paid += price * total
    return paid + float(np.maximum(reduced * low, reduced * high).sum())
