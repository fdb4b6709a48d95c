"""The linear model behind the cuts solver, and the Pyomo solver that solves it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import SolverResults, TerminationCondition

from ...errors import InputError
from ...modeling.values import integer_variables
from ...network import Floats
from ..solution import Budget

_STATUS = {
    TerminationCondition.optimal: "optimal",
    TerminationCondition.globallyOptimal: "optimal",
    TerminationCondition.infeasible: "infeasible",
    TerminationCondition.infeasibleOrUnbounded: "infeasible",
    TerminationCondition.unbounded: "unbounded",
    TerminationCondition.maxTimeLimit: "time_limit",
    TerminationCondition.maxIterations: "iteration_limit",
}
#: A search among a few integers is only a heuristic, and stops after this many nodes.
_BRIEF_NODES = 20
_GAP_OPTION = {
    "highs": "mip_rel_gap",
    "gurobi": "MIPGap",
    "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop",
    "scip": "limits/gap",
    "cbc": "ratioGap",
    "glpk": "mipgap",
}


class Master:
    """Solves `model`, which is the cuts solver's own copy. Objectives are signed to minimise."""

    def __init__(
        self,
        model: BlockData,
        subsolver: Any,
        options: Mapping[str, Any],
        budget: Budget,
        tee: bool,
    ) -> None:
        self.model, self._options, self._budget, self._tee = model, dict(options), budget, tee
        self._solver = pyo.SolverFactory(subsolver) if isinstance(subsolver, str) else subsolver
        self._name = (
            subsolver if isinstance(subsolver, str) else str(getattr(subsolver, "name", ""))
        )
        if not hasattr(self._solver, "available") or not self._solver.available(False):
            raise InputError(f"the subsolver {subsolver!r} is not available")
        self.integers = integer_variables(model)
        self._whole, self._brief = bool(self.integers), False
        if self.integers:
            # An integer model has no duals, and asking for them is an error with some solvers.
            for _, suffix in list(active_import_suffix_generator(model)):
                suffix.direction = pyo.Suffix.LOCAL

    @property
    def is_highs(self) -> bool:
        return "highs" in self._name.lower()

    def restart(self) -> None:
        """Hand the model over afresh, without the basis of the last solve."""
        if self.is_highs:
            self._solver.set_instance(self.model)

    def solve(self, gap: float, *, warm: bool = False) -> tuple[str, bool, float]:
        """The status, whether a point was loaded, and a bound on the objective.

        With `warm`, the integer variables hold a feasible choice to start from.
        """
        if status := self._budget.exhausted():
            return status, False, -np.inf
        arguments: dict[str, Any] = {"options": dict(self._options), "tee": self._tee}
        for family, option in _GAP_OPTION.items():
            if self._whole and family in self._name.lower():
                arguments["options"].setdefault(option, gap)
        if self.is_highs:
            nodes = _BRIEF_NODES if self._brief else 2**31 - 1
            arguments["options"].setdefault("mip_max_nodes", nodes)
            if hasattr(self._solver.config, "warmstart_discrete_vars"):
                self._solver.config.warmstart_discrete_vars = warm
        status, results = self._run(arguments)
        if status == "failed" and self.is_highs:
            # The basis kept from the last round can be too ill-conditioned to continue from.
            self.restart()
            status, results = self._run(arguments)
        found = len(results.solution) > 0 and (
            status == "optimal" or (status.endswith("limit") and self._whole)
        )
        if found:
            results.solver.status = pyo.SolverStatus.ok
            self.model.solutions.load_from(results)
            self.model.solutions.clear()
        objective = active_objective(self.model)
        if not self._whole:
            return status, found, int(objective.sense) * pyo.value(objective) if found else -np.inf
        side = "lower_bound" if objective.sense == pyo.minimize else "upper_bound"
        bound = getattr(results.problem, side)
        known = (
            status in ("optimal", "time_limit")
            and isinstance(bound, int | float)
            and np.isfinite(bound)
        )
        return status, found, int(objective.sense) * bound if known else -np.inf

    def _run(self, arguments: dict[str, Any]) -> tuple[str, SolverResults]:
        if self._budget.time_limit is not None:
            left = max(self._budget.time_limit - self._budget.seconds, 0.01)
            # Keep some time back to turn an integer solve's last point into a feasible one.
            left *= 0.85 if self._whole else 1.0
            # HiGHS measures a continuous solve against the time of all its runs so far.
            highs = getattr(self._solver, "_solver_model", None) if self.is_highs else None
            spent = highs.getRunTime() if highs is not None and not self._whole else 0.0
            arguments = {**arguments, "timelimit": left + spent}
        results = self._solver.solve(self.model, load_solutions=False, **arguments)
        return _STATUS.get(results.solver.termination_condition, "failed"), results

    def choice(self) -> Floats:
        """The integer variables' current values, NaN where they have none."""
        return np.array([variable.value for variable in self.integers], dtype=float)

    @contextmanager
    def restricted(self, held: Floats | None = None, *, whole: bool = False) -> Iterator[None]:
        """Hold the integer variables where `held` is not NaN; unless `whole`, relax the rest."""
        state = self._whole, self._brief
        saved = [(variable, variable.domain, variable.bounds) for variable in self.integers]
        for i, (variable, domain, bounds) in enumerate(saved):
            variable.domain = domain if whole else pyo.Reals
            variable.bounds = bounds if held is None or np.isnan(held[i]) else (round(held[i]),) * 2
        self._whole = self._brief = whole
        try:
            yield
        finally:
            self._whole, self._brief = state
            for variable, domain, bounds in saved:
                variable.domain, variable.bounds = domain, bounds


def active_objective(model: BlockData) -> ObjectiveData:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"the model needs one active objective, and has {len(objectives)}")
    return objectives[0]
