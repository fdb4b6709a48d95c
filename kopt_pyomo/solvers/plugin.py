"""What both Pyomo solvers share: options, results, and loading or withholding the solution."""

from __future__ import annotations

import inspect
import logging
import shlex
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from .._version import __version__
from ..errors import InputError, some_of
from ..modeling.values import restore_values, saved_values

_CONDITION = {
    "optimal": TerminationCondition.optimal,
    "infeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "iteration_limit": TerminationCondition.maxIterations,
    "time_limit": TerminationCondition.maxTimeLimit,
    "failed": TerminationCondition.solverFailure,
}
_HEALTH = {"optimal": SolverStatus.ok, "failed": SolverStatus.error}
#: Pyomo's file-based solvers take these; without files they have nothing to act on.
_WITHOUT_EFFECT = ("keepfiles", "symbolic_solver_labels", "warmstart", "report_timing", "suffixes")

#: By variable or constraint: its value and suffixes, under the names that Pyomo's results use.
Answer = list[tuple[ComponentData, dict[str, float]]]


class PyomoSolver(ABC):
    """The interface of `pyomo.opt.SolverFactory`'s solvers."""

    name: ClassVar[str]

    def __init__(self, options: Mapping[str, Any] | None = None, **defaults: Any) -> None:
        self.options = Bunch(**(options or {}))
        self._defaults = defaults

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        return None

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def solve(
        self,
        model: BlockData,
        *,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        **arguments: Any,
    ) -> SolverResults:
        """Solve the model. If there is no point to load, its values stay as they were."""
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise InputError(f"expected a concrete Pyomo model, got {type(model).__name__}")
        arguments = {**self._defaults, **arguments}
        if "timelimit" in arguments:
            arguments["time_limit"] = arguments.pop("timelimit")
        known = inspect.signature(self._solve).parameters
        if unknown := [k for k in arguments if k not in known and k not in _WITHOUT_EFFECT]:
            raise InputError(f"the {self.name} solver has no argument {some_of(unknown)}")
        results = SolverResults()
        results.solver.name, results.problem.name = self.name, model.name
        before, started = saved_values(model), time.perf_counter()
        try:
            status, message, answer = self._solve(
                model,
                results,
                {**self.options, **(options or {}), **_parsed(options_string)},
                **{name: value for name, value in arguments.items() if name in known},
            )
        finally:
            restore_values(before)
        results.solver.termination_condition = _CONDITION[status]
        results.solver.status = _HEALTH.get(status, SolverStatus.warning)
        results.solver.message = message
        results.solver.time = results.solver.wallclock_time = time.perf_counter() - started
        if status != "optimal":
            logging.getLogger("pyomo.solvers").warning("%s: %s: %s", self.name, status, message)
        if answer and load_solutions:
            _load(model, answer)
        elif answer:
            _store(results, answer, status)
        return results

    @abstractmethod
    def _solve(
        self, model: BlockData, results: SolverResults, options: dict[str, Any]
    ) -> tuple[str, str, Answer]:
        """The status, the message and the point. Subclasses add their keyword arguments."""


def _parsed(options: str) -> dict[str, str]:
    pairs = [word.partition("=") for word in shlex.split(options)]
    if not all(name and value for name, _, value in pairs):
        raise InputError(f"options_string must be name=value pairs, got {options!r}")
    return {name: value for name, _, value in pairs}


def _load(model: BlockData, answer: Answer) -> None:
    suffixes = dict(active_import_suffix_generator(model))
    for suffix in suffixes.values():
        suffix.clear_all_values()
    for component, entries in answer:
        for key, value in entries.items():
            if key == "Value":
                component.set_value(value, skip_validation=True)
            elif (suffix := suffixes.get("dual" if key == "Dual" else key)) is not None:
                suffix[component] = value


def _store(results: SolverResults, answer: Answer, status: str) -> None:
    """Keep the point for `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = (
        SolutionStatus.optimal if status == "optimal" else SolutionStatus.stoppedByLimit
    )
    for number, (component, entries) in enumerate(answer):
        symbols.addSymbol(component, f"s{number}")
        table = solution.variable if component.ctype is pyo.Var else solution.constraint
        table[f"s{number}"] = entries
    results.solution.insert(solution)
    results._smap = symbols
