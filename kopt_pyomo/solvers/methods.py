"""The methods behind `optimize(method=...)`, other than IPOPT."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, check_choice
from ..modeling.problem import Problem
from ..network import graphs
from .claims import challenged
from .direct import ascent, interior, projected, scipy_methods, sdp
from .explain import BREAKDOWNS, breakdown_message
from .solution import Budget, Solution, rebased

#: `f(problem)` or `f(problem, budget)`, which returns a `Solution` or just the injections.
Method = Callable[..., Any]

BUILT_IN: dict[str, Callable[[Problem, Budget], Solution]] = {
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
_STATUSES = ("optimal", "infeasible", "iteration_limit", "time_limit", "failed")


def method_name(method: str | Method) -> str:
    if callable(method):
        function = getattr(method, "func", method)
        return getattr(function, "__name__", type(function).__name__)
    return check_choice("method", method, ["ipopt", *BUILT_IN])


def run_method(
    method: str | Method, problem: Problem, budget: Budget
) -> tuple[Solution, Callable[[], Solution]]:
    """Its claim, and a test of that claim for when no proof settles it.

    There is a test if the problem is convex, or if the method gave only a point.
    """
    if callable(method):
        answer = method(problem, budget) if _takes_budget(method) else method(problem)
        solution = _as_solution(answer, problem, method_name(method))
    else:
        natural = problem.rebased()
        with (
            rebased(budget, problem.network.unit if natural else 1.0) as restored,
            budget.enforced(),
        ):
            answer = solution = restored(_built_in(method, natural or problem, budget))
    if not budget.history:
        start = Solution(problem.network.omega)
        for end in [start, solution] if _moved(problem, solution) else [start]:
            budget.record(problem.lambda2_at(end.omega, end.coupling), np.nan, end.omega)
    # Clarabel often ends at its reduced accuracy, which alone is no convergence.
    if problem.convex or method == "sdp" or not isinstance(answer, Solution):
        doubt = callable(method) or method == "sdp"
        return solution, partial(challenged, problem, solution, budget, doubt=doubt)
    return solution, lambda: solution


def _built_in(name: str, problem: Problem, budget: Budget) -> Solution:
    try:
        return BUILT_IN[name](problem, budget)
    except BREAKDOWNS as error:
        return Solution(problem.network.omega, status="failed", message=breakdown_message(error))


def _moved(problem: Problem, solution: Solution) -> bool:
    start = problem.network
    tuned = solution.coupling is not None and (solution.coupling != start.coupling).any()
    return bool(tuned or (solution.omega != start.omega).any())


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


def _as_solution(answer: Any, problem: Problem, name: str) -> Solution:
    network = problem.network
    solution = answer if isinstance(answer, Solution) else Solution(answer)
    if solution.omega is None or np.isscalar(solution.omega):
        raise InputError(f"method {name} returned {solution.omega!r} in place of the injections")
    try:
        check_choice("status", solution.status, _STATUSES)
        omega = graphs.per_node("omega", solution.omega, network.node_ids, network.omega)
        given = solution.coupling
        coupling = network.coupling if given is None else np.array(given, dtype=float)
        if coupling.shape != network.coupling.shape:
            raise InputError(f"coupling needs {network.n_edges} values, got shape {coupling.shape}")
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot use what method {name} returned: {error}") from error
    return replace(solution, omega=omega, coupling=coupling)
