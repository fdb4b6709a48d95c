"""Recompute every figure of a result from the point that a method returned."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, NoSteadyStateError
from ..network import Network
from ..numerics.clock import Clock, Stop
from ..numerics.resonance import MARGINS, explain_resonance, resonance_between, resonating_branches
from ..numerics.spectrum import Spectrum
from ..problem.problem import FEASIBLE, Problem
from ..problem.region import Point
from ..solvers.budget import Budget
from ..solvers.outcome import Outcome
from ..status import Status
from ..verification.bounds import upper_bound
from ..verification.gap import is_global
from .damping_check import DampingCheck
from .report import examine
from .result import Result

#: The seconds that the check of a plan of lines may take on top of the usual grace.
_PLAN_GRACE = 1.5
#: Two runs of the eigensolver at one point differ by less than this share.
_SAME = 1e-12


def assess(problem: Problem, outcome: Outcome[Point], budget: Budget) -> Result:
    """Judge a method's point by the same check, whichever method found it."""
    if problem.builds_lines:
        return _assess_plan(problem, outcome, budget)
    return _assess_in_time(problem, outcome, budget, budget)


def no_worse_than_start(result: Result, outcome: Outcome[Point], budget: Budget) -> Result:
    """The start in place of a point that is worse, if the start keeps every constraint."""
    initial = result.lambda2_initial
    lost = initial - result.lambda2 if result.feasible and initial and result.lambda2 else np.inf
    if initial is None or lost <= 0:
        return result
    if lost <= _SAME * abs(initial):
        return replace(result, lambda2_initial=result.lambda2)
    problem = result.problem.with_candidates()
    with suppress(Stop), budget.enforced(grace=True):
        if problem.is_feasible(problem.start):
            status, message = Status(result.status), result.message
            # A start that is the optimum comes back from a solver a rounding error lower.
            if not status.is_limit and lost > FEASIBLE * abs(initial):
                if status == Status.OPTIMAL:
                    message = f"the solver ended at a local optimum of {result.lambda2:.7g}"
                status, message = Status.FAILED, f"{message}. The start is better, and is shown"
            start = replace(outcome, status=status, message=message, point=problem.start)
            found = assess(result.problem, start, budget)
            return replace(found, lambda2_initial=found.lambda2 or initial)
    return result


def with_damping(result: Result, at_start: DampingCheck) -> Result:
    """The result with the check of its damping. It fails if it is below a floor after all."""
    check = at_start.ending_at(result.network)
    broken = check.broken_floor(result.problem.region.damping_floors)
    result = replace(result, damping=check, feasible=result.feasible and not broken)
    if broken and result.status == Status.OPTIMAL:
        return replace(result, status=Status.FAILED.value, message=broken, certificate=None)
    return result


def _assess_in_time(
    problem: Problem, outcome: Outcome[Point], budget: Budget, clock: Clock
) -> Result:
    spectrum = Spectrum(problem.network)
    try:
        with clock.enforced(grace=True):
            return _assess(problem, outcome, budget, spectrum)
    except Stop as stop:
        # The figures of the intact grid take no time, but say nothing of the worst case.
        intact = _assess(replace(problem, outages=()), outcome, budget, spectrum)
        if outcome.status not in (Status.INFEASIBLE, Status.FAILED):
            intact = replace(intact, status=stop.status.value, message=stop.message)
        unknown: dict[str, Any] = dict.fromkeys(("lambda2", "lambda2_initial", "certificate"))
        return replace(intact, problem=problem, feasible=False, **unknown)


def _assess_plan(problem: Problem, outcome: Outcome[Point], budget: Budget) -> Result:
    """Judge a plan of lines. Its point has all the candidates, and the result only those built."""
    first, point, offered = problem.network.n_edges, outcome.point, None
    if point is not None and problem.region.complete:
        # No rule speaks of the other candidates, and the screens are quicker without them.
        offered = np.flatnonzero(point.coupling[first:])
        coupling = np.append(point.coupling[:first], point.coupling[first + offered])
        outcome = replace(outcome, point=replace(point, coupling=coupling))
    whole = problem.with_candidates(offered)
    limit = budget.time_limit and budget.time_limit + _PLAN_GRACE
    result = _assess_in_time(whole, outcome, budget, Clock(limit, started=budget.started))
    assert whole.candidates is not None
    built = np.flatnonzero(result.network.coupling[first:])
    lines, limits = whole.candidates[built], result.network.limits
    if limits is not None:
        limits = replace(limits, rating=limits.rating[:first])
    ac, found = problem.network.ac, result.network
    if ac is not None and found.ac is not None:
        ac = replace(ac, held=found.ac.held)
    network = replace(problem.network, omega=found.omega, limits=limits, ac=ac).with_branches(lines)
    report, initial = examine(network, problem.flow_model), None
    try:
        with budget.enforced(grace=True):
            initial = _initial(problem, Spectrum(problem.network))
    except Stop:
        note = "There was no time to screen the outages of the start, so its λ₂ is missing."
        report = replace(report, warnings=(*report.warnings, note))
    worst, lambda2, bound = result.worst_outage, result.lambda2, outcome.bound
    if worst is not None and worst >= first:
        worst = first + int(np.searchsorted(built, worst - first))
    if bound is not None and lambda2 is not None and result.feasible:
        bound = max(bound, lambda2)
    proven = lambda2 is not None and is_global(lambda2, bound)
    return replace(
        result,
        problem=problem,
        report=report,
        lambda2_initial=initial,
        worst_outage=worst,
        upper_bound=bound,
        certificate=result.certificate and ("global" if proven else "local"),
        seconds=budget.seconds,
        built=lines,
    )


def _assess(
    problem: Problem, outcome: Outcome[Point], budget: Budget, spectrum: Spectrum
) -> Result:
    # A plan of lines is of no use unchecked, so its start has to wait until after it.
    at_start = outcome.point is None
    initial = None if problem.builds_lines or at_start else _initial(problem, spectrum)
    outcome, network, (violation, relative) = _point(problem, outcome, initial)
    status, message = outcome.status, outcome.message
    report = examine(network, problem.flow_model, spectrum=spectrum)
    tuned = problem.region.sums and report.lambda2 is not None
    if tuned and (
        near := resonating_branches(network, report.edges["weight"].to_numpy(), 2 * MARGINS[0])
    ):
        note = f"The negative coupling on branch {near} is near a resonance, which holds λ₂ back."
        report = replace(report, warnings=(*report.warnings, note))
    lambda2, worst, critical = _worst_case(problem, network, report.lambda2)
    if at_start and not problem.builds_lines:
        initial = lambda2
    if status == Status.OPTIMAL and (relative > FEASIBLE or lambda2 is None):
        status, message = (
            Status.FAILED,
            f"the point returned breaks a constraint by {violation:.3g}",
        )
    bound = certificate = None
    if status == Status.INFEASIBLE:
        lambda2 = None
    elif problem.provable and lambda2 is not None:
        no_load, hints = report.lambda2_graph, outcome.multipliers
        bound = upper_bound(problem, network, lambda2, no_load, critical, hints)
        # The point itself may lie a rounding error outside the set that the bound covers.
        bound = max(bound, lambda2) if relative <= FEASIBLE else bound
    if status == Status.OPTIMAL and lambda2 is not None:
        certificate = "global" if is_global(lambda2, bound) else "local"
    return Result(
        problem=problem,
        method=outcome.method,
        handed_over=outcome.handed_over,
        status=status.value,
        message=message,
        lambda2=lambda2,
        lambda2_initial=initial,
        upper_bound=bound,
        certificate=certificate,
        violation=violation,
        worst_outage=worst,
        iterations=budget.iterations,
        evaluations=outcome.evaluations,
        seconds=budget.seconds,
        report=report,
        feasible=relative <= FEASIBLE and lambda2 is not None,
        _history=tuple(budget.history),
    )


def _initial(problem: Problem, spectrum: Spectrum) -> float | None:
    try:
        intact = problem.flow_model.lambda2(problem.network, spectrum=spectrum)
    except NoSteadyStateError:
        return None
    return _worst_case(problem, problem.network, intact)[0]


def _point(
    problem: Problem, outcome: Outcome[Point], initial: float | None
) -> tuple[Outcome[Point], Network, tuple[float, float]]:
    """The network at the method's point and its violations, or the start if that is unusable."""
    try:
        point = outcome.point or problem.start
        network = _network_at(problem, point)
        broken = problem.violations(point)
        if not (cause := _resonance(problem, network, initial)):
            return outcome, network, broken
        status, message = Status.FAILED, f"{cause}. The start is shown"
    except InputError as error:
        status = Status.FAILED if outcome.status == Status.OPTIMAL else outcome.status
        unusable = f"its last point is unusable ({error}), so the start is shown"
        message = f"{outcome.message}; {unusable}" if outcome.message else unusable
    start = problem.network
    return (
        replace(outcome, status=status, message=message),
        start,
        problem.violations(problem.start),
    )


def _network_at(problem: Problem, point: Point) -> Network:
    start = problem.network
    omega = np.array(point.omega, dtype=float)
    if omega.shape == start.omega.shape and np.abs(omega).sum() > 0:
        # Rounding, or an unfinished solve, leaves a mismatch; `violation` reports it.
        movable = np.abs(omega) * np.less(*problem.omega_bounds)
        omega -= (omega.sum() - problem.imbalance) * movable / (movable.sum() or 1.0)
    grid, lossless = problem.grid_at(point), problem.flow_model.lossless
    network = grid.with_values(omega=omega) if lossless else grid.with_omega(omega)
    if problem.region.keeps_limits:
        return network.with_generation(start.generation + omega - start.omega)
    if problem.keeps_limits and problem.moves_loads and start.limits:
        shared = start.limits.redispatched(start.omega, omega, clip=problem.limits.strict)
        return network.with_generation(shared.generation)
    return network


def _resonance(problem: Problem, network: Network, initial: float | None) -> str | None:
    """Words for a point at a resonance, or beyond one and worse than a feasible start."""
    flow = problem.flow_model
    if network.coupling.min() >= 0 or not flow.lossless:
        return None
    if not (state := flow.solve(network)).stable:
        return None
    if (cause := explain_resonance(network, state.weights)) or initial is None:
        return cause
    crossed = resonance_between(network, flow.solve(problem.network).weights, state.weights)
    if crossed is None or flow.lambda2(network) >= initial:
        return None
    return explain_resonance(network, crossed) if problem.is_feasible(problem.start) else None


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
    used = survey.utilisation(problem.max_loading)
    near = [
        e for e, value in survey.lambda2.items() if value <= 1.001 * lambda2 or used[e] >= 0.999
    ]
    return lambda2, worst, [None, *near]
