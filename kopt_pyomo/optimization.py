"""`optimize`: state the problem, run a method, and check what it returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from . import sizes
from .errors import InputError, check_count, check_number, warn
from .measures.floor import CheckedFloor, Gauge
from .network import Network
from .numerics.clock import Stop
from .numerics.threads import one_thread
from .outages import Outages
from .problem.problem import FEASIBLE, Constraints, Problem
from .problem.region import Point
from .results.assessment import assess, no_worse_than_start, with_bound_of, with_floors
from .results.damping_check import DampingCheck
from .results.fault_check import FaultCheck
from .results.guards import Check
from .results.result import Result
from .solvers.budget import Budget, Iterate, Settings
from .solvers.cross_check import cross_check
from .solvers.lines.methods import TIME_LIMIT
from .solvers.registry import BUILT_IN, Method
from .solvers.routes import route, run
from .status import Status

#: By the topic of their checks.
Guards = dict[str, CheckedFloor]
#: After so many iterations, an AC run is checked for harm.
_TRIAL_ITERATIONS = 120
#: Like IPOPT, these end only at a stationary point. Only a comparison tests their local optima.
_SELF_TESTED = ("barrier", "primal-dual")
_UNBOUNDED_AND_SIGNED = (
    "With negative couplings and no bounds on the injections, λ₂ can be driven towards a resonance "
    'and the solver may not converge. Add a Box, or load the grid with negative="abs".'
)


def optimize(
    network: Network,
    constraints: Constraints,
    *,
    objective: str = "lambda2",
    method: str | Method = "auto",
    formulation: str = "sparse",
    hessian: str = "auto",
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
    progress: bool = False,
    flow: str | None = None,
    outages: Outages = None,
    max_loading: float | None = None,
    respect_limits: bool | None = None,
    check_damping: bool | None = None,
    check_faults: bool | None = None,
) -> Result:
    """Change what the constraint sets allow, to maximise λ₂ or to meet floors at the least cost.

    Args:
        network: the grid to start from.
        constraints: a constraint set such as `Redispatch()`, or a list of sets and of floors
            such as `MinStrength(3)`.
        objective: "lambda2" is maximised. "least-change" meets the floors with the cheapest lines
            or else the least redispatch, and "least-cost" at the least cost of generation.
        method: the name of a built-in method, a function of your own, or a Pyomo solver, as an
            object or as "pyomo:NAME". "auto" is "ipopt", or the faster "primal-dual" where that
            solves a large problem and no option asks for IPOPT.
        formulation: IPOPT's variables: "sparse" has potentials, and "dense" the injections alone.
        hessian: the Hessian that IPOPT gets: "auto", "truncated", "full" or "lbfgs".
        starts: for a problem that is not convex, keep the best of this many IPOPT runs. The first
            starts from the network, and the others from random points.
        seed: the seed of those random points.
        time_limit: the seconds allowed for the whole call. With `NewLines` it is 20 by default.
        max_iterations: the most iterations allowed.
        options: IPOPT's own options. With `NewLines` they are those of HiGHS, which then searches.
        tee: whether to show the solver's log, or the search for lines.
        progress: whether to show the iterations on standard error after two seconds.
        flow: "cutset", "exact" or "ac". The default is "ac" with machines, and else "cutset".
        outages: "all", "generators", or a list of those, of branches, generators and `Outage`.
            The limits then hold after each too, and λ₂ is the worst over them and the intact grid.
        max_loading: the limit on every branch's loading, which is its flow over its coupling. It
            is 0.99 by default, or just above the start's if that is higher and may stay so.
        respect_limits: by default the answer does no harm: it keeps each limit of the case that the
            start keeps, and worsens no other by more than 1%. True also mends those that the start
            breaks. False leaves the limits out, as the paper's sets do by default.
        check_damping: by default, the least damping ratio is found before and after wherever the
            DYR file allows, and an answer that does no harm keeps 3% or else the start's ratio.
            True insists on the data, and False leaves the damping out.
        check_faults: by default, with the AC flow, an answer that does no harm survives each fault
            for 0.1 s, or else for as long as the start does. True insists on that in any flow, and
            False leaves the faults out.

    Returns:
        A `Result`. A solve that fails returns one too, so check its `status`.

    Example:
        >>> import kopt_pyomo as kopt
        >>> result = kopt.optimize(kopt.load("rts96"), kopt.TotalCoupling(alpha=0.2))
        >>> print(f"{result.status}: from {result.lambda2_initial:.3f} to {result.lambda2:.3f}")
        optimal: from 0.687 to 0.816
    """
    budget = Budget(
        None if time_limit is None else check_number("time_limit", time_limit, above=0),
        None if max_iterations is None else check_count("max_iterations", max_iterations),
    )
    problem = Problem.checked(
        network,
        constraints,
        objective=objective,
        flow=flow,
        outages=outages,
        max_loading=max_loading,
        respect_limits=respect_limits,
    )
    checks = {DampingCheck: check_damping, FaultCheck: check_faults}
    for kind, asked in checks.items():
        if not isinstance(asked, bool | np.bool_ | None):
            raise InputError(f"check_{kind.topic} must be True, False or None, got {asked!r}")
    settings = Settings(budget, dict(options or {}), tee, formulation, hessian)
    effort: dict[str, Any] = {"starts": starts, "seed": seed, "progress": progress}
    return solve(problem, method, settings, checks=checks, **effort)


def solve(
    problem: Problem,
    method: str | Method,
    settings: Settings,
    *,
    starts: int = 1,
    seed: int = 0,
    progress: bool = False,
    checks: Mapping[Any, bool | None] | None = None,
) -> Result:
    """`optimize`, for a problem that is already checked. `checks` has the option of each kind."""
    budget = settings.budget
    if method == "auto":
        shortcut = starts == 1 and not settings.asks_for_ipopt
        method, settings = "ipopt", replace(settings, shortcut=shortcut)
    route(problem, method, settings, check_count("starts", starts))
    rng = np.random.default_rng(check_count("seed", seed, at_least=0))
    signed = problem.network.coupling.min() < 0 and problem.flow_model.lossless
    if signed and not np.isfinite(problem.omega_bounds).all():
        warn(_UNBOUNDED_AND_SIGNED)
    with one_thread():
        result = _Solve(method, settings, starts, rng, progress).guarded(problem, checks or {})
    result = replace(result, iterations=budget.iterations, seconds=budget.seconds)
    if result.usable:
        for message in result.warnings:
            warn(message)
    return result


class _Solve:
    """The runs of one call. Floors and guards join only once an answer without them breaks one."""

    def __init__(
        self,
        method: str | Method,
        settings: Settings,
        starts: int,
        rng: np.random.Generator,
        progress: bool,
    ) -> None:
        self._method, self._settings, self._budget = method, settings, settings.budget
        self._starts, self._rng, self._progress = starts, rng, progress
        self._has_limit, self._evaluations = settings.budget.time_limit is not None, 0

    def guarded(self, problem: Problem, asked: Mapping[type[Check], bool | None]) -> Result:
        start, result = Gauge(problem.network), None
        checks, unchecked = list[Check](), dict[str, str]()
        try:
            for kind in (DampingCheck, FaultCheck):
                wish = asked.get(kind, False)
                try:
                    with self._checking():
                        checks += filter(
                            None,
                            [kind.at_start(problem, start, wish if wish is None else bool(wish))],
                        )
                except InputError as error:
                    if wish:
                        raise
                    unchecked[kind.topic] = str(error)
            guards = {check.topic: check.guard for check in checks if check.guard}
            result = self._trial(problem, guards) or self._best(problem)
            while broken := self._broken(result, guards):
                result = self._without_harm(result, broken)
            with self._checking():
                checks = [check.ending_at(result.gauge) for check in checks]
        except Stop as stop:
            # An answer that could not be checked is no answer.
            result = result or self._once(replace(problem, floors=()), None)
            ended = {"status": stop.status.value, "message": stop.message, "certificate": None}
            result = replace(result, feasible=False, **ended)  # type: ignore[arg-type]
        with suppress(Stop), self._checking():
            result = replace(result, at_start=tuple(map(start, result.problem.floors)))
        counts = {"evaluations": self._evaluations, "unchecked": unchecked}
        return replace(result, checks=tuple(checks), **counts)  # type: ignore[arg-type]

    def _trial(self, problem: Problem, guards: Guards) -> Result | None:
        """A short AC run. If it is already doing harm when it is stopped, its end is of no use."""
        budget, is_simple = self._budget, self._starts == 1 and self._method == "ipopt"
        is_simple &= not (problem.floors or problem.builds_lines or problem.flow_model.lossless)
        # Only a small grid gets the costly Hessian that makes a long run slow.
        is_simple &= problem.network.n_buses <= sizes.ALL_AC_LIMITS_BUSES
        if not (guards and is_simple) or budget.max_iterations is not None:
            return None
        budget.max_iterations = _TRIAL_ITERATIONS
        try:
            result = self._once(problem, None)
        finally:
            budget.max_iterations = None
        if result.status == Status.OPTIMAL or budget.iterations < _TRIAL_ITERATIONS:
            return result
        broken = self._broken(result, guards, anyway=result.feasible)
        return self._without_harm(result, broken) if broken else None

    def _broken(self, result: Result, guards: Guards, *, anyway: bool = False) -> Guards:
        problem = result.problem
        with self._checking():
            return {
                topic: each
                for topic, each in guards.items()
                if (anyway or result.usable)
                and each not in problem.floors
                and result.gauge.since(problem.network, each).lack > FEASIBLE
            }

    def _without_harm(self, result: Result, guards: Guards) -> Result:
        problem, asked, self._method = result.problem, self._method, "ipopt"
        # From a start that keeps everything, each step can keep it too, which is the surer way.
        is_safe = all(each.is_guard for each in problem.floors)
        is_safe = is_safe and replace(problem, floors=()).is_feasible(problem.start)
        guarded = replace(problem, floors=(*problem.floors, *guards.values()))
        found = self._best(guarded, result, once=True, from_free=not is_safe)
        harmed = " and ".join(guards)
        if found.status == Status.INFEASIBLE:
            options = " and ".join(f"check_{topic}=False" for topic in guards)
            advice = f"That floor guards the {harmed} against harm; with {options} there is none"
            found = replace(found, message=f"{found.message}. {advice}")
        if asked == "ipopt":
            return found
        cause = f"the answer of {result.method} harms the {harmed}, so IPOPT took over"
        return replace(found, handed_over=True, message=f"{cause}: {found.message}")

    def _best(
        self,
        problem: Problem,
        free: Result | None = None,
        *,
        once: bool = False,
        from_free: bool = True,
    ) -> Result:
        """The best of the starts. `free` is the answer without some floors, if it is known.

        With `once`, a search `from_free` that finds a point is not repeated from the start.
        """
        if free is None and problem.floors and self._method == "ipopt" and not problem.builds_lines:
            with self._budget.narrowed(0.5):
                free = self._once(replace(problem, floors=()), None)
            if free.status in (Status.OPTIMAL, Status.INFEASIBLE):
                kept = with_floors(free, problem, self._budget, (0.0,) * len(problem.floors))
                if kept.status != Status.FAILED and (self._starts == 1 or problem.convex):
                    return kept
        starts: list[Point | None] = [None]
        if free is not None and problem.has_local_floors and not problem.builds_lines:
            # There are several local optima, so the search starts from both sides.
            starts = [problem.start]
            if (
                from_free
                and free.status == Status.OPTIMAL
                and not _is_same(free.point, problem.start)
            ):
                starts.append(free.point)
        results = [self._once(problem, starts.pop())]
        if once and results[0].feasible and results[0].status != Status.FAILED:
            starts = []
        if not problem.convex:
            starts += [problem.random_start(self._rng) for _ in range(1, self._starts)]
        results += [self._once(problem, each) for each in starts if not self._budget.exhausted()]
        return with_bound_of(free, max(results, key=_merit))

    def _once(self, problem: Problem, start: Point | None) -> Result:
        budget, method = self._budget, self._method
        if problem.builds_lines and not self._has_limit:
            budget.time_limit = budget.seconds + TIME_LIMIT
        with _progress(budget, self._progress, timed=problem.builds_lines):
            name = route(problem, method, self._settings, self._starts)
            outcome = run(problem, method, name, self._settings, start)
        self._evaluations += outcome.evaluations
        result = assess(problem, outcome, budget)
        if method == "ipopt":
            return no_worse_than_start(result, outcome, budget)
        # Our own methods call a problem infeasible only with a proof.
        doubted = result.status == Status.INFEASIBLE and method not in tuple(BUILT_IN)
        if not (doubted or result.certificate == "local"):
            return result
        if method in _SELF_TESTED and not (problem.convex or self._settings.defer_check):
            return result
        if self._settings.defer_check:
            self._settings.defer_check(outcome)
            return result
        with budget.paused():
            tested = cross_check(problem, outcome, budget.time_limit)
        # A second pause, since `assess` reads the clock, which is set back only as a pause ends.
        with budget.paused():
            return assess(problem, tested, budget)

    def _checking(self) -> AbstractContextManager[None]:
        """The checks keep the user's time limit, but not the one that a search for lines has."""
        return (self._budget if self._has_limit else Budget()).enforced(grace=True)


def _merit(result: Result) -> tuple[bool, bool, float]:
    """An optimum comes first, then a feasible point, and then the one nearest to the floors."""
    if not result.feasible:
        lack = max((each.lack for each in result.verdicts), default=0.0)
        return False, False, -lack
    value = result.objective_value or 0.0
    return result.status == Status.OPTIMAL, True, value if result.problem.aim is None else -value


def _is_same(one: Point, other: Point) -> bool:
    pairs = (one.omega, other.omega), (one.coupling, other.coupling), (one.voltage, other.voltage)
    return all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs)  # type: ignore[arg-type]


@contextmanager
def _progress(budget: Budget, shown: bool, *, timed: bool) -> Iterator[None]:
    """A count of the iterations or, if `timed`, a bar up to the time limit."""
    layout = (
        "{percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        if timed
        else "iteration {n}, {elapsed}{postfix}"
    )
    total = budget.time_limit if timed else None
    with tqdm(
        total=total, disable=not shown, delay=2, mininterval=0.5, leave=False, bar_format=layout
    ) as bar:

        def show(iterate: Iterate) -> None:
            words = "" if np.isnan(iterate.lambda2) else f"lambda2 = {iterate.lambda2:.7g}"
            if budget.bound:
                words = "lambda2 = {:.7g}, at most {:.7g}".format(*budget.bound())
            bar.set_postfix_str(words, refresh=False)
            bar.update((min(iterate.seconds, total) if total else iterate.iteration) - bar.n)

        budget.on_iterate = show if shown else None
        yield
