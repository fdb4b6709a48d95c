"""Recompute every figure of a result from the point that a method returned."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, NoSteadyStateError
from ..measures.floor import Gauge, Verdict
from ..network import Network
from ..numerics.clock import Clock, Stop
from ..numerics.resonance import MARGINS, explain_resonance, resonance_between, resonating_branches
from ..numerics.spectrum import Spectrum
from ..outages import State
from ..problem.problem import FEASIBLE, Problem
from ..problem.region import Point
from ..problem.violations import violations
from ..solvers.budget import Budget
from ..solvers.outcome import Outcome
from ..status import Status
from ..verification.bounds import upper_bound
from ..verification.gap import GLOBAL_GAP, is_global
from .report import examine
from .result import Result

#: The seconds that the check of a plan of lines may take on top of the usual grace.
_PLAN_GRACE = 1.5
#: Two runs of the eigensolver at one point differ by less than this share.
_SAME = 1e-12


def assess(problem: Problem, outcome: Outcome[Point], budget: Budget) -> Result:
    """Judge a method's point by the same check, whichever method found it."""
    if problem.builds_lines:
        result = _assess_plan(problem, outcome, budget)
    else:
        result = _assess_in_time(problem, outcome, budget, budget)
    return with_floors(result, problem, budget, outcome.prices)


def with_floors(
    result: Result, problem: Problem, clock: Clock, prices: tuple[float, ...]
) -> Result:
    """The result as one of `problem`, whose floors are judged afresh at its network."""
    result, verdicts = replace(result, problem=problem), list[Verdict]()
    try:
        with clock.enforced(grace=True):
            verdicts = [result.gauge.since(problem.network, floor) for floor in problem.floors]
        status, faults = Status.FAILED, [each.fault(FEASIBLE) for each in verdicts]
    except Stop as stop:
        status, faults = stop.status, [stop.message]
    result = replace(result, verdicts=tuple(verdicts), prices=prices)
    if not (fault := next(filter(None, faults), None)):
        return result
    violation = max([result.violation, *(each.lack * each.floor.scale for each in verdicts)])
    result = replace(result, feasible=False, certificate=None, prices=())
    result = replace(
        result, violation=violation if violation < np.inf else max(result.violation, 1.0)
    )
    if result.status != Status.OPTIMAL:
        return result
    return replace(result, status=status.value, message=fault)


def with_bound_of(free: Result | None, result: Result) -> Result:
    """A bound on the problem without some of its floors holds with them too."""
    if free is None or result.gap is not None or not result.feasible:
        return result
    # That no change is less than none says nothing.
    return _certified(
        replace(result, upper_bound=free.upper_bound, lower_bound=free.lower_bound or None)
    )


def _certified(result: Result) -> Result:
    """With its certificate. The point may lie a rounding error beyond what a bound covers."""
    value, above, below = result.objective_value, result.upper_bound, result.lower_bound
    if value is not None and result.feasible:
        above, below = above and max(above, value), below and min(below, value)
        result = replace(result, upper_bound=above, lower_bound=below)
    if result.status != Status.OPTIMAL or value is None:
        return result
    proven = is_global(value, above) or (
        below is not None and value - below <= GLOBAL_GAP * abs(value)
    )
    return replace(result, certificate="global" if proven else "local")


def no_worse_than_start(result: Result, outcome: Outcome[Point], budget: Budget) -> Result:
    """The start in place of a point that is worse, if the start keeps every constraint."""
    initial = result.lambda2_initial
    lost = initial - result.lambda2 if result.feasible and initial and result.lambda2 else np.inf
    if initial is None or lost <= 0 or result.problem.aim is not None:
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
            start = replace(outcome, status=status, message=message, point=problem.start, prices=())
            found = assess(result.problem, start, budget)
            return replace(found, lambda2_initial=found.lambda2 or initial)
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
        unknown: dict[str, Any] = dict.fromkeys(
            ("lambda2", "lambda2_initial", "certificate", "objective_value")
        )
        if problem.builds_lines and problem.aim is None:
            unknown["upper_bound"] = outcome.bound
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
    network = replace(problem.network, omega=found.omega, limits=limits, ac=ac)
    network = replace(network, stored_generators=found.stored_generators).with_branches(lines)
    report, initial = examine(network, problem.flow_model), None
    try:
        with budget.enforced(grace=True):
            initial = _initial(problem, Spectrum(problem.network))
    except Stop:
        note = "There was no time to screen the outages of the start, so its λ₂ is missing."
        report = replace(report, warnings=(*report.warnings, note))
    if isinstance(worst := result.worst_outage, int) and worst >= first:
        worst = first + int(np.searchsorted(built, worst - first))
    return replace(
        result,
        problem=problem,
        report=report,
        lambda2_initial=initial,
        worst_outage=worst,
        seconds=budget.seconds,
        built=lines,
        gauge=Gauge(network),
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
    bound = None if problem.is_plain and not problem.builds_lines else outcome.bound
    if status == Status.INFEASIBLE:
        lambda2 = bound = None
    elif problem.provable and lambda2 is not None:
        no_load, hints = report.lambda2_graph, outcome.multipliers
        bound = upper_bound(problem, network, lambda2, no_load, critical, hints)
    aim = problem.aim
    result = Result(
        problem=problem,
        method=outcome.method,
        handed_over=outcome.handed_over,
        status=status.value,
        message=message,
        lambda2=lambda2,
        lambda2_initial=initial,
        objective_value=lambda2
        if aim is None or lambda2 is None
        else aim.value(problem, network, network.omega),
        upper_bound=None if aim else bound,
        lower_bound=bound if aim else None,
        certificate=None,
        gauge=Gauge(network),
        violation=violation,
        worst_outage=worst,
        iterations=budget.iterations,
        evaluations=outcome.evaluations,
        seconds=budget.seconds,
        report=report,
        feasible=relative <= FEASIBLE and lambda2 is not None,
        _history=tuple(budget.history),
    )
    return _certified(result)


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
        broken = violations(problem, point)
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
        violations(problem, problem.start),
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
    if problem.needs_outputs:
        table = replace(network.stored_generators, power=grid.outputs_at(point.omega))
        network = replace(network, stored_generators=table)
    return network.with_generation(problem.generation(omega))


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
) -> tuple[float | None, State, list[State]]:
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
