"""Which method runs on a problem, and the cases in which another takes over."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .. import sizes
from ..errors import InputError
from ..problem.problem import Problem
from ..problem.region import Point
from ..status import Status
from .budget import Budget, Settings
from .cuts.own_model import proven_bound
from .direct.applicability import PRIMAL_DUAL_KINDS, takes
from .direct.logdet_barrier import barrier_applies, follow_path
from .direct.mehrotra import solve_from_centre
from .direct.moves import injections_of
from .explain import BREAKDOWNS, empty_box_message
from .ipopt.incumbent import best_feasible
from .ipopt.solve_problem import solve_with_ipopt, with_least_budget
from .lines.methods import choose_lines, line_method
from .outcome import Outcome
from .outside import run_pyomo_solver, solver_name
from .process import solving
from .registry import BUILT_IN, Method, method_name, record_ends, run_built_in, run_users_own
from .sharing import with_usual_shares
from .units import solve_rebased

#: Where the barrier could take over, IPOPT counts as stalled after this many iterations, or once
#: it has used this share of the time.
_STALL_ITERATIONS, _STALL_TIME_SHARE = 200, 0.5
#: Its iterations are costly on larger grids, so their product with the branches is limited too.
_STALL_WORK = 60_000
#: As a shortcut, the primal-dual method has this many iterations. It seldom needs 30.
_SHORTCUT_ITERATIONS = 80


def route(problem: Problem, method: str | Method, settings: Settings, starts: int) -> str:
    """The name of the method that runs. Raises `InputError` for options that it does not take."""
    name, is_ipopt = method_name(method), method == "ipopt"
    if problem.builds_lines:
        if settings.shapes_the_model or starts != 1 or not is_ipopt:
            raise InputError(
                "NewLines has a search of its own, and takes no other method, formulation, "
                "hessian or starts"
            )
        return line_method(problem, settings)
    if not is_ipopt and (settings.asks_for_ipopt or starts != 1):
        raise InputError(f"formulation, hessian, starts, options and tee are for ipopt, not {name}")
    if not (
        is_ipopt or problem.is_plain or (method not in tuple(BUILT_IN) and problem.aim is None)
    ):
        raise InputError(
            f"{name} maximises λ₂ without floors, and after the loss of single branches at most; "
            "use ipopt"
        )
    return name


def run(
    problem: Problem, method: str | Method, name: str, settings: Settings, start: Point | None
) -> Outcome[Point]:
    """Run the method that `route` has named. The outcome names the one that found its point."""
    budget = settings.budget
    if callable(method):
        return replace(run_users_own(method, problem, budget), method=name)
    with budget.enforced():
        if problem.builds_lines:
            with solving():
                outcome = choose_lines(problem, name, settings)
        elif solver_name(method):
            solve = partial(run_pyomo_solver, method, budget)
            outcome = solve_rebased(solve, problem, budget, start)
            record_ends(problem, outcome, budget)
        elif name == "ipopt":
            solver = _quickest if problem.is_plain else _ipopt_with_proof
            outcome = solve_rebased(partial(solver, settings), problem, budget, start)
        else:
            outcome = solve_rebased(lambda own, _: _built_in(name, own, budget), problem, budget)
        if (
            outcome.status == Status.OPTIMAL
            and outcome.point
            and problem.needs_outputs
            and problem.objective != "least-cost"
        ):
            outcome = replace(
                outcome, point=with_usual_shares(problem.with_candidates(), outcome.point)
            )
    return replace(outcome, method=outcome.method or name)


def _built_in(name: str, problem: Problem, budget: Budget) -> Outcome[Point]:
    return _explained(problem, budget, run_built_in(name, problem, budget))


def _explained(problem: Problem, budget: Budget, outcome: Outcome[Point]) -> Outcome[Point]:
    """Another method's outcome. If `max_mw` is too little, IPOPT finds how much would do."""
    if outcome.status != Status.INFEASIBLE or problem.region.most_moved == np.inf:
        return outcome
    # A budget of its own keeps IPOPT's iterations out of the method's history.
    own = Budget(budget.time_limit, started=budget.started)
    return with_least_budget(problem, Settings(own), outcome)


def _ipopt_with_proof(settings: Settings, problem: Problem, start: Point | None) -> Outcome[Point]:
    """Run IPOPT. If the problem is convex, a linear model of its tangents then gives the bound."""
    if problem.objective == "least-change" and problem.is_feasible(problem.start):
        prices = (0.0,) * len(problem.floors)
        return Outcome(
            Status.OPTIMAL, "the start needs no change", problem.start, bound=0.0, prices=prices
        )
    return solve_with_ipopt(settings, problem, start, proven_bound if problem.convex else None)


def _quickest(settings: Settings, problem: Problem, start: Point | None) -> Outcome[Point]:
    """On a large grid, try the primal-dual method, and leave to IPOPT what it does not solve."""
    budget, is_large = settings.budget, problem.network.n_nodes > sizes.SPARSE_PRIMAL_DUAL_NODES
    if not (settings.shortcut and is_large and takes(problem, *PRIMAL_DUAL_KINDS)) or start:
        return _ipopt_first(settings, problem, start)
    first = Outcome[Point](Status.FAILED)
    with suppress(*BREAKDOWNS), budget.narrowed(1.0, _SHORTCUT_ITERATIONS):
        first = solve_from_centre(injections_of(problem), budget)
    if first.status == Status.OPTIMAL:
        return replace(first, method="primal-dual")
    if first.status.is_limit and first.point and budget.exhausted():
        point = best_feasible(problem, [first.point, problem.start]) or first.point
        return replace(first, point=point, method="primal-dual")
    if first.status == Status.INFEASIBLE and problem.network.n_nodes > sizes.EXPLAINED_NODES:
        return replace(_explained(problem, budget, first), method="primal-dual")
    # IPOPT also tells which limit is in the way, and by how much.
    second = _ipopt_first(settings, problem, start)
    return replace(second, evaluations=first.evaluations + second.evaluations)


def _ipopt_first(settings: Settings, problem: Problem, start: Point | None) -> Outcome[Point]:
    """Run IPOPT. If it fails or stalls on a small coupling problem, the barrier takes over."""
    budget = settings.budget
    if not (settings.hand_over and barrier_applies(problem)) or empty_box_message(problem):
        return solve_with_ipopt(settings, problem, start)
    iterations = min(_STALL_ITERATIONS, _STALL_WORK // problem.network.n_edges)
    with budget.narrowed(_STALL_TIME_SHARE, iterations):
        first = solve_with_ipopt(settings, problem, start)
        stalled = first.status.is_limit and budget.exhausted()
    solved = first.status == Status.OPTIMAL and problem.is_feasible(first.point or problem.start)
    if solved or budget.exhausted() or (first.status.is_limit and not stalled):
        return first
    cause = "stalled" if stalled else f"found no optimum ({first.message})"
    second = follow_path(problem, budget, start)
    evaluations = first.evaluations + second.evaluations
    if second.status == Status.FAILED:
        if second.point is None and not stalled:
            return replace(first, evaluations=evaluations)
        # The barrier's point keeps every limit, which makes it a better start than the first.
        last = solve_with_ipopt(settings, problem, second.point or start)
        return replace(last, evaluations=evaluations + last.evaluations)
    if second.status.is_limit:
        best = best_feasible(problem, [each.point for each in (second, first) if each.point])
        if best is None or best is first.point:
            return Outcome(second.status, second.message, first.point, evaluations=evaluations)
    message = f"IPOPT {cause}, so the barrier method took over: {second.message}"
    return replace(
        second, message=message, method="barrier", handed_over=True, evaluations=evaluations
    )
