"""Any Pyomo solver as a method: on the model if it takes grey boxes, and else behind the cuts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import PyomoCyIpoptSolver
from pyomo.contrib.pynumero.asl import AmplInterface

from ..errors import InputError
from ..problem.build import decision_variables, point_of, problem_model, with_own_values
from ..problem.problem import Problem
from ..problem.region import Point
from ..status import RESULT_STATUSES, Status
from .budget import Budget
from .cuts.solver import CutsSolver
from .cuts.subsolver import STATUS_OF
from .outcome import Outcome
from .plugin import PyomoSolver
from .process import solving

PREFIX = "pyomo:"


def solver_name(method: Any) -> str | None:
    """The method's name, as "pyomo:NAME", if it is a Pyomo solver or names one."""
    if isinstance(method, str):
        return method if method.startswith(PREFIX) else None
    if isinstance(method, type) or not (hasattr(method, "solve") and hasattr(method, "available")):
        return None
    if isinstance(method, PyomoCyIpoptSolver):
        return f"{PREFIX}cyipopt"
    kinds = (kind.__name__ for kind in type(method).__mro__ if "Legacy" not in kind.__name__)
    return PREFIX + str(getattr(method, "name", None) or next(kinds)).lower()


def available_solver(method: Any) -> Any:
    """The solver that the method is or names. Raises `InputError` if it cannot run here."""
    name, solver = str(solver_name(method)).removeprefix(PREFIX), method
    # Pyomo takes an unknown name for a program. Its own with an underscore are not for users.
    is_public = bool(name) and not name.startswith("_")
    with LoggingIntercept(module="pyomo"):
        if isinstance(method, str) and is_public:
            solver = pyo.SolverFactory(name)
        is_classic = hasattr(solver, "options")
        if not (is_public and (solver.available(False) if is_classic else solver.available())):
            cause = "is not installed" if name in pyo.SolverFactory else "is unknown"
            raise InputError(f"the Pyomo solver {name!r} {cause}: try pyomo:highs")
    if isinstance(solver, PyomoCyIpoptSolver) and not AmplInterface.available():
        raise InputError("the Pyomo solver 'cyipopt' needs libpynumero_ASL, which is not installed")
    return solver


def run_pyomo_solver(
    method: Any, budget: Budget, problem: Problem, start: Point | None
) -> Outcome[Point]:
    """The solver's claim, without any bound of its own, and named after what really ran."""
    solver, name = available_solver(method), str(solver_name(method))
    with solving(), budget.narrowed(1.0):
        model = problem_model(problem, "sparse", "auto", start=start)
        found: Outcome[Any]
        if isinstance(solver, PyomoCyIpoptSolver):
            found = _cyipopt(solver, model, budget)
        elif isinstance(solver, PyomoSolver):
            found = solver.run_within(model, budget)
            name += f" ({found.method})" if found.method else ""
        else:
            found, name = _behind_cuts(solver, name, problem, model, budget), f"{name} (cuts)"
    point = None
    if found.point is not None:
        values = np.array([each.value for each in decision_variables(model)], dtype=float)
        point = with_own_values(point_of(problem, values), model, ComponentMap())
        if problem.needs_outputs:
            grid, omega = model.sync.physics.current()
            point = replace(point, output=grid.outputs_at(omega))
    status = found.status if found.status in RESULT_STATUSES else Status.FAILED
    # The cuts work on a copy of the model, and evaluate λ₂ once in each round.
    evaluations = max(sum(s.grey_box.evaluations for s in model.sync.states()), budget.iterations)
    return Outcome(status, found.message, point, name, evaluations=evaluations)


def _behind_cuts(
    solver: Any, name: str, problem: Problem, model: pyo.ConcreteModel, budget: Budget
) -> Outcome[Any]:
    budget.record(problem.lambda2_at(problem.start), np.nan, problem.start.omega)
    try:
        # IPOPT must not find the point for which this solver then gets the credit.
        return CutsSolver(subsolver=solver, ipopt_start=False).run_within(model, budget)
    except (TypeError, ValueError) as error:
        cause = str(error).replace('SolverFactory("kopt")', "ipopt")
        raise InputError(f"{name} cannot solve this problem by cuts: {cause}") from error


def _cyipopt(solver: Any, model: pyo.ConcreteModel, budget: Budget) -> Outcome[Any]:
    own = solver.config.intermediate_callback

    def watch(*arguments: Any) -> bool:
        # These are the last of IPOPT's eleven figures. It minimises −λ₂.
        objective, infeasibility = arguments[-9:-7]
        budget.record(-objective, infeasibility)
        return (own is None or own(*arguments) is not False) and not budget.exhausted()

    model.sync.write_out_outages()
    # Pyomo would warn of each value that IPOPT leaves a rounding error outside its bounds.
    with LoggingIntercept(module="pyomo.core"):
        said = solver.solve(model, load_solutions=True, intermediate_callback=watch).solver
    status = STATUS_OF.get(said.termination_condition) or budget.exhausted() or Status.FAILED
    message = said.message.decode() if isinstance(said.message, bytes) else str(said.message)
    return Outcome(status, f"stopped at the {status.words}" if status.is_limit else message, model)
