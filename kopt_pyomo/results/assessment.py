"""Recompute every figure of a result from the point that a method returned."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, NoSteadyStateError
from ..modeling.problem import FEASIBLE, Problem
from ..network import Network
from ..numerics.clock import OutOfTime
from ..numerics.flow import solve_flow, stiffness
from ..numerics.point import lambda2_of
from ..numerics.resonance import MARGINS, resonance, resonant
from ..numerics.spectrum import Spectrum
from ..solvers.solution import Budget, Solution
from .certificate import GLOBAL_GAP, upper_bound
from .price_bound import price_bound
from .report import examine
from .result import Result


def assess(problem: Problem, solution: Solution, budget: Budget, method: str) -> Result:
    """Judge a method's point by the same check, whichever method found it."""
    spectrum = Spectrum(problem.network)
    try:
        with budget.enforced(grace=True):
            return _assess(problem, solution, budget, method, spectrum)
    except OutOfTime as error:
        # The figures of the intact grid take no time, but say nothing of the worst case.
        intact = _assess(replace(problem, outages=()), solution, budget, method, spectrum)
        if solution.status not in ("infeasible", "failed"):
            intact = replace(intact, status="time_limit", message=str(error))
        unknown: dict[str, Any] = dict.fromkeys(("lambda2", "lambda2_initial", "certificate"))
        return replace(intact, problem=problem, feasible=False, **unknown)


def assess_plan(problem: Problem, solution: Solution, budget: Budget) -> Result:
    """`assess` for a solution with all the candidates, of which the result keeps those built."""
    whole, first = problem.with_candidates(), problem.network.n_edges
    result = assess(whole, solution, budget, "cuts")
    assert whole.candidates is not None
    built = np.flatnonzero(result.network.coupling[first:])
    lines, limits = whole.candidates[built], result.network.limits
    if limits is not None:
        limits = replace(limits, rating=limits.rating[:first])
    network = replace(problem.network, omega=result.network.omega, limits=limits).with_branches(
        lines
    )
    worst, lambda2, bound = result.worst_outage, result.lambda2, solution.upper_bound
    if worst is not None and worst >= first:
        worst = first + int(np.searchsorted(built, worst - first))
    if bound is not None and lambda2 is not None and result.feasible:
        bound = max(bound, lambda2)
    proven = bound is not None and lambda2 is not None and bound - lambda2 <= GLOBAL_GAP * lambda2
    return replace(
        result,
        problem=problem,
        report=examine(network, problem.flow),
        worst_outage=worst,
        upper_bound=bound,
        certificate=result.certificate and ("global" if proven else "local"),
        seconds=budget.seconds,
        built=lines,
    )


def _assess(
    problem: Problem, solution: Solution, budget: Budget, method: str, spectrum: Spectrum
) -> Result:
    initial = _initial(problem, spectrum)
    solution, network, (violation, relative) = _point(problem, solution)
    status, message = solution.status, solution.message
    report = examine(network, problem.flow, spectrum=spectrum)
    tuned = problem.coupling_sums and report.lambda2 is not None
    if tuned and (near := resonant(network, report.edges["weight"].to_numpy(), 2 * MARGINS[0])):
        note = f"The negative coupling on branch {near} is near a resonance, which holds λ₂ back."
        report = replace(report, warnings=(*report.warnings, note))
    lambda2, worst, critical = _worst_case(problem, network, report.lambda2)
    if status == "optimal" and (relative > FEASIBLE or lambda2 is None):
        status, message = "failed", f"the point returned breaks a constraint by {violation:.3g}"
    bound = certificate = None
    if status == "infeasible":
        lambda2 = None
    elif problem.provable and lambda2 is not None:
        # With other couplings, the no-load value is no ceiling.
        bound, hints = np.inf if problem.tuned_edges else report.lambda2_graph, solution.multipliers
        if problem.convex:
            bound = upper_bound(problem, network.omega, lambda2, bound, critical, hints)
        else:
            bound = min(bound, price_bound(problem, network, lambda2, critical, hints))
        # The point itself may lie a rounding error outside the set that the bound covers.
        bound = max(bound, lambda2) if relative <= FEASIBLE else bound
    if status == "optimal" and lambda2 is not None:
        proven = bound is not None and bound - lambda2 <= GLOBAL_GAP * lambda2
        certificate = "global" if proven else "local"
    return Result(
        problem=problem,
        method=method,
        status=status,
        message=message,
        lambda2=lambda2,
        lambda2_initial=initial,
        upper_bound=bound,
        certificate=certificate,
        violation=violation,
        worst_outage=worst,
        iterations=budget.iterations,
        evaluations=solution.evaluations,
        seconds=budget.seconds,
        report=report,
        feasible=relative <= FEASIBLE and lambda2 is not None,
        _history=tuple(budget.history),
    )


def _initial(problem: Problem, spectrum: Spectrum) -> float | None:
    try:
        intact = lambda2_of(problem.network, problem.flow, spectrum=spectrum)
    except NoSteadyStateError:
        return None
    return _worst_case(problem, problem.network, intact)[0]


def _point(problem: Problem, solution: Solution) -> tuple[Solution, Network, tuple[float, float]]:
    """The network at the method's point and its violations, or the start if that is unusable."""
    try:
        network = _network_at(problem, solution)
        broken = problem.violations(np.asarray(solution.omega, dtype=float), network.coupling)
        if not (cause := _resonance(problem, network)):
            return solution, network, broken
        status, message = "failed", f"{cause}. The start is shown"
    except InputError as error:
        status = "failed" if solution.status == "optimal" else solution.status
        unusable = f"its last point is unusable ({error}), so the start is shown"
        message = f"{solution.message}; {unusable}" if solution.message else unusable
    start = problem.network
    return replace(solution, status=status, message=message), start, problem.violations(start.omega)


def _network_at(problem: Problem, solution: Solution) -> Network:
    start = problem.network
    omega = np.array(solution.omega, dtype=float)
    if omega.shape == start.omega.shape and np.abs(omega).sum() > 0:
        # Rounding, or an unfinished solve, leaves a mismatch; `violation` reports it.
        movable = np.abs(omega) * np.less(*problem.omega_bounds)
        omega -= (omega.sum() - problem.imbalance) * movable / (movable.sum() or 1.0)
    network = start.with_values(omega=omega, coupling=solution.coupling)
    if problem.redispatch and start.limits:
        generation = start.limits.generation + omega - start.omega
        return replace(network, limits=replace(start.limits, generation=generation))
    if problem.respect_limits and problem.moves_loads and start.limits:
        return replace(network, limits=start.limits.redispatched(start.omega, omega, clip=True))
    return network


def _resonance(problem: Problem, network: Network) -> str | None:
    if problem.flow == "ac":
        return None
    if network.coupling.min() >= 0 or not (state := solve_flow(network, problem.flow)).stable:
        return None
    return resonance(network, network.coupling * stiffness(state.delta, problem.flow)[0])


def _worst_case(
    problem: Problem, network: Network, intact: float | None
) -> tuple[float | None, int | None, list[int | None]]:
    """The lowest λ₂, the outage that gives it, and the states that a proof must look at."""
    if intact is None:
        return None, None, [None]
    survey = problem.survey(network)
    lambda2, worst = survey.worst_case(intact)
    if lambda2 is None:
        return None, worst, [None]
    near = [
        edge
        for edge, value in survey.lambda2.items()
        if value <= 1.001 * lambda2 or survey.loading[edge] >= 0.999 * problem.max_loading
    ]
    return lambda2, worst, [None, *near]
