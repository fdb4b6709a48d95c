"""The gap between a point and a bound, as solvers and proofs both measure it."""

from __future__ import annotations

from dataclasses import dataclass

from ..network import Floats
from ..numerics.tangent import headroom, tangent
from ..outages import State
from ..problem.problem import Problem

#: The relative gap below which an optimum is called global.
GLOBAL_GAP = 1e-6


@dataclass(frozen=True, eq=False)
class StateMultipliers:
    """A solver's multipliers for one state of the grid. They only sharpen the proof."""

    lost: State
    #: The state's share in the worst case.
    share: float
    #: Σ p_i·Δv_i² over unit eigenvectors v_i, with shares p_i that sum to one.
    weight_gradient: Floats
    #: ∂λ₂/∂(bound on δ) for each branch.
    limit_prices: Floats


def is_global(lambda2: float, bound: float | None, margin: float = 1.0) -> bool:
    """Whether the bound proves λ₂ a global optimum, within the share `margin` of `GLOBAL_GAP`."""
    return bound is not None and bound - lambda2 <= margin * GLOBAL_GAP * lambda2


def tangent_gap(
    problem: Problem,
    lambda2: float,
    delta: Floats,
    weight_gradient: Floats,
    limit_prices: Floats | None = None,
) -> float:
    """How much more than `lambda2`, relative, the intact grid's tangent at `delta` promises.

    With K ≥ 0 that is a proof, which lets a method stop. The last two arguments are as in
    `StateMultipliers`.
    """
    plane = tangent(problem.network, delta, weight_gradient)
    if limit_prices is not None and limit_prices.any():
        plane += headroom(problem.network, limit_prices, problem.branch_limits())
    return (problem.highest(plane) - lambda2) / abs(lambda2) if lambda2 else float("inf")
