"""The solver behind the cuts: HiGHS itself, or any Pyomo solver with the habits of its family."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.appsi.base import LegacySolverInterface, Solver
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults, TerminationCondition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ...errors import InputError
from ...status import Status
from .highs import Highs
from .options import harmless
from .request import Log, Reply, Request

STATUS_OF = {
    TerminationCondition.optimal: Status.OPTIMAL,
    TerminationCondition.globallyOptimal: Status.OPTIMAL,
    TerminationCondition.infeasible: Status.INFEASIBLE,
    TerminationCondition.infeasibleOrUnbounded: Status.UNBOUNDED,
    TerminationCondition.unbounded: Status.UNBOUNDED,
    TerminationCondition.maxTimeLimit: Status.TIME_LIMIT,
    TerminationCondition.maxIterations: Status.ITERATION_LIMIT,
}
_GAP_OPTION = {
    "highs": "mip_rel_gap",
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop",
    "scip": "limits/gap",
    "cbc": "ratioGap",
    "glpk": "mipgap",
}
_ABSOLUTE_GAP_OPTION = {
    "highs": "mip_abs_gap",
    "gurobi": "MIPGapAbs",
    "cplex": "mip_tolerances_absmipgap",
    "xpress": "mipabsstop",
    "scip": "limits/absgap",
    "cbc": "allowableGap",
}
#: These take linear rows only. HiGHS also counts for objectives: it takes no integer QP, and
#: among nearly parallel cuts its QP solver cycles, or calls a worse point optimal. IPOPT
#: counts since its optimum of anything else may be local, and so no bound.
LINEAR_ONLY = ("highs", "glpk", "cbc", "ipopt")
#: A tiny coefficient upsets their scaling, so that they call a wrong point optimal. Pyomo also
#: reads their bounds from a log, to a few digits.
FRAGILE = ("glpk", "cbc")


class Subsolver:
    """The solver of the master problem, made from a Pyomo solver or from its name.

    `options` come on top of those that a solver object holds.
    """

    def __init__(self, solver: Any, options: Mapping[str, Any], log: Log) -> None:
        if isinstance(name := solver, str):
            with LoggingIntercept(module="pyomo.opt"):
                solver = pyo.SolverFactory(name)
        if not hasattr(solver, "available") or not (pyomos := _classic(solver)).available(False):
            raise InputError(f"the subsolver {name!r} is not available")
        classes = " ".join(kind.__name__ for kind in type(solver).__mro__)
        self.name = name if isinstance(name, str) else classes.split()[0]
        words = f"{self.name} {classes} {getattr(solver, 'name', '')}".lower()
        self.family = next((family for family in (*_GAP_OPTION, "ipopt") if family in words), None)
        self._solver, self._log = pyomos, log
        held = _options_of(solver, self.family) | dict(options)
        #: What the options ask of the whole search, of which a solve is one round.
        self.gap = held.pop(_GAP_OPTION.get(self.family or "", ""), None)
        self.absolute_gap = held.pop(_ABSOLUTE_GAP_OPTION.get(self.family or "", ""), 0.0)
        self.seconds = held.pop("time_limit", None)
        # IPOPT would relax each cut by as much as its point is to be cut off.
        exact = {"bound_relax_factor": 0.0, "tol": 1e-10} if self.family == "ipopt" else {}
        self._options = harmless(held, self.family) | exact
        # Only a HiGHS that is not Pyomo's own may have been changed in ways that we must keep.
        is_stock = type(solver).__module__.startswith("pyomo.") and "solve" not in vars(solver)
        self._highs = Highs(self._options, log) if self.family == "highs" and is_stock else None

    @property
    def is_direct(self) -> bool:
        """Whether HiGHS is called without Pyomo. It then checks the rows as it reads them."""
        return self._highs is not None

    def has_capability(self, feature: str) -> bool:
        """Whether it takes the feature, named as in Pyomo's `has_capability`."""
        if self.family == "highs" or (self.family in LINEAR_ONLY and "quadratic" in feature):
            return False
        return bool(getattr(self._solver, "has_capability", lambda _: False)(feature))

    def restart(self) -> None:
        """Hand the model over afresh at the next solve, without the basis of the last."""
        if self._highs is not None:
            self._highs.restart()

    def sharpen(self) -> bool:
        """Hold integers as tightly as HiGHS can, for a big M. Returns whether that is a change."""
        return self._highs is not None and self._highs.sharpen()

    def solve(self, model: BlockData, request: Request) -> Reply:
        """Solve the model once, and load its point if there is one."""
        if self._highs is not None:
            return self._highs.solve(model, request)
        results = self._run(model, request)
        status, whole = self._status(results, request), request.gap is not None
        bound = results.problem.lower_bound
        if not whole or self.family in FRAGILE or not isinstance(bound, int | float):
            bound = -np.inf
        usable = status == Status.OPTIMAL or (status.is_limit and whole)
        if loaded := usable and len(results.solution) > 0:
            results.solver.status = pyo.SolverStatus.ok
            model.solutions.load_from(results)
            model.solutions.clear()
        said = (results.solver.termination_condition, results.solver.termination_message)
        cause = ": ".join(str(words) for words in said if isinstance(words, str))
        return Reply(status, loaded, float(bound) if np.isfinite(bound) else -np.inf, cause)

    def _run(self, model: BlockData, request: Request) -> SolverResults:
        arguments: dict[str, Any] = {"options": dict(self._options)}
        if self.family in _GAP_OPTION and request.gap is not None:
            arguments["options"][_GAP_OPTION[self.family]] = request.gap
        if (seconds := request.seconds) is not None:
            arguments["timelimit"] = math.ceil(seconds) if self.family == "glpk" else seconds
        if isinstance(self._solver, PersistentSolver):
            self._solver.set_instance(model)
        with (
            self._log.streams() as streams,
            capture_output(TeeStream(*streams), capture_fd=True) if streams else nullcontext(),
        ):
            return self._solver.solve(model, load_solutions=False, tee=bool(streams), **arguments)

    def _status(self, results: SolverResults, request: Request) -> Status:
        condition = results.solver.termination_condition
        if self.family == "glpk" and condition == TerminationCondition.other:
            # Its presolver gives up without a verdict on either kind of model.
            return Status.UNBOUNDED
        if self.family == "glpk" and condition == TerminationCondition.feasible:
            late = request.seconds is not None and results.solver.time >= request.seconds
            return Status.TIME_LIMIT if late else Status.OPTIMAL
        return STATUS_OF.get(condition, Status.FAILED)


def _options_of(solver: Any, family: str | None) -> dict[str, Any]:
    """The options that a solver object holds, wherever its kind of interface keeps them."""
    config, options = getattr(solver, "config", None), {}
    names = {"time_limit": "time_limit"}
    if family in _GAP_OPTION:
        names |= dict.fromkeys(("rel_gap", "mip_gap"), _GAP_OPTION[family])
    if family in _ABSOLUTE_GAP_OPTION:
        names["abs_gap"] = _ABSOLUTE_GAP_OPTION[family]
    if family == "highs":
        names["threads"] = "threads"
    for setting, option in names.items():
        if (value := getattr(config, setting, None)) is not None:
            options[option] = value
    for owner, name in (
        (config, "solver_options"),
        (solver, f"{family}_options"),
        (solver, "options"),
    ):
        options |= dict((getattr(owner, name, None) or {}).items())
    return options


def _classic(solver: Any) -> Any:
    """A solver whose `solve` takes options and returns `SolverResults`."""
    for base, wrapper in ((SolverBase, LegacySolverWrapper), (Solver, LegacySolverInterface)):
        if isinstance(solver, base) and not isinstance(solver, wrapper):
            classic = type(type(solver).__name__, (wrapper, type(solver)), {})()
            classic.config.set_value(solver.config)
            return classic
    return solver
