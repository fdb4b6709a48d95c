"""What every solver hands back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..network import Floats
from ..status import Status
from ..verification.gap import StateMultipliers

AnyPoint = TypeVar("AnyPoint")


@dataclass(frozen=True, eq=False)
class Outcome(Generic[AnyPoint]):
    """How a solve ended. It is only the solver's claim until its point has been verified."""

    status: Status
    message: str = ""
    #: Where it ended, if anywhere: a `Point` of a problem, an `Answer` to a host's model, or the
    #: `NlpPoint` of one run of IPOPT.
    point: AnyPoint | None = None
    #: The method that found the point.
    method: str = ""
    #: Whether that method took over from the one that was asked for.
    handed_over: bool = False
    #: A bound on the objective that the solver's own search has proven.
    bound: float | None = None
    #: Whether the point is known to keep every constraint, even if it is no optimum.
    feasible: bool = False
    evaluations: int = 0
    multipliers: tuple[StateMultipliers, ...] = ()
    #: If a floor is out of reach, the best value where it falls shortest, by its measure's column.
    best: Mapping[str, float] = field(default_factory=dict)
    #: Whether the verdict rests on tangents that hold only nearby.
    is_local: bool = False
    #: For each floor of a problem, what a level higher by 1 adds to the objective.
    prices: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Solution:
    """What a method of your own returns. `optimize` recomputes every figure from its point.

    Args:
        omega: the injections, in the order of `network.node_ids`.
        coupling: the couplings of all branches, if the method changed any.
        status: "optimal", "infeasible", "iteration_limit", "time_limit" or "failed".
        message: how the method ended, in words.
        evaluations: the number of times that the method computed λ₂.

    Example:
        >>> import kopt_pyomo as kopt
        >>> def no_flow(problem):
        ...     return kopt.Solution(0 * problem.network.omega, message="nothing flows")
        >>> kopt.optimize(kopt.load("rts96"), kopt.Unconstrained(), method=no_flow).certificate
        'global'
    """

    omega: Floats
    coupling: Floats | None = None
    status: str = Status.OPTIMAL
    message: str = ""
    evaluations: int = 0
