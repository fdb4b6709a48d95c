"""Which problems each method can take."""

from __future__ import annotations

import numpy as np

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
    return _obstacle(problem, kinds, exact=False) is None


def require(problem: Problem, method: str, *kinds: str, exact: bool = False) -> None:
    """Refuse a problem that the method cannot take.

    It must be one of `kinds`, have no outages, and use the cut-set flow or, if `exact`, any
    lossless one.
    """
    if reason := _obstacle(problem, kinds, exact=exact):
        raise InputError(f"{method} {reason}; use ipopt")


def _obstacle(problem: Problem, kinds: tuple[str, ...], *, exact: bool) -> str | None:
    if _kind(problem) not in kinds:
        given = " + ".join(repr(each) for each in problem.constraints)
        if problem.keeps_limits:
            given += " with operating limits"
        return f"takes {', '.join(_SETS[kind] for kind in kinds)}, not {given}"
    if problem.outages:
        return "takes no outages"
    if not problem.flow_model.lossless:
        return f'cannot take the {problem.flow_model.title} flow, and needs flow="cutset"'
    return None if exact or problem.flow_model.linear else 'needs flow="cutset"'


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
