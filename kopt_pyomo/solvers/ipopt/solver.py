"""`SolverFactory("kopt")`: IPOPT for any continuous Pyomo model, grey boxes included."""

from __future__ import annotations

import os
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults

from ...errors import InputError, check_count, check_number
from ...modeling.block import stability_blocks
from ...modeling.cuts.separation import is_cut
from ..plugin import Answer, PyomoSolver
from ..solution import Budget, Settings
from ..supported import require_supported
from .driver import Driver, Outcome


class IpoptSolver(PyomoSolver):
    """`options` are IPOPT's. `max_iter` and the time limit cover the solve as a whole."""

    name = "kopt"

    def _solve(
        self,
        model: BlockData,
        results: SolverResults,
        options: dict[str, Any],
        *,
        tee: bool = False,
        time_limit: float | None = None,
        logfile: str | None = None,
    ) -> tuple[str, str, Answer]:
        require_supported(model, "IPOPT", ExternalGreyBoxBlock)
        if cut := [block.name for block in stability_blocks(model) if is_cut(block)]:
            raise InputError(
                f"add_cuts has replaced {cut[0]} by cuts, which may not suffice for this solve: "
                'use SolverFactory("kopt.cuts"), or a model from before the cuts'
            )
        if logfile is not None:
            options |= {"output_file": os.fspath(logfile), "file_print_level": 5}
        budget = Budget()
        if (seconds := options.get("max_wall_time", time_limit)) is not None:
            budget.time_limit = check_number("time limit", float(seconds), above=0)
        if "max_iter" in options:
            budget.max_iterations = check_count("max_iter", int(options["max_iter"]), at_least=0)
            # The budget stops the run; IPOPT's own count starts again with each stage.
            options["max_iter"] = budget.max_iterations + 1
        outcome = Driver(model, Settings(options, budget, tee)).solve()
        results.solver.iterations = budget.iterations
        results.solver.best_lambda2 = outcome.best_lambda2
        if outcome.status in ("infeasible", "failed", "unbounded"):
            return outcome.status, outcome.message, []
        return outcome.status, outcome.message, _answer(outcome, results)


def _answer(outcome: Outcome, results: SolverResults) -> Answer:
    if (program := outcome.program) is None or (run := outcome.run) is None:
        return []
    problem, objective = results.problem, program.algebraic.objective
    problem.number_of_variables = problem.number_of_continuous_variables = len(program.variables)
    problem.number_of_constraints = len(program.algebraic.constraints)
    if objective is not None and outcome.status == "optimal":
        problem.sense = objective.sense
        side = "upper_bound" if objective.sense == pyo.minimize else "lower_bound"
        setattr(problem, side, pyo.value(objective))
    rows, lower, upper = (each.tolist() for each in program.prices(run.x, run.multipliers))
    answer: Answer = [
        (variable, {"Value": variable.value, "ipopt_zL_out": low, "ipopt_zU_out": high})
        for variable, low, high in zip(program.variables, lower, upper, strict=True)
        if not variable.fixed
    ]
    constraints = program.algebraic.constraints
    return answer + [(row, {"Dual": dual}) for row, dual in zip(constraints, rows, strict=True)]
