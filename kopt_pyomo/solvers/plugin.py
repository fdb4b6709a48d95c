"""What both Pyomo solvers share: Pyomo's conventions, the final check, and loading the solution."""

from __future__ import annotations

import inspect
import logging
import math
import os
import shlex
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import (
    OptSolver,
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from .._version import __version__
from ..blocks.host.block import HostBlockData, host_blocks
from ..blocks.nodal_prices import checksum
from ..blocks.swing.assumptions import refuse_guesses
from ..blocks.swing.commitment import follow_commitment
from ..blocks.swing.data import stability_blocks
from ..blocks.swing.uses import Lambda2Uses
from ..errors import InputError, check_number, some_of
from ..measures.registry import MEASURES
from ..pyomo_tools.internals import set_symbol_map
from ..pyomo_tools.rows import evaluate
from ..pyomo_tools.values import active_objectives, restore_values, saved_values
from ..status import Status
from .budget import Budget
from .floors.shortfall import may_be_a_floor, with_best_level
from .model_copy import Entries, ModelCopy
from .outcome import Outcome
from .process import solving
from .verified_solve import Answer, ModelSolver, solve_and_verify

_CONDITION = {
    Status.OPTIMAL: TerminationCondition.optimal,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.SMALL_STEP: TerminationCondition.minStepLength,
    Status.FEASIBLE: TerminationCondition.feasible,
    Status.FAILED: TerminationCondition.solverFailure,
}
_HEALTH = {Status.OPTIMAL: SolverStatus.ok, Status.FAILED: SolverStatus.error}
_POINT = {Status.OPTIMAL: SolutionStatus.optimal, Status.FEASIBLE: SolutionStatus.feasible}
#: Pyomo's file-based solvers take these; without files they have nothing to act on.
_WITHOUT_EFFECT = (
    *("keepfiles", "symbolic_solver_labels", "warmstart", "warmstart_file", "report_timing"),
    *("suffixes", "solver_io", "executable", "validate", "solnfile", "file_determinism"),
    *("io_options", "skip_trivial_constraints", "output_fixed_variable_bounds", "save_results"),
)


class PyomoSolver(OptSolver, ABC):
    """A solver for `pyomo.opt.SolverFactory`. Arguments given here are defaults for `solve`."""

    label: ClassVar[str]
    #: The solver's own option for a time limit, which covers the whole call too.
    time_option: ClassVar[str]

    def __init__(self, options: Mapping[str, Any] | None = None, **defaults: Any) -> None:
        super().__init__(type=self.label, options=options)
        self._defaults = defaults

    @property
    def config(self) -> PyomoSolver:
        """The solver itself, since scripts for Pyomo's cyipopt set `solver.config.options`."""
        return self

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def solve(self, model: BlockData, **arguments: Any) -> SolverResults:
        """Solve the model. If there is no point to load, its values stay as they were."""
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise InputError(f"expected a concrete Pyomo model, got {type(model).__name__}")
        if not model.active:
            raise InputError(f"{model.name} is deactivated, so there is nothing in it to solve")
        arguments = {**self._defaults, **arguments}
        options, load = self._options(arguments), arguments.pop("load_solutions", True)
        seconds = _time_limit(arguments, options.pop(self.time_option, None))
        known = inspect.signature(self._solve).parameters
        if unknown := [k for k in arguments if k not in known and k not in _WITHOUT_EFFECT]:
            raise InputError(f"the {self.label} solver has no argument {some_of(unknown)}")
        own = {name: value for name, value in arguments.items() if name in known}
        if own.get("logfile") is not None:
            own["logfile"] = _start_log(own["logfile"])
        results = SolverResults()
        results.solver.name, results.problem.name = self.label, model.name
        results.solver.iterations = 0
        with solving():
            budget = Budget(seconds)
            follow_commitment(model)
            refuse_guesses(stability_blocks(model))
            before = saved_values(model)
            run = partial(self._solve, results=results, options=options, budget=budget, **own)
            try:
                solver = ModelSolver(run, self._spared, self._stand_ins)
                outcome = solve_and_verify(model, solver, budget)
                if model.parent_block() is None and may_be_a_floor(model, outcome):
                    copy, quiet = (
                        ModelCopy(model).model,
                        partial(run, results=SolverResults(), logfile=None),
                    )
                    with budget.enforced():
                        again = partial(replace(solver, run=quiet).keeping_floors, copy)
                        outcome = with_best_level(copy, outcome, again)
                if outcome.status == Status.INFEASIBLE:
                    outcome = replace(outcome, point=None)
                _report(results, model, outcome, budget)
            finally:
                restore_values(before)
            if outcome.status != Status.OPTIMAL:
                log = logging.getLogger("kopt_pyomo")
                log.warning("%s: %s: %s", self.label, outcome.status, outcome.message)
            if outcome.point and outcome.point.entries:
                entries = _keep_prices(model, outcome.point.entries, outcome.status, load)
                _store(results, entries, outcome.status)
                if load:
                    _load(model, entries)
                    _hand_over(results, model)
        return results

    def run_within(self, model: BlockData, budget: Budget) -> Outcome[Answer]:
        """Solve a model of our own within the caller's budget. The model then holds the point."""
        arguments = dict(self._defaults)
        options, known = self._options(arguments), inspect.signature(self._solve).parameters
        own = {name: value for name, value in arguments.items() if name in known}
        run = partial(self._solve, results=SolverResults(), options=options, budget=budget, **own)
        return solve_and_verify(model, ModelSolver(run, self._spared, self._stand_ins), budget)

    @abstractmethod
    def _solve(
        self, model: BlockData, results: SolverResults, options: dict[str, Any], budget: Budget
    ) -> Outcome[Answer]:
        """Find a point of the model. A subclass adds the keyword arguments that `solve` takes."""

    def _spared(self, model: BlockData) -> list[Lambda2Uses]:
        """The uses of the blocks that may be left out at first."""
        return []

    def _stand_ins(self, model: BlockData) -> AbstractContextManager[None]:
        """While in this, floors stand for the blocks that the solver cannot take as they are."""
        return nullcontext()

    def _options(self, arguments: dict[str, Any]) -> dict[str, Any]:
        options = dict(self.options)
        for name in ("options", "solver_options", "options_string"):
            given = arguments.pop(name, None) or {}
            options |= _parsed(given) if isinstance(given, str) else dict(given)
        # The `pyomo solve` command gives its time limit as an option too.
        arguments.setdefault("timelimit", options.pop("timelimit", None))
        return options


def _start_log(path: str | os.PathLike[str]) -> str:
    """Empty the log file, which each run of a solve then adds to."""
    try:
        Path(path).write_bytes(b"")
    except OSError as error:
        raise InputError(f"cannot write the log to {path}: {error.strerror}") from error
    return os.fspath(path)


def _time_limit(arguments: dict[str, Any], option: Any) -> float | None:
    given = [option, arguments.pop("timelimit", None) or None, arguments.pop("time_limit", None)]
    seconds = next((each for each in given if each is not None), None)
    return None if seconds is None else check_number("time_limit", _number(seconds), above=0)


def _number(word: Any) -> Any:
    for kind in (int, float) if isinstance(word, str) else ():
        with suppress(ValueError):
            return kind(word)
    return word


def _parsed(options: str) -> dict[str, Any]:
    pairs = [word.partition("=") for word in shlex.split(options)]
    if not all(name and value for name, _, value in pairs):
        raise InputError(f"options_string must be name=value pairs, got {options!r}")
    return {name: _number(value) for name, _, value in pairs}


def _report(
    results: SolverResults, model: BlockData, outcome: Outcome[Answer], budget: Budget
) -> None:
    solver, problem = results.solver, results.problem
    solver.termination_condition, solver.message = _CONDITION[outcome.status], outcome.message
    solver.status = _HEALTH.get(outcome.status, SolverStatus.warning)
    solver.method = outcome.method
    for column, value in (
        dict.fromkeys(m.column for m in MEASURES.values()) | dict(outcome.best)
    ).items():
        setattr(solver, f"best_{column}", value)
    solver.time = solver.wallclock_time = budget.seconds
    for aim in active_objectives(model):
        problem.sense, sense = aim.sense, int(aim.sense)
        feasible = outcome.status == Status.OPTIMAL or outcome.feasible
        value = sense * evaluate(aim.expr) if feasible else math.inf
        bound = -math.inf if outcome.bound is None else min(sense * outcome.bound, value)
        problem.lower_bound, problem.upper_bound = sorted([sense * bound, sense * value])
        if outcome.is_local and hasattr(solver, "gap"):
            solver.gap = (value - bound) / (abs(value) or 1.0) if feasible else math.inf


def _keep_prices(model: BlockData, answer: Entries, status: Status, loads: bool) -> Entries:
    """Give each block its prices, for which Pyomo's results have no place. Returns the rest."""
    prices = ComponentMap((part, entry["Prices"]) for part, entry in answer if "Prices" in entry)
    mark = None if loads else checksum(entry.get("Dual") for _, entry in answer)
    for block in host_blocks(model, HostBlockData):
        block.priced = prices.get(block) if status in _POINT else np.array([np.nan])
        block.priced_with = mark
    return [(part, entry) for part, entry in answer if "Prices" not in entry]


def _load(model: BlockData, answer: Entries) -> None:
    suffixes = dict(active_import_suffix_generator(model))
    for suffix in suffixes.values():
        suffix.clear_all_values()
    for component, entries in answer:
        for key, value in entries.items():
            if key == "Value":
                component.set_value(value, skip_validation=True)
            elif (suffix := suffixes.get({"Dual": "dual", "Rc": "rc"}.get(key, key))) is not None:
                suffix[component] = value


def _hand_over(results: SolverResults, model: BlockData) -> None:
    """Move the stored point to `model.solutions`, where the `pyomo solve` command looks for it."""
    if isinstance(model, pyo.Model):
        # Any other status makes Pyomo print a warning.
        status, results.solver.status = results.solver.status, SolverStatus.ok
        model.solutions.load_from(results, select=None)
        results.solver.status = status
    results.solution.clear()
    set_symbol_map(results, None)


def _store(results: SolverResults, answer: Entries, status: Status) -> None:
    """Keep the point for `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = _POINT.get(status, SolutionStatus.stoppedByLimit)
    for number, (component, entries) in enumerate(answer):
        symbols.addSymbol(component, f"s{number}")
        table = solution.variable if component.ctype is pyo.Var else solution.constraint
        table[f"s{number}"] = entries
    results.solution.insert(solution)
    set_symbol_map(results, symbols)
