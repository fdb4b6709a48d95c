"""`SolverFactory("kopt")`: IPOPT for any continuous Pyomo model, grey boxes included."""

from __future__ import annotations

import logging
from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults

from ...errors import InputError, check_count
from ...modeling.block import stability_blocks
from ...modeling.cuts.separation import is_cut
from .. import gate
from ..checked import Claim
from ..plugin import PyomoSolver, start_log
from ..solution import Budget, Settings
from ..supported import require_supported
from ..twin import Answer
from .driver import Driver
from .program import Program
from .run import Run

#: The options by which a user accepts a rougher point, at the gate too.
_FEASIBILITY = ("tol", "constr_viol_tol", "acceptable_constr_viol_tol", "bound_relax_factor")


class IpoptSolver(PyomoSolver):
    """`options` are IPOPT's. `max_iter` and the time limit cover the solve as a whole."""

    label, time_option = "kopt", "max_wall_time"

    def _solve(
        self,
        model: BlockData,
        results: SolverResults,
        options: dict[str, Any],
        budget: Budget,
        *,
        tee: bool = False,
        logfile: str | None = None,
    ) -> Claim:
        require_supported(model, "IPOPT", ExternalGreyBoxBlock)
        if cut := [block.name for block in stability_blocks(model) if is_cut(block)]:
            raise InputError(
                f"add_cuts has replaced {cut[0]} by cuts, which may not suffice for this solve: "
                'use SolverFactory("kopt.cuts"), or a model from before the cuts'
            )
        if logfile is not None:
            options = {"file_print_level": 5, **options, "output_file": start_log(logfile)}
        if "max_iter" in options:
            budget.max_iterations = check_count("max_iter", int(options["max_iter"]), at_least=0)
            # The budget stops the run; IPOPT's own count starts again with each stage.
            options["max_iter"] = budget.max_iterations + 1
        outcome = Driver(model, Settings(options, budget, tee)).solve()
        results.solver.iterations = budget.iterations
        results.solver.best_lambda2 = outcome.best_lambda2
        program, run = outcome.program, outcome.run
        if (
            program is None
            or run is None
            or outcome.status in ("infeasible", "failed", "unbounded")
        ):
            return Claim(outcome.status, outcome.message)
        _note_approximation(program, options)
        problem, objective = results.problem, program.algebraic.objective
        problem.number_of_variables = problem.number_of_continuous_variables = len(
            program.variables
        )
        problem.number_of_constraints = len(program.algebraic.constraints)
        allowed = (10 * float(options.get(name, 0.0)) for name in _FEASIBILITY)
        return Claim(
            outcome.status,
            outcome.message,
            _answer(program, run),
            promised=None if objective is None else program.sense * program.objective(run.x),
            tolerance=max(gate.TOLERANCE, *allowed),
        )


def _note_approximation(program: Program, options: dict[str, Any]) -> None:
    exact = all(grey_box.has_hessian() for grey_box in program.grey_boxes)
    if options.get("hessian_approximation") == "exact" and not exact:
        # Pyomo's cyipopt says so on this logger, where its users look for it.
        logging.getLogger("pyomo.contrib.pynumero").warning(
            "kopt used limited memory: at least one grey box model does not support Hessians"
        )


def _answer(program: Program, run: Run) -> Answer:
    rows, lower, upper = (each.tolist() for each in program.prices(run.x, run.multipliers))
    answer: Answer = [
        (v, {"Value": v.value, "ipopt_zL_out": low, "ipopt_zU_out": high, "Rc": low + high})
        for v, low, high in zip(program.variables, lower, upper, strict=True)
        if not v.fixed and v.parent_block() is not None
    ]
    duals = [*zip(program.algebraic.constraints, rows, strict=True)]
    duals += program.grey_box_prices(run.multipliers)
    return answer + [(part, {"Dual": dual}) for part, dual in duals]
