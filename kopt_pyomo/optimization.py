"""`optimize`: state the problem, run a method, and check what it returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from .errors import check_count, check_number, warn
from .network import Network
from .numerics.outages import Outages
from .numerics.threads import one_thread
from .problem.problem import Constraints, Problem
from .problem.region import Point
from .results.assessment import assess, no_worse_than_start, with_damping
from .results.damping_check import DampingCheck
from .results.result import Result
from .solvers.budget import Budget, Iterate, Settings
from .solvers.cross_check import cross_check
from .solvers.lines.methods import TIME_LIMIT
from .solvers.registry import Method
from .solvers.routes import route, run
from .status import Status

_UNBOUNDED_AND_SIGNED = (
    "With negative couplings and no bounds on the injections, λ₂ can be driven towards a resonance "
    'and the solver may not converge. Add a Box, or load the grid with negative="abs".'
)


def optimize(
    network: Network,
    constraints: Constraints,
    *,
    method: str | Method = "ipopt",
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
    check_damping: bool = False,
) -> Result:
    """Maximise λ₂ by changing what the constraint sets allow.

    Args:
        network: the grid to start from.
        constraints: a constraint set such as `Redispatch()`, or a list of them.
        method: the name of a built-in method, or a function of your own.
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
        outages: "all" or a list of branches. The worst λ₂ over these and the intact grid is then
            maximised.
        max_loading: the limit on every branch's loading, which is its flow over its coupling. It
            is 0.99 by default, or just above the start's if that is higher and may stay so.
        respect_limits: by default the answer does no harm: it keeps each limit of the case that the
            start keeps, and worsens no other by more than 1%. True also mends those that the start
            breaks. False leaves the limits out, as the paper's sets do by default.
        check_damping: whether to find the least damping ratio of the detailed model before and
            after, and to warn if it falls. It needs what `damping_ratios` does, and its time is not
            counted. `MinDamping` implies it.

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
        flow=flow,
        outages=outages,
        max_loading=max_loading,
        respect_limits=respect_limits,
    )
    settings = Settings(budget, dict(options or {}), tee, formulation, hessian)
    effort: dict[str, Any] = {"starts": starts, "seed": seed, "progress": progress}
    return solve(problem, method, settings, check_damping=check_damping, **effort)


def solve(
    problem: Problem,
    method: str | Method,
    settings: Settings,
    *,
    starts: int = 1,
    seed: int = 0,
    progress: bool = False,
    check_damping: bool = False,
) -> Result:
    """`optimize`, for a problem that is already checked."""
    budget, name = settings.budget, route(problem, method, settings, check_count("starts", starts))
    rng = np.random.default_rng(check_count("seed", seed, at_least=0))
    signed = problem.network.coupling.min() < 0 and problem.flow_model.lossless
    if signed and not np.isfinite(problem.omega_bounds).all():
        warn(_UNBOUNDED_AND_SIGNED)
    if problem.builds_lines and budget.time_limit is None:
        budget.time_limit = TIME_LIMIT
    floors, check = problem.region.damping_floors, None
    if check_damping or floors:
        with budget.paused():
            check = DampingCheck.at_start(problem.network, floors)
    with one_thread(), _progress(budget, progress, timed=problem.builds_lines):
        results = [_solve_once(problem, method, name, settings, None)]
        while len(results) < starts and not (problem.convex or budget.exhausted()):
            results.append(_solve_once(problem, method, name, settings, problem.random_start(rng)))
    solved = [result for result in results if result.status == Status.OPTIMAL]
    result = replace(
        max(solved, key=lambda each: each.lambda2 or 0.0, default=results[0]),
        iterations=budget.iterations,
        evaluations=sum(each.evaluations for each in results),
        seconds=budget.seconds,
    )
    if check is not None:
        result = with_damping(result, check)
    if result.usable:
        for message in result.warnings:
            warn(message)
    return result


def _solve_once(
    problem: Problem, method: str | Method, name: str, settings: Settings, start: Point | None
) -> Result:
    outcome, budget = run(problem, method, name, settings, start), settings.budget
    result = assess(problem, outcome, budget)
    # IPOPT can test another method's claim where no proof has settled it.
    testable = method != "ipopt" and (problem.convex or not outcome.converged)
    if testable and result.certificate == "local":
        tested = cross_check(problem, outcome, budget)
        return result if tested is outcome else assess(problem, tested, budget)
    return no_worse_than_start(result, outcome, budget) if method == "ipopt" else result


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
            words = f"lambda2 = {iterate.lambda2:.7g}"
            if budget.bound:
                words = "lambda2 = {:.7g}, at most {:.7g}".format(*budget.bound())
            bar.set_postfix_str(words, refresh=False)
            bar.update((min(iterate.seconds, total) if total else iterate.iteration) - bar.n)

        budget.on_iterate = show if shown else None
        yield
