"""`SolverFactory("kopt")`: IPOPT for any continuous Pyomo model, grey boxes included."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults

from ...blocks.cuts import is_cut
from ...blocks.swing.data import stability_blocks
from ...blocks.swing.uses import Lambda2Uses, find_lambda2_uses
from ...errors import InputError, check_count
from ...status import Status
from ...verification.final_check import TOLERANCE
from ..budget import Budget, Settings
from ..floors.cutting import keep_cut_floors
from ..model_copy import Entries
from ..outcome import Outcome
from ..plugin import PyomoSolver
from ..supported import require_supported
from ..verified_solve import Answer, dual_entries
from .continuation import Tuning
from .driver import Driver
from .nlp.program import Program
from .nlp.run import NlpPoint

#: The options by which a user accepts a rougher point, in the final check too.
_FEASIBILITY = ("tol", "constr_viol_tol", "acceptable_constr_viol_tol", "bound_relax_factor")
_PRECISION = 1e-6


class IpoptSolver(PyomoSolver):
    """`options` are IPOPT's. `max_iter` and the time limit cover the solve as a whole."""

    label, time_option = "kopt", "max_wall_time"

    def has_capability(self, cap: str) -> bool:
        """Whether models with this feature are solved."""
        return cap in ("linear", "quadratic_objective", "quadratic_constraint")

    def _spared(self, model: BlockData) -> list[Lambda2Uses]:
        return find_lambda2_uses(model, stability_blocks(model))

    def _solve(
        self,
        model: BlockData,
        results: SolverResults,
        options: dict[str, Any],
        budget: Budget,
        *,
        tee: bool = False,
        logfile: str | None = None,
    ) -> Outcome[Answer]:
        if logfile is not None:
            options = {"file_print_level": 5, **options, "output_file": logfile}
        if "max_iter" in options:
            budget.max_iterations = check_count("max_iter", int(options["max_iter"]), at_least=0)
            # The budget stops the run; IPOPT's own count starts again with each stage.
            options["max_iter"] = budget.max_iterations + 1
        outcome = solve_model(model, Settings(budget, options, tee), results.problem)
        results.solver.iterations = budget.iterations
        return outcome


def solve_model(model: BlockData, settings: Settings, counts: Any = None) -> Outcome[Answer]:
    """Solve a host's model with IPOPT. `counts` is a `results.problem` to note its size in."""
    require_supported(model, "IPOPT", ExternalGreyBoxBlock)
    if cut := [block.name for block in stability_blocks(model) if is_cut(block)]:
        raise InputError(
            f"add_cuts has replaced {cut[0]} by cuts, which may not suffice for this solve: "
            'use SolverFactory("kopt.cuts"), or a model from before the cuts'
        )
    run = keep_cut_floors(
        model, lambda: Driver(model, settings, Tuning(precision=_PRECISION)).solve()
    )
    outcome, options = (
        Outcome[Answer](run.status, run.message, None, "ipopt", best=run.best),
        settings.options,
    )
    if run.point is None or run.status in (Status.INFEASIBLE, Status.FAILED, Status.UNBOUNDED):
        return outcome
    program = run.point.program
    _note_approximation(program, options)
    if counts is not None:
        counts.number_of_variables = counts.number_of_continuous_variables = len(program.variables)
        counts.number_of_constraints = len(program.algebraic.constraints)
    promised = None
    if program.algebraic.objective is not None:
        promised = program.sense * program.objective(run.point.x)
    allowed = (10 * float(options.get(name, 0.0)) for name in _FEASIBILITY)
    return replace(
        outcome, point=Answer(_entries(model, run.point), promised, max(TOLERANCE, *allowed))
    )


def _note_approximation(program: Program, options: Mapping[str, Any]) -> None:
    exact = all(grey_box.has_hessian() for grey_box in program.grey_boxes)
    if options.get("hessian_approximation") == "exact" and not exact:
        # Pyomo's cyipopt says so on this logger, where its users look for it.
        logging.getLogger("pyomo.contrib.pynumero").warning(
            "kopt used limited memory: at least one grey box model does not support Hessians"
        )


def _entries(model: BlockData, point: NlpPoint) -> Entries:
    program = point.program
    rows, lower, upper = (each.tolist() for each in program.prices(point.x, point.multipliers))
    answer: Entries = [
        (v, {"Value": v.value, "ipopt_zL_out": low, "ipopt_zU_out": high, "Rc": low + high})
        for v, low, high in zip(program.variables, lower, upper, strict=True)
        if not v.fixed and v.parent_block() is not None
    ]
    duals = ComponentMap()
    if model.component("dual") is not None:
        # IPOPT is not given a row whose variables are all fixed.
        duals.update((row, 0.0) for row in model.component_data_objects(pyo.Constraint, True))
    duals.update(zip(program.algebraic.constraints, rows, strict=True))
    duals.update(program.grey_box_prices(point.multipliers))
    return answer + dual_entries(model, duals)
