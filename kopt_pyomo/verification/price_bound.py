"""A proven upper bound on λ₂ for tuned couplings and for the exact flow."""

from __future__ import annotations

from collections.abc import Sequence

from .. import sizes
from ..network import Network
from ..numerics.clock import seconds_left
from ..numerics.prices import PricePlane, highest_over_couplings, marginal_prices, price_plane
from ..numerics.relaxation import FiniteRegion, Support, best_plane
from ..numerics.softmin import SoftMinimum
from ..numerics.spectrum import Spectrum
from ..numerics.tangent import Plane
from ..outages import State, without
from ..problem.problem import Problem
from .gap import StateMultipliers, is_global

#: The relaxation sees the modes this near λ₂, relative, and each pair of them costs a dense row.
_WINDOW, _MOST_MODES = 0.05, 8


def price_bound(
    problem: Problem,
    network: Network,
    lambda2: float,
    critical: Sequence[State],
    multipliers: Sequence[StateMultipliers],
) -> float:
    """The best bound found at the point that `network` holds, where the objective is `lambda2`."""
    unit, region = network.unit, _region(problem, network.unit)
    network, lambda2 = network.rebased(unit) if unit != 1 else network, lambda2 / unit
    hints = {each.lost: each for each in multipliers if each.share > 1e-9}
    spectrum = Spectrum(network)
    supports = [
        _support(problem, network, spectrum, lost, hints.get(lost))
        for lost in dict.fromkeys([*hints, *critical])
    ]
    marginal = {each.lost: _marginal_plane(problem, network, each) for each in supports}
    planes = list(marginal.values())
    if hints:
        total = sum(each.share for each in hints.values())
        parts = [marginal[lost].times(each.share / total) for lost, each in hints.items()]
        planes.append(sum(parts[1:], parts[0]))
    best = min(_highest(problem, region, plane, unit) for plane in planes)
    if not is_global(lambda2, best, 0.9) and seconds_left() > 0:
        supports.sort(key=lambda each: -hints[each.lost].share if each.lost in hints else 0.0)
        count = max(1, sizes.RELAXATION_BRANCHES // network.n_edges)
        if plane := best_plane(network, region, supports[:count], lambda2):
            best = min(best, _highest(problem, region, plane, unit))
    return float(unit * best)


def _region(problem: Problem, unit: float) -> FiniteRegion:
    (low, high), (least, most) = problem.reachable, problem.reachable_couplings
    sums = [(edges, total / unit) for edges, total in problem.region.sums]
    bounds = (low / unit, high / unit), (least / unit, most / unit)
    return FiniteRegion(*bounds, sums, problem.max_loading)


def _support(
    problem: Problem,
    network: Network,
    spectrum: Spectrum,
    lost: State,
    hint: StateMultipliers | None,
) -> Support:
    state = problem.flow_model.solve(without(network, lost))
    weights = state.weights
    lowest = float(spectrum.lowest(weights).values[0])
    modes = spectrum.lowest(weights, _WINDOW * lowest)
    weight_gradient = (
        hint.weight_gradient if hint else SoftMinimum(modes, 1e-6 * lowest).weight_gradient
    )
    rating = problem.limits.rating(network, lost)
    return Support(lost, state, modes.differences[:, :_MOST_MODES], weight_gradient, rating)


def _marginal_plane(problem: Problem, network: Network, support: Support) -> PricePlane:
    prices = marginal_prices(support.state, support.weight_gradient, problem.max_loading)
    return price_plane(network, support.lost, support.weight_gradient, prices, problem.max_loading)


def _highest(problem: Problem, region: FiniteRegion, plane: PricePlane, unit: float) -> float:
    in_omega = Plane(unit * plane.in_omega.constant, plane.in_omega.gradient)
    by_coupling = highest_over_couplings(plane.by_coupling, *region.coupling, region.sums)
    return problem.highest(in_omega) / unit + by_coupling
