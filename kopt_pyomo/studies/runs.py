"""One row of a comparison: a method's timed runs on a problem, and the test of its claim."""

from __future__ import annotations

import os
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pickle import PicklingError
from statistics import median
from typing import Any

import pandas as pd

from ..errors import KoptError
from ..network import Network
from ..numerics.threads import one_thread
from ..optimization import optimize, solve
from ..problem.constraints import Box
from ..problem.problem import Problem
from ..problem.region import Point
from ..results.assessment import assess
from ..solvers.budget import Budget, Settings
from ..solvers.cross_check import cross_check, unconfirmed
from ..solvers.outcome import Outcome
from ..solvers.outside import solver_name
from ..status import Status
from .parallel import attempt
from .rows import warnings_held
from .workers import Workers

_FIGURES = ("status", "lambda2", "gap", "violation", "iterations", "evaluations", "seconds")
#: Repeats agree if their λ₂ differ by less than this share.
_SAME = 1e-6


@dataclass(frozen=True)
class Run:
    row: dict[str, Any]
    history: pd.DataFrame | None = None
    #: What the method claims without a proof, until that has been tested.
    claim: Outcome[Point] | None = None

    @classmethod
    def without_result(cls, status: Status, message: str | None, **figures: float) -> Run:
        return cls({"status": status.value, "message": message, **figures})


@dataclass(frozen=True)
class Runner:
    """Runs methods in worker processes. An `entry` has the arguments that choose a method."""

    workers: Workers
    time_limit: float
    max_iterations: int | None
    repeats: int

    @property
    def deadline(self) -> float:
        return self.time_limit + max(2.0, self.time_limit / 4)

    def __call__(self, problem: Problem, entry: dict[str, Any]) -> Run:
        bare = replace(problem.network, source=None)
        problem = replace(problem, network=bare, limits=replace(problem.limits, start=bare))
        runs, verdicts = list[Run](), dict[tuple[str, float], dict[str, Any]]()
        for _ in range(self.repeats):
            run = self._once(problem, entry)
            if run.row["status"] == Status.UNSUITABLE:
                return run
            if run.claim is not None:
                # Most methods repeat themselves to the last digit, and one test then serves all.
                if (key := (run.row["status"], run.row["lambda2"])) not in verdicts:
                    verdicts[key] = self._test(problem, run.claim)
                run = Run(run.row | verdicts[key], run.history)
            runs.append(run)
        return summary(runs)

    def _once(self, problem: Problem, entry: dict[str, Any]) -> Run:
        task = partial(timed_run, problem, self.time_limit, self.max_iterations)
        try:
            done = self.workers.call(attempt, task, entry, timeout=self.deadline)
        except TimeoutError:
            message = f"killed, as it ran on past its limit of {self.time_limit:g} s"
            return Run.without_result(Status.TIME_LIMIT, message, seconds=self.deadline)
        except PicklingError:
            message = "it cannot be pickled for its process; a solver object must be a fresh one"
            return Run.without_result(Status.FAILED, message)
        except KoptError as error:
            return Run.without_result(Status.FAILED, str(error))
        status = Status.UNSUITABLE if done.refused else Status.FAILED
        return done.value or Run.without_result(status, done.error)

    def _test(self, problem: Problem, claim: Outcome[Point]) -> dict[str, Any]:
        """A call of its own, so that the test uses none of the method's time."""
        try:
            return self.workers.call(
                _verdict, problem, claim, self.time_limit, timeout=self.deadline
            )
        except Exception as error:
            cause = "did not end" if isinstance(error, TimeoutError) else f"broke down: {error}"
            return {"status": Status.FAILED.value, "message": unconfirmed(claim, cause).message}


def summary(runs: list[Run]) -> Run:
    """The worst of the repeats, with the times of all: one that is no optimum, or the lowest λ₂."""

    def merit(run: Run) -> tuple[bool, float]:
        return run.row["status"] == Status.OPTIMAL, run.row.get("lambda2") or 0.0

    worst, best = min(runs, key=merit), max(runs, key=merit)
    row, notes = dict(worst.row), [worst.row["message"]]
    for name in ("cpu_seconds", "seconds"):
        times = [run.row[name] for run in runs if name in run.row]
        row[name] = median(times) if times else None
    row["seconds_spread"] = max(times) - min(times) if len(times) > 1 else None
    if (alike := sum(run.row["status"] == row["status"] for run in runs)) < len(runs):
        notes.append(f"{alike} of {len(runs)} repeats ended so")
    elif (highest := merit(best)[1]) - merit(worst)[1] > _SAME * abs(highest):
        notes.append(f"the repeats disagree, and the best has λ₂ = {highest:.7g}")
    if worst.history is not None and row["status"] == Status.OPTIMAL:
        worst.history.attrs["verified_lambda2"] = row["lambda2"]
    return Run(row | {"message": "; ".join(filter(None, notes))}, worst.history)


def warm_up(names: Collection[str]) -> None:
    """Keep imports and first-call costs out of the first method's time."""
    if "sdp" in names:
        with suppress(ImportError):
            import_module("cvxpy")
    chain = Network.from_edges([(0, 1), (1, 2)], omega={0: 0.1, 2: -0.1})
    for name in ("ipopt", *filter(solver_name, names)):
        attempt(lambda method: optimize(chain, Box(0.5), method=method, time_limit=5), name)


def timed_run(
    problem: Problem, time_limit: float, max_iterations: int | None, entry: dict[str, Any]
) -> Run:
    modes = {key: value for key, value in entry.items() if key != "method"}
    claims, before = list[Outcome[Point]](), _cpu_seconds()
    budget = Budget(time_limit, max_iterations)
    # A row must show what its own method does.
    settings = Settings(budget, hand_over=False, defer_check=claims.append, **modes)
    with warnings_held():
        result = solve(problem, entry["method"], settings)
    row = {"cpu_seconds": _cpu_seconds() - before, "ran": result.method}
    row |= {name: getattr(result, name) for name in _FIGURES}
    row["message"] = (
        " ".join(result.warnings) if row["status"] == Status.OPTIMAL else result.message
    )
    return Run(row, result.history, claims[-1] if claims else None)


def _cpu_seconds() -> float:
    """The processor time of this process, and of the programs that it has run."""
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


def _verdict(problem: Problem, claim: Outcome[Point], seconds: float) -> dict[str, Any]:
    with warnings_held(), one_thread():
        tested = cross_check(problem, claim, seconds)
        if tested.status == Status.FAILED:
            return {"status": tested.status.value, "message": tested.message}
        # The test's multipliers can tighten the bound.
        return {"gap": assess(problem, tested, Budget()).gap} if problem.provable else {}
