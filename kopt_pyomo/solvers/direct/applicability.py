"""Which problems each method can take."""

from __future__ import annotations

import numpy as np

from ... import sizes
from ...errors import InputError
from ...problem.problem import Problem

_SETS = {
    "unconstrained": "Unconstrained",
    "box": "Box, FixedDemand, Redispatch()",
    "budget": "Redispatch(max_mw)",
    "norm": "EuclideanNorm",
    "coupling": "TotalCoupling",
}
PRIMAL_DUAL_KINDS = ("box", "budget", "unconstrained")


def takes(problem: Problem, *kinds: str) -> bool:
    """Whether `require` would let the problem pass."""
    return _kind(problem) in kinds and not problem.outages and problem.flow_model.linear


def require(problem: Problem, method: str, *kinds: str, exact: bool = False) -> None:
    """Refuse a problem that the method cannot take.

    It must be one of `kinds`, have no outages, and use the cut-set flow or, if `exact`, any
    lossless one.
    """
    # The barrier has a path of its own for couplings, which it has already found it cannot take.
    tunes, network = method == "barrier" and bool(problem.region.sums), problem.network
    kinds += ("coupling",) * tunes
    if tunes and network.n_edges > sizes.BARRIER_BRANCHES:
        reason = (
            f"takes TotalCoupling on up to {sizes.BARRIER_BRANCHES:,} branches, and "
            f"{network.name} has {network.n_edges:,}"
        )
    elif _kind(problem) not in kinds:
        given = " + ".join(repr(each) for each in problem.constraints)
        if problem.keeps_limits:
            given += " with operating limits"
        reason = f"takes {', '.join(_SETS[kind] for kind in kinds)}, not {given}"
    elif problem.outages:
        reason = "takes no outages"
    elif not problem.flow_model.lossless:
        reason = f'cannot take the {problem.flow_model.title} flow, and needs flow="cutset"'
    elif not (exact or problem.flow_model.linear):
        reason = 'needs flow="cutset"'
    else:
        return
    raise InputError(f"{method} {reason}; use ipopt")


def _kind(problem: Problem) -> str | None:
    if problem.is_box:
        low, high = problem.omega_bounds
        free = (high - low == float("inf")).all() and (low == -high).all()
        return "unconstrained" if free and not problem.keeps_limits else "box"
    region = problem.region
    if region.most_moved < np.inf:
        others = problem.tuned_edges or problem.tuned_voltages
        return "budget" if region.complete and not others else None
    if region.sums:
        return "coupling" if region.complete and len(problem.constraints) == 1 else None
    known = all(each.complete or each.norm_floor is not None for each in problem.regions)
    return "norm" if known and not problem.tuned_edges else None
