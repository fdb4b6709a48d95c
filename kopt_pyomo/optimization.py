"""`optimize`: state the problem, run a method, and check what it returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from tqdm import tqdm

from .errors import InputError, check_count, check_number, warn
from .modeling.problem import Constraints, Problem, ProblemOptions, lists_problem_options
from .network import Network
from .numerics.outages import islanding_note
from .numerics.threads import one_thread
from .results.assessment import assess, assess_plan
from .results.result import Result
from .solvers.cuts.lines import TIME_LIMIT
from .solvers.default import plan_lines, solve_by_default
from .solvers.methods import Method, method_name, run_method
from .solvers.solution import Budget, Iterate, Settings

_UNBOUNDED_AND_SIGNED = (
    "With negative couplings and no bounds on the injections, λ₂ can be driven towards a resonance "
    'and the solver may not converge. Add a Box, or load the grid with negative="abs".'
)


@lists_problem_options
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
    **problem_options: Unpack[ProblemOptions],
) -> Result:
    """Maximise λ₂ inside one constraint set, or a list of them.

    A solve that fails still returns a result: check its `status`.

    flow: "cutset", "exact", or on a grid with machines "ac".
    outages: "all" or a list of branches; the worst λ₂ over these and the intact grid is maximised.
    max_loading: the limit on |δ| of every branch.
    respect_limits: also keep the case's generator limits and branch ratings.
    formulation, hessian, options, tee: IPOPT's "sparse" or "dense" formulation, its "auto",
        "truncated", "full" or "lbfgs" Hessian, its own options, and its log.
    starts, seed: for problems that are not convex, the best of this many IPOPT runs. The first
        starts from the network, the others from seeded random points.
    time_limit: seconds for the whole call. With `NewLines` it is 20 by default, and `options` and
        `tee` go to HiGHS.
    progress: show the iterations on standard error once a solve has run for two seconds.
    """
    budget = Budget(
        None if time_limit is None else check_number("time_limit", time_limit, above=0),
        None if max_iterations is None else check_count("max_iterations", max_iterations),
    )
    problem = Problem.checked(network, constraints, **problem_options)
    name = method_name(method)
    if note := islanding_note(network, problem_options.get("outages"), problem.outages):
        warn(note)
    if (
        network.coupling.min() < 0
        and problem.flow != "ac"
        and not np.isfinite(problem.omega_bounds).all()
    ):
        warn(_UNBOUNDED_AND_SIGNED)
    check_count("starts", starts)
    rng = np.random.default_rng(check_count("seed", seed, at_least=0))
    if problem.new_lines and budget.time_limit is None:
        budget.time_limit = TIME_LIMIT
    with one_thread(), _progress(budget, progress, timed=problem.new_lines is not None):
        if problem.new_lines:
            if (method, formulation, hessian, starts) != ("ipopt", "sparse", "auto", 1):
                raise InputError(
                    "NewLines has a search of its own, and takes no other method, formulation, "
                    "hessian or starts"
                )
            solution = plan_lines(problem, Settings(dict(options or {}), budget, tee))
            result = assess_plan(problem, solution, budget)
        elif method == "ipopt":
            settings = Settings(dict(options or {}), budget, tee)
            result = _best_of(problem, settings, formulation, hessian, starts, rng)
        elif (formulation, hessian, starts, bool(options), tee) != (
            "sparse",
            "auto",
            1,
            False,
            False,
        ):
            raise InputError(
                f"formulation, hessian, starts, options and tee are for ipopt, not {name}"
            )
        else:
            solution, test = run_method(method, problem, budget)
            result = assess(problem, solution, budget, name)
            if result.certificate == "local" and (tested := test()) is not solution:
                result = assess(problem, tested, budget, name)
    if result.usable:
        for message in result.warnings:
            warn(message)
    return result


def _best_of(
    problem: Problem,
    settings: Settings,
    formulation: str,
    hessian: str,
    starts: int,
    rng: np.random.Generator,
) -> Result:
    budget, results = settings.budget, []
    for attempt in range(1 if problem.convex else starts):
        start = problem.random_start(rng) if attempt else None
        with budget.enforced():
            solution = solve_by_default(problem, settings, formulation, hessian, start)
        results.append(assess(problem, solution, budget, "ipopt"))
        if budget.exhausted():
            break
    solved = [result for result in results if result.status == "optimal"]
    best = max(solved, key=lambda result: result.lambda2 or 0.0, default=results[0])
    evaluations = sum(result.evaluations for result in results)
    return replace(
        best, iterations=budget.iterations, evaluations=evaluations, seconds=budget.seconds
    )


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
