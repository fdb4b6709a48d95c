"""`SolverFactory("kopt.cuts")`: stability floors and rewards in LP, QP and MILP models."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import SolverResults
from pyomo.repn import generate_standard_repn

from ...errors import check_count, check_number
from ...modeling.block import stability_blocks
from ...modeling.cuts import by_plane
from ...modeling.cuts.separation import convex_usage, linearize
from ...modeling.floors import Usage, floors_relaxed, has_floors
from ...modeling.rows import evaluate
from ...modeling.values import all_variables, integer_variables, restore_values, saved_values
from ..checked import Claim
from ..explain import floor_message
from ..first_point import first_point
from ..plugin import PyomoSolver, start_log
from ..solution import Budget
from ..twin import Answer, Twin
from .master import Master, active_objective
from .proof import bound_at_point, is_large
from .search import FINEST_GAP, CutSearch
from .subsolver import Log, Subsolver


class CutsSolver(PyomoSolver):
    """Outer approximation on a copy of the model. `options` go to the subsolver."""

    label, time_option = "kopt.cuts", "time_limit"

    def _solve(
        self,
        model: BlockData,
        results: SolverResults,
        options: dict[str, Any],
        budget: Budget,
        *,
        subsolver: Any = "highs",
        gap: float | None = None,
        max_iterations: int = 2000,
        tee: bool = False,
        logfile: str | None = None,
    ) -> Claim:
        budget.max_iterations = check_count("max_iterations", max_iterations)
        gap = options.pop("mip_rel_gap", gap)
        gap = None if gap is None else check_number("gap", gap, at_least=0)
        log = Log(tee, None if logfile is None else start_log(logfile))
        solver = partial(Subsolver, subsolver, options, log)
        results.solver.gap, results.solver.cuts = np.inf, 0
        if first := first_point(model, budget) if _suits_ipopt(model) else None:
            first = _with_bound(first, model, results, solver(), budget)
            closed = results.solver.gap <= max(gap or 0.0, FINEST_GAP)
            if closed or first.status != "optimal" or budget.exhausted():
                status = "optimal" if closed else "time_limit"
                return replace(first, status=status, message=_message(status, results.solver.gap))
        twin = Twin(model)
        usage = _prepare(twin)
        linearize(twin.model, usage)
        master = Master(twin.model, solver(), budget)
        if gap is None:
            gap = 1e-4 if master.integers else 1e-8
        search = CutSearch(master, usage, budget, gap)
        if first and first.bound is not None:
            search.best, search.values = evaluate(search.objective.expr), saved_values(twin.model)
            search.bound = first.bound / twin.objective_unit
        status = search.run()
        search.close()
        status = "failed" if status == "optimal" and not search.values else status
        message, best = _message(status, search.gap), None
        if status == "infeasible":
            message, best = _why_infeasible(master, usage, budget)
        elif status == "failed" and not search.values:
            # A floor barely out of reach can defeat the subsolver before it proves as much.
            cause, best = _why_infeasible(master, usage, budget, suspected=True)
            status, message = (status, message) if best is None else ("infeasible", cause)
        results.solver.best_lambda2, results.solver.cuts = best, search.cuts
        results.solver.iterations, results.solver.gap = len(budget.history), search.gap
        bound = twin.objective_unit * min(search.bound, search.best)
        if not search.values or status == "infeasible":
            return Claim(status, message, bound=bound)
        restore_values(search.values)
        promised = twin.objective_unit * search.promised
        return Claim(
            status, message, twin.translated(_answer(master)), promised, bound, feasible=True
        )


def _suits_ipopt(model: BlockData) -> bool:
    whole = model.parent_block() is None and is_large(model) and not integer_variables(model)
    blocks = stability_blocks(model)
    if not (whole and all(b.has_grey_box() and not b.physics.coupling for b in blocks)):
        return False
    convex_usage(model)
    return not by_plane.would_drop_edits(model, blocks)


def _with_bound(
    claim: Claim, model: BlockData, results: SolverResults, subsolver: Subsolver, budget: Budget
) -> Claim:
    """IPOPT's claim with the subsolver's bound on it, whose gap goes into `results`."""
    if claim.status != "optimal":
        return claim
    twin = Twin(model)
    usage = _prepare(twin)
    for use in usage:
        by_plane.linearize(use.block)
    best = evaluate(active_objective(twin.model).expr)
    quadratic = active_objective(twin.model).polynomial_degree() not in (0, 1)
    bound = min(bound_at_point(Master(twin.model, subsolver, budget)), best)
    size = max(abs(best), 1.0 if quadratic else 1e-9)
    results.solver.iterations, results.solver.gap = 1, (best - bound) / size
    results.solver.cuts = sum(len(use.block.cuts) for use in usage)
    return replace(claim, bound=twin.objective_unit * bound)


def _message(status: str, gap: float) -> str:
    return f"{status.replace('_', ' ')} at a gap of {gap:.2g}"


def _prepare(twin: Twin) -> list[Usage]:
    """Make the copy a model to minimise, in sizes that suit a subsolver's tolerances."""
    model = twin.model
    # oemof.solph puts None under these names, and Pyomo's HiGHS interface takes them for suffixes.
    for name in ("dual", "rc", "slack"):
        if name in vars(model) and not isinstance(vars(model)[name], pyo.Suffix):
            delattr(model, name)
    usage = convex_usage(model)
    _scale_floors(usage, twin.units)
    if next(model.component_data_objects(pyo.Objective, active=True), None) is None:
        model.add_component(unique_component_name(model, "objective"), pyo.Objective(expr=0.0))
    objective = active_objective(model)
    sizes = {id(use.block.lambda2): use.block.intact.grey_box.scale for use in usage}
    form = generate_standard_repn(objective.expr)
    linear = zip(form.linear_vars, form.linear_coefs, strict=True)
    terms = [c * min(sizes.get(id(v), 1.0), 1.0) for v, c in linear] + [*form.quadratic_coefs]
    size = max(map(abs, terms), default=0.0) if form.nonlinear_expr is None else 1.0
    # Not every subsolver's bound has the right sign when it maximises.
    twin.objective_unit = int(objective.sense) * (size if 0 < size < 0.01 else 1.0)
    objective.sense = pyo.minimize
    if twin.objective_unit != 1:
        objective.expr = objective.expr * (1 / twin.objective_unit)
    return usage


def _scale_floors(usage: list[Usage], units: ComponentMap) -> None:
    """Enlarge the floors on a small λ₂, which the subsolver's absolute tolerance would blur."""
    for use in usage:
        for row, coefficient in use.rows:
            size = abs(coefficient) * use.block.intact.grey_box.scale
            if size < 0.1 and row not in units:
                units[row] = unit = size / 100
                low, high = (None if side is None else side / unit for side in (row.lb, row.ub))
                row.set_value((low, (1 / unit) * row.body, high))
    for use in usage:
        use.rows = [(row, coefficient / units.get(row, 1.0)) for row, coefficient in use.rows]


def _answer(master: Master) -> Answer:
    """The copy's values, and for a continuous model its duals and reduced costs."""
    suffixes = dict(active_import_suffix_generator(master.model))
    costs, answer = suffixes.get("rc", ComponentMap()), []
    for v in all_variables(master.model):
        if not v.fixed and v.value is not None:
            value = round(v.value) if v.is_integer() else v.value
            answer.append((v, {"Value": value} | ({"Rc": costs[v]} if v in costs else {})))
    return answer + [(row, {"Dual": dual}) for row, dual in suffixes.get("dual", {}).items()]


def _why_infeasible(
    master: Master, usage: list[Usage], budget: Budget, *, suspected: bool = False
) -> tuple[str, float | None]:
    cause = "the constraints and loading limits cannot be met, whatever the floor on λ₂"
    if not has_floors(usage):
        return cause, None
    with floors_relaxed(master.model, usage) as scratch:
        relaxed = convex_usage(master.model)
        scale = max(use.block.intact.grey_box.scale for use in usage)

        def follow() -> None:
            scratch.shortfall.set_value(max(map(Usage.shortfall, usage)), skip_validation=True)

        master.subsolver.restart(master.model)
        search = CutSearch(
            master, relaxed, budget, 1e-5 if master.integers else 1e-7, scale, follow
        )
        status = search.run()
    if status == "infeasible" or (suspected and search.bound <= 0):
        return cause, None
    if not search.values:
        return f"the floor on λ₂ cannot be met; the search for the best ended in {status}", None
    restore_values(search.values)
    message, best = floor_message(usage)
    if status != "optimal" and np.isfinite(search.bound):
        message += (
            f" (the best found so far; up to {search.best - search.bound:.2g} more may be possible)"
        )
    return message, best
