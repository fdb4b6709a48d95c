"""Which problems each method can take."""

from __future__ import annotations

from ...errors import InputError
from ...modeling.constraints import EuclideanNorm, TotalCoupling
from ...modeling.problem import Problem

_SETS = {
    "unconstrained": "Unconstrained",
    "box": "Box, FixedDemand, Redispatch()",
    "norm": "EuclideanNorm",
    "coupling": "TotalCoupling",
}


def require(problem: Problem, method: str, *kinds: str, exact: bool = False) -> None:
    """Refuse a problem that is none of `kinds`, has outages, or, unless `exact`, the exact flow."""
    if _kind(problem) not in kinds:
        given = " + ".join(repr(each) for each in problem.constraints)
        given += " with operating limits" * problem.respect_limits
        reason = f"takes {', '.join(_SETS[kind] for kind in kinds)}, not {given}"
    elif problem.outages:
        reason = "takes no outages"
    elif problem.flow == "ac":
        reason = "cannot take the AC flow"
    elif problem.flow == "exact" and not exact:
        reason = "needs the cut-set flow"
    else:
        return
    raise InputError(f"{method} {reason}; use ipopt")


def norm_floor(problem: Problem) -> float:
    """The c of ‖ω‖² ≥ c, which is 0 without that constraint."""
    sets = (each for each in problem.constraints if isinstance(each, EuclideanNorm))
    return max((each.floor(problem.network) for each in sets), default=0.0)


def _kind(problem: Problem) -> str | None:
    if problem.is_box:
        low, high = problem.omega_bounds
        free = (high - low == float("inf")).all() and (low == -high).all()
        return "unconstrained" if free and not problem.respect_limits else "box"
    # A subclass may declare more than its parent, so only the classes themselves count.
    others = [type(s) for s in problem.constraints if s.omega_bounds(problem.network) is None]
    if set(others) == {EuclideanNorm} and not problem.tuned_edges:
        return "norm"
    return "coupling" if others == [TotalCoupling] and len(problem.constraints) == 1 else None
