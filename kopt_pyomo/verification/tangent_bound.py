"""A proven upper bound on λ₂ for convex problems, from any point.

A weighted mean of tangent planes, plus any nonnegative multiple of the room left in the branch
limits, lies above λ₂ on the whole feasible set. Its highest value over the box is a bound. The
weights decide only how tight it is, so no solver's tolerance can make it wrong.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..network import Floats
from ..numerics.point import OperatingPoint
from ..numerics.softmin import WINDOW, SoftMinimum
from ..numerics.tangent import Plane, headroom, tangent
from ..outages import State, without
from ..problem.problem import Problem
from .gap import StateMultipliers, is_global

_TEMPERATURES = (0.0, 1e-8, 2e-7, 1e-6, 1e-5, 1e-4, 1e-3)
#: The fallback LP has dense rows, and keeps to this many entries.
_MOST_ENTRIES = 2e7


def tangent_bound(
    problem: Problem,
    omega: Floats,
    lambda2: float,
    ceiling: float,
    critical: Sequence[State],
    multipliers: Sequence[StateMultipliers],
) -> float:
    """The best bound found at `omega`, where λ₂ is `lambda2`. `ceiling` is known to hold."""
    best, planes = ceiling, _planes(problem, omega, critical, multipliers)
    while not is_global(lambda2, best, 0.9) and (plane := next(planes, None)):
        best = min(best, problem.highest(plane))
    return best


def _planes(
    problem: Problem,
    omega: Floats,
    critical: Sequence[State],
    multipliers: Sequence[StateMultipliers],
) -> Iterator[Plane]:
    """Generate planes that each give a bound, the cheapest to compute first."""
    if (total := sum(state.share for state in multipliers)) > 0:
        parts, weights = [], []
        for state in multipliers:
            network = without(problem.network, state.lost)
            delta = np.clip(
                network.linear_flow.delta(omega), -problem.max_loading, problem.max_loading
            )
            prices = state.limit_prices * (network.coupling != 0)
            parts.append(tangent(network, delta, state.weight_gradient))
            parts.append(headroom(network, prices, problem.branch_limits(state.lost)))
            weights += [state.share / total, 1.0]
        yield _combined(parts, np.array(weights))
    tangents, limits = _supports(problem, omega, critical)
    yield from tangents
    if len(tangents) + len(limits) > 1 and (plane := _best_mix(tangents, limits, problem)):
        yield plane


def _supports(
    problem: Problem, omega: Floats, critical: Sequence[State]
) -> tuple[list[Plane], list[Plane]]:
    """The tangents of λ₂ and its cluster, and the room in each nearly binding limit."""
    tangents: list[Plane] = []
    limits: list[Plane] = []
    for lost in critical:
        network = without(problem.network, lost)
        point = OperatingPoint(network, problem.flow_model, omega)
        delta, allowed = point.state.delta, problem.branch_limits(lost)
        modes = point.spectrum.lowest(point.weights, WINDOW * _TEMPERATURES[-1] * point.lambda2)
        for temperature in _TEMPERATURES[: 1 if len(modes.values) == 1 else None]:
            weight_gradient = SoftMinimum(modes, temperature * point.lambda2).weight_gradient
            tangents.append(tangent(network, delta, weight_gradient))
        near = np.flatnonzero(np.abs(delta) >= 0.999 * allowed)
        for edge in near[: max(0, int(_MOST_ENTRIES / network.n_nodes) - len(limits))]:
            prices = np.zeros(network.n_edges)
            prices[edge] = np.sign(delta[edge]) * point.lambda2 / allowed[edge]
            limits.append(headroom(network, prices, allowed))
    return tangents, limits


def _best_mix(tangents: list[Plane], limits: list[Plane], problem: Problem) -> Plane | None:
    """Mix the tangents and the limits into the plane with the lowest bound.

    The weights are the duals of the LP: max t with t ≤ every tangent, inside the limits.
    """
    from scipy.optimize import linprog

    planes, (low, high), start = tangents + limits, problem.reachable, problem.network.omega
    # In ω = low + Σ width·z with z in [0, 1], and in units that the LP's tolerances suit. Each
    # node has one z below its start and one above, where it counts as moved.
    held, scale = np.clip(start, low, high), 1e3 / abs(tangents[0].constant)
    widths = np.concatenate([held - low, high - held])
    free, unit = np.flatnonzero(widths > 0), problem.power_scale
    nodes, width = free % len(low), widths[free]
    on_t = np.arange(len(planes)) < len(tangents)
    rows = [
        np.append(-scale * p.gradient[nodes] * width, t) for p, t in zip(planes, on_t, strict=True)
    ]
    spare = problem.region.most_moved - np.maximum(held - start, 0.0).sum()
    answer = linprog(
        np.append(np.zeros(len(width)), -1.0),
        A_ub=np.array([*rows, np.append(width * (free >= len(low)) / unit, 0.0)]),
        b_ub=[*(scale * plane(low) for plane in planes), min(spare, width.sum()) / unit],
        A_eq=[np.append(width / unit, 0.0)],
        b_eq=[-low.sum() / unit],
        bounds=[(0, 1)] * len(width) + [(None, None)],
    )
    if not answer.success:
        return None
    weights = np.maximum(-answer.ineqlin.marginals[:-1], 0.0)
    return _combined(planes, weights / weights[on_t].sum())


def _combined(planes: list[Plane], weights: Floats) -> Plane:
    constant = float(weights @ [plane.constant for plane in planes])
    return Plane(constant, weights @ np.array([plane.gradient for plane in planes]))
