"""`compare`: several methods on one problem or on many, all judged by the same check."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from pyomo.common.config import ConfigDict

from ..blocks.stability import FORMULATIONS
from ..blocks.swing.greybox import HESSIANS
from ..errors import InputError, KoptError, check_choice, check_count, check_number
from ..network import Network, check_network
from ..numerics.flow_models import MODELS
from ..outages import Outages, reusable
from ..problem.problem import Constraints, Problem, read_constraints
from ..solvers.outside import available_solver, solver_name
from ..solvers.registry import BUILT_IN, Method, method_name
from ..status import Status
from .comparison import Comparison
from .environment import environment
from .parallel import Attempt, map_points
from .runs import Run, Runner, warm_up
from .workers import Workers

_DEFAULT = (
    *("ipopt", "ipopt/truncated", "ipopt/full", "ipopt/lbfgs"),
    *("ipopt/dense/truncated", "ipopt/dense/full", *BUILT_IN),
)
_TYPES = {
    **dict.fromkeys(("lambda2", "gap", "violation"), "float"),
    **dict.fromkeys(("iterations", "evaluations"), "Int64"),
    **dict.fromkeys(("seconds", "cpu_seconds", "seconds_spread"), "float"),
}
_COLUMNS = ("status", *_TYPES, "ran", "message")

Methods = Iterable[str | Method] | Mapping[str, str | Method] | None
#: Each case's problem, or else the row that every method gets in place of a run.
Cases = Mapping[str, Problem | Run]


def compare(
    network: Network | Mapping[str, Network],
    constraints: Constraints | Callable[[Network], Constraints],
    methods: Methods = None,
    *,
    repeats: int = 1,
    time_limit: float = 60.0,
    max_iterations: int | None = None,
    jobs: int = 1,
    progress: bool = False,
    flow: str | None = None,
    outages: Outages = None,
    max_loading: float | None = None,
    respect_limits: bool | None = None,
) -> Comparison:
    """Solve a problem by several methods, on one grid or many, and judge all by the same check.

    A method that fails, hangs or does not take the problem still gets its row, and so does each
    method on a case that the constraints do not fit.

    Args:
        network: the grid to start from, or several of them by name.
        constraints: a constraint set, a list of them, or a function that gives those for a network.
        methods: names, functions and Pyomo solvers, or a mapping from labels to them; by default,
            every built-in one. IPOPT's formulation and Hessian follow slashes, as in
            "ipopt/dense/full", and a Pyomo solver's name follows "pyomo:".
        repeats: how often each method runs. Its row has the median time and the worst answer.
        time_limit: the seconds allowed for each run. It is made in another process, which is
            killed if it overruns by a quarter, or by two seconds if that is more.
        max_iterations: the most iterations allowed for each method.
        jobs: how many methods run at once. More than one disturbs the timings.
        progress: whether to show a bar on standard error after two seconds.
        flow: the flow model, as in `optimize`.
        outages: the outages that count, as in `optimize`.
        max_loading: the limit on every branch's loading, as in `optimize`.
        respect_limits: which of the case's limits to keep, as in `optimize`.

    Returns:
        A `Comparison`.

    Example:
        >>> import kopt_pyomo as kopt
        >>> comparison = kopt.compare(kopt.load("rts96"), kopt.Box(0.1), ["ipopt", "primal-dual"])
        >>> comparison.table["status"].to_dict()
        {'ipopt': 'optimal', 'primal-dual': 'optimal'}
    """
    # What is wrong for any case is refused at once.
    if flow is not None:
        check_choice("flow", flow, MODELS)
    if max_loading is not None:
        check_number("max_loading", max_loading, above=0, below=1)
    state = partial(
        Problem.checked,
        flow=flow,
        outages=reusable(outages),
        max_loading=max_loading,
        respect_limits=respect_limits,
    )
    is_function = callable(constraints) and not isinstance(constraints, type)
    sets_of: Any = constraints if is_function else lambda _: constraints
    cases: Problem | Cases
    if isinstance(network, Mapping):
        cases = {name: _case(each, sets_of, state) for name, each in _named(network).items()}
    else:
        check_network(network)
        cases = state(network, sets_of(network))
    return run_methods(cases, methods, repeats, time_limit, max_iterations, jobs, progress=progress)


def run_methods(
    given: Problem | Cases,
    methods: Methods,
    repeats: int,
    time_limit: float,
    max_iterations: int | None,
    jobs: int,
    *,
    progress: bool = False,
    on_row: Callable[[pd.DataFrame, Any], None] | None = None,
) -> Comparison:
    """`compare`, for checked problems. `on_row` gets the table so far and its newest row's key."""
    entries = _entries(_DEFAULT if methods is None else methods)
    time_limit = check_number("time_limit", time_limit, above=0)
    if max_iterations is not None:
        check_count("max_iterations", max_iterations)
    repeats, jobs = check_count("repeats", repeats), check_count("jobs", jobs)
    chosen = [entry["method"] for entry in entries.values()]
    about, names = environment(chosen, jobs), {each for each in chosen if isinstance(each, str)}
    is_single = isinstance(given, Problem)
    cases = {"": given} if isinstance(given, Problem) else given
    problems = {name: case for name, case in cases.items() if isinstance(case, Problem)}
    keys, runs = list(product(cases, entries)), dict[tuple[str, str], Run]()

    def table() -> pd.DataFrame:
        done = [key for key in keys if key in runs]
        index = pd.MultiIndex.from_tuples(done, names=["case", "method"])
        found = pd.DataFrame([runs[key].row for key in done], index, _COLUMNS).astype(_TYPES)
        found = found.droplevel("case") if is_single else found
        for problem in problems.values():
            problem.network.marked(found)
        return found

    def run(key: tuple[str, str]) -> Run:
        case = cases[key[0]]
        return runner(case, entries[key[1]]) if isinstance(case, Problem) else case

    def note(key: tuple[str, str], outcome: Attempt[Run]) -> None:
        runs[key] = outcome.value or Run.without_result(Status.FAILED, outcome.error)
        if on_row:
            on_row(table(), key[1] if is_single else key)

    # The processes are ended first, which frees the threads that wait on them.
    with ThreadPoolExecutor(jobs) as threads, Workers(partial(warm_up, names)) as workers:
        runner = Runner(workers, time_limit, max_iterations, repeats)
        map_points(run, keys, executor=threads, progress=progress, on_end=note)
    histories: dict[str, Any] = {name: {} for name in cases}
    for name, label in keys:
        if (history := runs[name, label].history) is not None:
            histories[name][label] = history
    if is_single:
        return Comparison(problems[""], table(), histories[""], about, repeats)
    return Comparison(problems, table(), histories, about, repeats)


def _named(networks: Mapping[Any, Any]) -> dict[str, Network]:
    named = {str(name): network for name, network in networks.items()}
    if not named or len(named) < len(networks):
        raise InputError(
            f"expected at least one case, each with its own name; got {list(networks)}"
        )
    for name, network in named.items():
        if not isinstance(network, Network):
            kind = type(network).__name__
            raise InputError(f"the case {name!r} must be a Network from kopt.load, got {kind}")
    return named


def _case(
    network: Network, sets_of: Callable[[Network], Any], state: Callable[..., Problem]
) -> Problem | Run:
    try:
        sets = sets_of(network)
    except KoptError as error:
        return Run.without_result(Status.UNSUITABLE, str(error))
    read_constraints(sets)
    try:
        return state(network, sets)
    except KoptError as error:
        return Run.without_result(Status.UNSUITABLE, str(error))


def _entries(methods: Any) -> dict[str, dict[str, Any]]:
    """Each label, with the arguments of `optimize` that choose its method."""
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    elif isinstance(methods, Iterable) and not isinstance(methods, str):
        pairs = [(m if isinstance(m, str) else method_name(m), m) for m in methods]
    else:
        pairs = []
    if not pairs:
        raise InputError(f"methods must be a list or a mapping of at least one, got {methods!r}")
    label, count = Counter(label for label, _ in pairs).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} methods are called {label!r}; a mapping gives each a label")
    return {label: _choice(method) for label, method in pairs}


def _choice(method: str | Method) -> dict[str, Any]:
    if solver_name(method):
        if isinstance(config := getattr(available_solver(method), "config", None), ConfigDict):
            # Pyomo fills in a solver's defaults on first use, and cannot pickle it before that.
            config.value()
        return {"method": method}
    name, *modes = method.split("/") if isinstance(method, str) else [method]
    chosen = {"method": name}
    if method_name(name) != "ipopt" and modes:
        raise InputError(f"only ipopt has a formulation and a Hessian to choose, not {method}")
    for mode in modes:
        check_choice("ipopt mode", mode, [*FORMULATIONS, *HESSIANS])
        if (key := "formulation" if mode in FORMULATIONS else "hessian") in chosen:
            raise InputError(f"{method} sets the {key} twice")
        chosen[key] = mode
    return chosen
