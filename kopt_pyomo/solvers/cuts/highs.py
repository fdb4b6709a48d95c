"""HiGHS through its own interface, which keeps the matrix from one round of cuts to the next.

Pyomo's interface to it redirects the output of the whole process, lets small coefficients be
dropped in silence, and asks for duals of any model that has a fixed binary variable.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, TextIO

import highspy
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from ...blocks.coefficients import row_factor
from ...errors import InputError
from ...pyomo_tools.values import active_objectives
from ...status import Status
from ..supported import not_linear
from .duality import LinearProgram
from .request import Log, Reply, Request

_ENDS = highspy.HighsModelStatus
_STATUS = {
    _ENDS.kOptimal: Status.OPTIMAL,
    _ENDS.kInterrupt: Status.OPTIMAL,
    _ENDS.kModelEmpty: Status.OPTIMAL,
    _ENDS.kInfeasible: Status.INFEASIBLE,
    _ENDS.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _ENDS.kUnbounded: Status.UNBOUNDED,
    _ENDS.kTimeLimit: Status.TIME_LIMIT,
    _ENDS.kIterationLimit: Status.ITERATION_LIMIT,
    _ENDS.kSolutionLimit: Status.ITERATION_LIMIT,
}
#: A search among a few integers is only a heuristic, and stops after this many nodes.
_BRIEF_NODES = 20
#: If its duals leave more than this share of an LP's value in doubt, HiGHS goes on more finely.
_DOUBT, _FINEST_TOLERANCE = 1e-8, 1e-10


class Highs:
    """Follows a linear model that gains rows, and whose bounds, domains and objective change.

    After any other change, such as a row that is switched off, call `restart`.
    """

    def __init__(self, options: Mapping[str, Any], log: Log) -> None:
        # The callbacks share these lists. A reference to `self` would keep HiGHS's memory alive.
        self._log, self._streams, self._enough = log, list[TextIO](), [np.inf]
        self._options = {name: value for name, value in options.items() if name != "log_to_console"}
        if "threads" in self._options:
            # HiGHS keeps the threads of its first run, and fails if it is then asked for others.
            highspy.Highs.resetGlobalScheduler(True)
        self.restart()

    def restart(self) -> None:
        """Forget the model and the basis of the last solve."""
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("output_flag", self._log != Log())
        highs.cbLogging += partial(_write, self._streams)
        highs.cbMipInterrupt += partial(_stop_at, self._enough)
        self._variables: list[VarData] = []
        self._column: dict[int, int] = {}
        #: Each row by its id, with the factor that it was multiplied by.
        self._rows: dict[int, tuple[ConstraintData, float]] = {}
        self._objective: Any = None
        self._program = LinearProgram()

    def sharpen(self) -> bool:
        was = self._options.get("mip_feasibility_tolerance")
        self._options["mip_feasibility_tolerance"] = _FINEST_TOLERANCE
        return was != _FINEST_TOLERANCE

    def solve(self, model: BlockData, request: Request) -> Reply:
        highs, self._enough[0] = self._highs, request.enough
        with self._log.streams() as self._streams[:]:
            known = len(self._variables)
            self._add_rows(model)
            self._set_objective(model)
            changed = {self._column.get(id(variable), -1) for variable in request.changed} - {-1}
            self._set_columns(sorted(changed.union(range(known, len(self._variables)))))
            for name, value in (self._own_options(request) | self._options).items():
                highs.setOptionValue(name, value)
            if request.warm:
                start = highspy.HighsSolution()
                start.col_value = [variable.value or 0.0 for variable in self._variables]
                highs.setSolution(start)
            highs.run()
            if (doubt := self._doubt(request)) > _DOUBT * abs(highs.getObjectiveValue()):
                highs.setOptionValue("dual_feasibility_tolerance", _FINEST_TOLERANCE)
                highs.run()
                doubt = self._doubt(request)
        self._streams.clear()
        end, info, whole = highs.getModelStatus(), highs.getInfo(), request.gap is not None
        status = _STATUS.get(end, Status.FAILED)
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        ended = status == Status.OPTIMAL or (status.is_limit and whole)
        if loaded := ended and (feasible or end in (_ENDS.kOptimal, _ENDS.kModelEmpty)):
            self._load(model)
        # Without an integer column, HiGHS solves an LP and leaves this figure as it was.
        searched = whole and info.mip_node_count >= 0 and ended
        bound = info.mip_dual_bound if searched else -np.inf
        if doubt:
            bound = highs.getObjectiveValue() - doubt
        is_rough = info.max_primal_infeasibility > 1e-9
        return Reply(status, loaded, bound, highs.modelStatusToString(end), is_rough)

    def _doubt(self, request: Request) -> float:
        """By how much an LP that HiGHS calls optimal may still miss its optimum."""
        if request.gap is not None or self._highs.getModelStatus() != _ENDS.kOptimal:
            return 0.0
        solution = self._highs.getSolution()
        return self._program.gap(np.array(solution.col_value), np.array(solution.row_dual))

    def _own_options(self, request: Request) -> dict[str, Any]:
        seconds = np.inf if request.seconds is None else request.seconds
        if request.gap is None:
            # HiGHS measures a continuous solve against the time of all its runs so far.
            return {"time_limit": seconds + self._highs.getRunTime()}
        return {
            "time_limit": seconds,
            "mip_rel_gap": request.gap,
            "mip_abs_gap": 0.0,
            "mip_max_nodes": _BRIEF_NODES if request.brief else highspy.kHighsIInf,
            # This heuristic is a costly search, which pays only where no other has been made.
            "mip_heuristic_run_root_reduced_cost": not (request.warm or request.brief),
        }

    def _columns(self, variables: Any) -> list[int]:
        found = []
        for variable in variables:
            if (column := self._column.get(id(variable))) is None:
                column = self._column[id(variable)] = len(self._variables)
                self._variables.append(variable)
            found.append(column)
        return found

    def _add_columns(self) -> None:
        free = np.full(len(self._variables) - self._highs.getNumCol(), np.inf)
        self._highs.addVars(len(free), -free, free)
        self._program.widen(len(self._variables))

    def _add_rows(self, model: BlockData) -> None:
        is_first = not self._rows
        sides, starts, columns, values = [], [], list[int](), list[float]()
        for row in model.component_data_objects(pyo.Constraint, active=True):
            if id(row) in self._rows:
                continue
            low, body, high = row.to_bounded_expression(evaluate_bounds=True)
            form = generate_standard_repn(body, quadratic=False)
            if not form.is_linear() and not form.is_constant():
                raise not_linear(row, "HiGHS")
            factor = row_factor(row, form)
            low, high = -math.inf if low is None else low, math.inf if high is None else high
            sides.append((factor * (low - form.constant), factor * (high - form.constant)))
            starts.append(len(columns))
            columns += self._columns(form.linear_vars)
            values += (factor * coefficient for coefficient in form.linear_coefs)
            self._rows[id(row)] = row, factor
        if is_first and self._has_idle_variables(model):
            # A variable whose terms cancel, or have a factor of 0, still needs a value.
            for row, _ in self._rows.values():
                self._columns(identify_variables(row.body, include_fixed=False))
        self._add_columns()
        low, high = np.reshape(sides, (-1, 2)).T
        matrix = np.array(starts, np.int32), np.array(columns, np.int32), np.array(values, float)
        if self._highs.addRows(len(low), low, high, len(values), *matrix).name == "kError":
            raise InputError("HiGHS refuses the model's rows, since a number in them is not finite")
        rows = sp.csr_array(
            (values, columns, [*starts, len(values)]), (len(low), len(self._column))
        )
        self._program.add_rows(rows, np.array([low, high]))

    def _has_idle_variables(self, model: BlockData) -> bool:
        variables = model.component_data_objects(pyo.Var, active=True)
        return any(id(each) not in self._column and not each.fixed for each in variables)

    def _set_objective(self, model: BlockData) -> None:
        objective = active_objectives(model)[0].expr
        if objective is self._objective:
            return
        self._objective, form = objective, generate_standard_repn(objective, quadratic=False)
        self._columns(identify_variables(objective, include_fixed=False))
        self._add_columns()
        self._program.costs = costs = np.zeros(len(self._variables))
        costs[self._columns(form.linear_vars)] = form.linear_coefs
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        self._highs.changeObjectiveOffset(float(form.constant))

    def _set_columns(self, chosen: list[int]) -> None:
        if not (variables := [self._variables[column] for column in chosen]):
            return
        low, high = np.array([variable.bounds for variable in variables], float).T
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        columns = np.array(chosen, np.int32)
        self._highs.changeColsBounds(len(columns), columns, low, high)
        self._program.bounds[:, columns] = low, high
        whole = np.array([not variable.is_continuous() for variable in variables], np.uint8)
        self._highs.changeColsIntegrality(len(columns), columns, whole)

    def _load(self, model: BlockData) -> None:
        solution = self._highs.getSolution()
        for variable, value in zip(self._variables, solution.col_value, strict=True):
            variable.set_value(value, skip_validation=True)
        suffixes = dict(active_import_suffix_generator(model)) if solution.dual_valid else {}
        if (prices := suffixes.get("dual")) is not None:
            for (row, factor), dual in zip(self._rows.values(), solution.row_dual, strict=True):
                prices[row] = factor * dual
        if (prices := suffixes.get("rc")) is not None:
            prices.update(zip(self._variables, solution.col_dual, strict=True))


def _write(streams: list[TextIO], event: Any) -> None:
    for stream in streams:
        stream.write(event.message)


def _stop_at(enough: list[float], event: Any) -> None:
    """This also lets Python see Ctrl-C, which it does only while its own code runs."""
    event.interrupt(event.data_out.mip_dual_bound >= enough[0])
