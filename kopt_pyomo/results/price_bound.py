"""A proven upper bound on λ₂ for tuned couplings and for the exact flow."""

from __future__ import annotations

from collections.abc import Sequence

from ..modeling.problem import Problem
from ..network import Network
from ..numerics.clock import seconds_left
from ..numerics.flow import solve_flow, stiffness
from ..numerics.outages import without
from ..numerics.prices import PricePlane, highest_over_couplings, marginal_prices, price_plane
from ..numerics.relaxation import Region, Support, best_plane
from ..numerics.softmin import SoftMinimum
from ..numerics.spectrum import Spectrum
from ..numerics.tangent import Plane
from ..solvers.solution import StateMultipliers
from .certificate import GLOBAL_GAP

#: The relaxation sees the modes this near λ₂, relative, and each pair of them costs a dense row.
_WINDOW, _MOST_MODES = 0.05, 8
#: It takes as many states as have this many branches together.
_MOST_BRANCHES = 20_000


def price_bound(
    problem: Problem,
    network: Network,
    lambda2: float,
    critical: Sequence[int | None],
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
    if best - lambda2 > 0.9 * GLOBAL_GAP * lambda2 and seconds_left() > 0:
        supports.sort(key=lambda each: -hints[each.lost].share if each.lost in hints else 0.0)
        count = max(1, _MOST_BRANCHES // network.n_edges)
        if plane := best_plane(network, region, supports[:count], lambda2):
            best = min(best, _highest(problem, region, plane, unit))
    return float(unit * best)


def _region(problem: Problem, unit: float) -> Region:
    (low, high), (least, most) = problem.reachable, problem.reachable_couplings
    sums = [(edges, total / unit) for edges, total in problem.coupling_sums]
    rating = None if problem.rating is None else problem.rating / unit
    bounds = (low / unit, high / unit), (least / unit, most / unit)
    return Region(*bounds, sums, problem.max_loading, rating)


def _support(
    problem: Problem,
    network: Network,
    spectrum: Spectrum,
    lost: int | None,
    hint: StateMultipliers | None,
) -> Support:
    state = solve_flow(without(network, lost), problem.flow)
    weights = state.network.coupling * stiffness(state.delta, problem.flow)[0]
    lowest = float(spectrum.lowest(weights).values[0])
    modes = spectrum.lowest(weights, _WINDOW * lowest)
    slope = hint.slope if hint else SoftMinimum(modes, 1e-6 * lowest).slope
    return Support(lost, state, modes.drops[:, :_MOST_MODES], slope)


def _marginal_plane(problem: Problem, network: Network, support: Support) -> PricePlane:
    prices = marginal_prices(support.state, support.slope, problem.max_loading)
    return price_plane(network, support.lost, support.slope, prices, problem.max_loading)


def _highest(problem: Problem, region: Region, plane: PricePlane, unit: float) -> float:
    in_omega = Plane(unit * plane.in_omega.constant, plane.in_omega.gradient)
    by_coupling = highest_over_couplings(plane.by_coupling, *region.coupling, region.sums)
    return problem.highest(in_omega) / unit + by_coupling
