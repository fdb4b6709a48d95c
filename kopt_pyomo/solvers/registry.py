"""The methods behind `optimize(method=...)`, other than IPOPT."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, check_choice
from ..network import graphs
from ..problem.problem import Problem
from ..problem.region import Point
from ..status import RESULT_STATUSES, Status
from .budget import Budget
from .direct import ascent, interior, projected, scipy_methods, sdp
from .explain import BREAKDOWNS, breakdown_message
from .outcome import Outcome, Solution
from .outside import PREFIX, solver_name

#: `f(problem)` or `f(problem, budget)`, which returns a `Solution` or just the injections.
#: A Pyomo solver, which has no common base class, is a method too.
Method = Callable[..., Any] | Any

BUILT_IN: dict[str, Callable[[Problem, Budget], Outcome[Point]]] = {
    "gradient": ascent.gradient,
    "newton": ascent.newton,
    "barrier": interior.barrier,
    "primal-dual": interior.primal_dual,
    "projected-gradient": projected.projected_gradient,
    "exact-gradient": ascent.exact_gradient,
    "slsqp": scipy_methods.slsqp,
    "trust-constr": scipy_methods.trust_constr,
    "sdp": sdp.sdp,
}


def method_name(method: str | Method) -> str:
    if name := solver_name(method):
        return name
    if callable(method):
        function = getattr(method, "func", method)
        return getattr(function, "__name__", type(function).__name__)
    return check_choice("method", method, ["auto", "ipopt", *BUILT_IN, f"{PREFIX}NAME"])


def run_built_in(name: str, problem: Problem, budget: Budget) -> Outcome[Point]:
    try:
        outcome = BUILT_IN[name](problem, budget)
    except BREAKDOWNS as error:
        outcome = Outcome(Status.FAILED, breakdown_message(error))
    record_ends(problem, outcome, budget)
    return outcome


def run_users_own(method: Method, problem: Problem, budget: Budget) -> Outcome[Point]:
    answer = method(problem, budget) if _takes_budget(method) else method(problem)
    outcome = _as_outcome(answer, problem, method_name(method))
    record_ends(problem, outcome, budget)
    return outcome


def record_ends(problem: Problem, outcome: Outcome[Point], budget: Budget) -> None:
    """Give a method that kept no history one with its start and its end."""
    if budget.history:
        return
    start, end = problem.start, outcome.point or problem.start
    moved = (end.omega != start.omega).any() or (end.coupling != start.coupling).any()
    for point in [start, end] if moved else [start]:
        budget.record(problem.lambda2_at(point), np.nan, point.omega)


def _takes_budget(method: Method) -> bool:
    """Whether it has a second parameter that is required, or is called `budget`."""
    signature = inspect.signature(method)
    names = list(signature.parameters)
    for count in (2, 1) if names[1:2] == ["budget"] else (1, 2):
        try:
            signature.bind(*[None] * count)
        except TypeError:
            continue
        return count == 2
    raise InputError(
        f"method {method_name(method)} must take (problem) or (problem, budget), not {signature}"
    )


def _as_outcome(answer: Any, problem: Problem, name: str) -> Outcome[Point]:
    network = problem.network
    solution = answer if isinstance(answer, Solution) else Solution(answer)
    if solution.omega is None or np.isscalar(solution.omega):
        raise InputError(f"method {name} returned {solution.omega!r} in place of the injections")
    try:
        status = Status(check_choice("status", solution.status, RESULT_STATUSES))
        omega = graphs.per_node("omega", solution.omega, network.node_ids, network.omega)
        given = solution.coupling
        coupling = network.coupling if given is None else np.array(given, dtype=float)
        if coupling.shape != network.coupling.shape:
            raise InputError(f"coupling needs {network.n_edges} values, got shape {coupling.shape}")
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot use what method {name} returned: {error}") from error
    return Outcome(
        status,
        solution.message,
        Point(omega, coupling),
        evaluations=solution.evaluations,
    )
