"""What the studies share: their settings, their test systems and their page."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from string import ascii_lowercase
from typing import Any

import loky
import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

import kopt_pyomo as kopt

BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
LAMBDA2 = r"$\lambda_2$"


@dataclass(frozen=True)
class Settings:
    """`executor` is any `concurrent.futures` executor; without one, `jobs` processes are used."""

    quick: bool = False
    jobs: int = 1
    executor: Executor | None = None

    @property
    def seeds(self) -> range:
        return range(6 if self.quick else 100)

    @property
    def workers(self) -> dict[str, Any]:
        return {"jobs": self.jobs, "executor": self.executor, "progress": True}


@dataclass(frozen=True)
class Study:
    figure: Figure
    #: The data behind the figure, by file name.
    tables: dict[str, pd.DataFrame]
    #: The numbers to set beside the paper's claims.
    findings: dict[str, float]


def stressed_rts96() -> kopt.Network:
    return kopt.load("rts96").stressed(0.9)


def random_network(seed: int) -> kopt.Network:
    """A connected Erdős–Rényi graph of 50 nodes with p = 0.1, K = 1 and normal injections."""
    rng = np.random.default_rng(seed)
    graph = nx.empty_graph(2)
    while not nx.is_connected(graph):
        graph = nx.gnp_random_graph(50, 0.1, seed=int(rng.integers(2**31)))
    omega = rng.normal(size=50)
    return kopt.Network.from_networkx(graph, omega - omega.mean()).stressed(0.8)


def graph_of(network: kopt.Network) -> nx.Graph:
    """The graph on node positions 0, 1, ..., without weights."""
    graph = nx.empty_graph(network.n_nodes)
    graph.add_edges_from(zip(network.tail.tolist(), network.head.tolist(), strict=True))
    return graph


def solved(result: kopt.Result) -> kopt.Result:
    if result.status != "optimal":
        raise kopt.KoptError(f"{result.method} found no optimum: {result.message}")
    return result


def known(value: float | None) -> float:
    """A figure that the study cannot do without."""
    if value is None:
        raise kopt.KoptError("a network of this study has no steady state, or does not settle")
    return value


def quietly(study: Callable[[Any], Any], argument: Any) -> Any:
    """Hold back the warning that the cut-set and the exact flow differ, which the figures show."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kopt.KoptWarning)
        return study(argument)


def attempt(sample: Callable[[int], Any], seed: int) -> tuple[Any, str | None]:
    """The sample, or why there is none."""
    try:
        return quietly(sample, seed), None
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"


def each_seed(sample: Callable[[int], Any], settings: Settings) -> tuple[list[Any], pd.DataFrame]:
    """The samples that succeed, and a table of the seeds that fail."""
    with ExitStack() as stack:
        pool = settings.executor
        if pool is None and settings.jobs > 1:
            pool = stack.enter_context(loky.ProcessPoolExecutor(settings.jobs))
        running = (pool.map if pool else map)(partial(attempt, sample), settings.seeds)
        attempts = list(tqdm(running, total=len(settings.seeds), delay=2, leave=False))
    failed = [(seed, error) for seed, (_, error) in enumerate(attempts) if error]
    for seed, error in failed:
        print(f"Sample {seed} is left out: {error}", file=sys.stderr)
    if len(failed) == len(attempts):
        raise kopt.KoptError("every sample failed")
    values = [value for value, error in attempts if not error]
    return values, pd.DataFrame(failed, columns=["seed", "error"])


def waypoints(result: kopt.Result) -> pd.DataFrame:
    """The exact and the no-load λ₂ at a few iterations of a run with one constraint set.

    A history holds no iterates, so the run is repeated and stopped at each.
    """
    problem, last = result.problem, result.iterations
    reports = {0: kopt.analyze(problem.network), last: result.report}
    for stop in {1, 2, 3, 4, 5, 10, 20, 50, 100, 200, 500} & set(range(last)):
        options: dict[str, Any] = {"method": result.method, "max_iterations": stop}
        reports[stop] = kopt.optimize(problem.network, problem.constraints, **options).report
    rows = [
        (stop, each.lambda2_exact, each.lambda2_graph) for stop, each in sorted(reports.items())
    ]
    return pd.DataFrame(rows, columns=["iteration", "lambda2_exact", "lambda2_graph"])


def page(mosaic: str, heights: Sequence[float] = (3.6,)) -> tuple[Figure, list[Axes]]:
    """A figure with lettered panels, laid out as in `subplot_mosaic`: "ab;cd"."""
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    named = figure.subplot_mosaic(mosaic, height_ratios=heights)
    panels = [named[letter] for letter in ascii_lowercase[: len(named)]]
    for letter, ax in zip(ascii_lowercase, panels, strict=False):
        ax.set_title(f"({letter})", loc="left", fontweight="bold")
        ax.spines[["top", "right"]].set_visible(False)
    return figure, panels


def legend(ax: Axes, **placement: Any) -> None:
    ax.legend(frameon=False, fontsize="small", **placement)
