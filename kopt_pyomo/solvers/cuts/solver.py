"""`SolverFactory("kopt.cuts")`: stability floors and rewards in LP, QP and MILP models."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import SolverResults
from pyomo.repn import generate_standard_repn

from ...blocks.coefficients import cost_unit, has_odd_units
from ...blocks.cuts import convex_uses, linearize
from ...blocks.floors.data import cut_floors
from ...blocks.floors.swing import takes_tangents, tangents_for_ac_blocks
from ...blocks.rebase import rebase
from ...blocks.swing import by_plane
from ...blocks.swing.data import stability_blocks
from ...blocks.swing.uses import Lambda2Uses, floors_relaxed, has_floors
from ...errors import check_count, check_number
from ...pyomo_tools.internals import remove_false_suffixes
from ...pyomo_tools.lock import exclusive_pyomo
from ...pyomo_tools.rows import evaluate
from ...pyomo_tools.values import (
    active_objectives,
    all_variables,
    integer_variables,
    restore_values,
    saved_values,
)
from ...status import Status
from ..budget import Budget
from ..explain import floor_message
from ..first_point import first_point
from ..model_copy import Entries, ModelCopy
from ..outcome import Outcome
from ..plugin import PyomoSolver
from ..verified_solve import Answer, dual_entries
from .master import Master, active_objective
from .proof import bound_at_point, has_small_blocks, is_large
from .request import Log
from .search import FINEST_GAP, CutSearch
from .subsolver import Subsolver


class CutsSolver(PyomoSolver):
    """Outer approximation on a copy of the model. `options` go to the subsolver."""

    label, time_option = "kopt.cuts", "time_limit"

    def has_capability(self, cap: str) -> bool:
        """Whether models with this feature are solved. Some features rest on the subsolver."""
        if cap in ("linear", "integer", "quadratic_objective"):
            return True
        subsolver = Subsolver(self._defaults.get("subsolver", "highs"), {}, Log())
        return subsolver.has_capability(cap)

    def _spared(self, model: BlockData) -> list[Lambda2Uses]:
        # An integer solve is too dear to repeat, and its cuts come only as they are needed anyway.
        if not stability_blocks(model) or integer_variables(model):
            return []
        return convex_uses(model, allow_negative=_has_whole_variables(model), allow_ac=True)

    def _stand_ins(self, model: BlockData) -> AbstractContextManager[None]:
        if any(map(takes_tangents, stability_blocks(model))):
            convex_uses(model, allow_negative=True, allow_ac=True)
        return tangents_for_ac_blocks(model)

    def _solve(
        self,
        model: BlockData,
        results: SolverResults,
        options: dict[str, Any],
        budget: Budget,
        *,
        subsolver: Any = "highs",
        gap: float | None = None,
        max_iterations: int | None = None,
        ipopt_start: bool = True,
        tee: bool = False,
        logfile: str | None = None,
    ) -> Outcome[Answer]:
        if max_iterations is not None:
            budget.max_iterations = check_count("max_iterations", max_iterations)
        budget.max_iterations = budget.max_iterations or 2000
        options = dict(options)
        # The first is HiGHS's name for it, and the second that of mpi-sppy.
        gap = options.pop("mip_rel_gap", options.pop("mipgap", gap))
        log = Log(tee, logfile)
        solver = Subsolver(subsolver, options, log)
        gap = solver.gap if gap is None else gap
        gap = None if gap is None else check_number("gap", gap, at_least=0)
        budget.time_limit = budget.time_limit or solver.seconds
        results.solver.gap, results.solver.cuts = np.inf, 0
        ipopt_start = ipopt_start and _starts_with_ipopt(model)
        if first := first_point(model, budget) if ipopt_start else None:
            first = _with_bound(first, model, results, solver, budget)
            closed = results.solver.gap <= max(gap or 0.0, FINEST_GAP)
            if closed or first.status != Status.OPTIMAL or budget.exhausted():
                status = Status.OPTIMAL if closed else Status.TIME_LIMIT
                return replace(first, status=status, message=_message(status, results.solver.gap))
        with exclusive_pyomo():
            copy = ModelCopy(model)
            uses = _prepare(copy)
            linearize(copy.model, uses, planes=has_small_blocks(model))
        master = Master(copy.model, solver, budget)
        if gap is None:
            gap = 1e-4 if master.integers else 1e-8
        absolute = check_number("the absolute gap", solver.absolute_gap, at_least=0)
        search = CutSearch(
            master, uses, budget, gap, absolute_gap=absolute / abs(copy.objective_unit)
        )
        if first and first.bound is not None:
            search.best, search.values = evaluate(search.objective.expr), saved_values(copy.model)
            search.bound = first.bound / copy.objective_unit
        outcome = _conclusion(search, master, uses, budget)
        results.solver.cuts = search.cuts
        results.solver.iterations, results.solver.gap = len(budget.history), search.gap
        outcome = replace(outcome, bound=copy.objective_unit * min(search.bound, search.best))
        if not search.values or outcome.status == Status.INFEASIBLE:
            return outcome
        restore_values(search.values)
        proven = outcome.status == Status.OPTIMAL
        promised = copy.objective_unit * search.promised if proven else None
        answer = Answer(copy.translated(_answer(master)), promised)
        return replace(outcome, point=answer, feasible=True)


def _conclusion(
    search: CutSearch, master: Master, uses: list[Lambda2Uses], budget: Budget
) -> Outcome[Answer]:
    """Run the search, and say what it has shown. It is left with a bound that holds."""
    status = search.run()
    search.close()
    status = Status.FAILED if status == Status.OPTIMAL and not search.values else status
    if not search.is_exact:
        return _without_proof(search, status, master, uses, budget)
    message, best = _message(status, search.gap), None
    if status == Status.FAILED:
        message += f": {search.failure or master.failure or 'no point meets the floors'}"
    if status == Status.INFEASIBLE:
        message, best = _why_infeasible(master, uses, budget)
    elif status == Status.FAILED and not search.values:
        # A floor barely out of reach can defeat the subsolver before it proves as much.
        cause, best = _why_infeasible(master, uses, budget, suspected=True)
        status, message = (status, message) if best is None else (Status.INFEASIBLE, cause)
    return Outcome(status, message, method="cuts", best=_named(best))


def _without_proof(
    search: CutSearch, status: Status, master: Master, uses: list[Lambda2Uses], budget: Budget
) -> Outcome[Answer]:
    """The end of a search whose cuts may have ruled out better points, or even all."""
    search.bound, best = search.proven, None
    cause = "negative couplings make λ₂ non-concave, so the cuts prove nothing"
    if not search.values and not status.is_limit:
        best = _why_infeasible(master, uses, budget)[1]
        if best is None or search.cut(keep=True) or not search.values:
            seen = "" if best is None else f"; the best λ₂ found is {best:.7g}"
            message = f"no point was found that meets the floors{seen}. There may be one: {cause}"
            return Outcome(Status.FAILED, message, method="cuts", best=_named(best))
    if search.is_closed:
        return Outcome(Status.OPTIMAL, _message(Status.OPTIMAL, search.gap), method="cuts")
    status = status if status.is_limit else Status.FEASIBLE
    return Outcome(status, f"{_message(status, search.gap)}: {cause}", method="cuts")


def _starts_with_ipopt(model: BlockData) -> bool:
    whole = model.parent_block() is None and is_large(model) and not integer_variables(model)
    blocks = stability_blocks(model)
    if has_small_blocks(model) or not (
        whole and all(b.has_grey_box() and not b.physics.coupling for b in blocks)
    ):
        return False
    if any(block.physics.has_negative_couplings() for block in blocks):
        return False
    return not any(use.is_edited() for use in convex_uses(model))


def _with_bound(
    outcome: Outcome[Answer],
    model: BlockData,
    results: SolverResults,
    subsolver: Subsolver,
    budget: Budget,
) -> Outcome[Answer]:
    """IPOPT's outcome with the subsolver's bound on it, whose gap goes into `results`."""
    if outcome.status != Status.OPTIMAL:
        return outcome
    copy = ModelCopy(model)
    uses = _prepare(copy)
    for use in uses:
        by_plane.linearize(use.block)
    for floor in cut_floors(copy.model):
        floor.linearize()
    best = evaluate(active_objective(copy.model).expr)
    quadratic = active_objective(copy.model).polynomial_degree() not in (0, 1)
    bound = min(bound_at_point(Master(copy.model, subsolver, budget)), best)
    size = max(abs(best), 1.0 if quadratic else 1e-9)
    results.solver.iterations, results.solver.gap = 1, (best - bound) / size
    results.solver.cuts = sum(len(use.block.cuts) for use in uses)
    return replace(outcome, bound=copy.objective_unit * bound)


def _named(best: float | None) -> dict[str, float]:
    return {} if best is None else {"lambda2": best}


def _message(status: Status, gap: float) -> str:
    return f"{status.words} at a gap of {gap:.2g}"


def _prepare(copy: ModelCopy) -> list[Lambda2Uses]:
    """Make the copy a model to minimise, in sizes that suit a subsolver's tolerances."""
    model = copy.model
    remove_false_suffixes(model)
    unit = 1.0
    if has_odd_units(model):
        copy.units = rebase(model)
        unit = next((u for part, u in copy.units.items() if part.ctype is pyo.Objective), 1.0)
    uses = convex_uses(model, allow_negative=_has_whole_variables(model))
    _scale_floors(uses, copy.units)
    if not active_objectives(model):
        model.add_component(unique_component_name(model, "objective"), pyo.Objective(expr=0.0))
    objective = active_objective(model)
    sizes = {id(use.block.lambda2): use.block.intact.grey_box.scale for use in uses}
    form = generate_standard_repn(objective.expr)
    linear = zip(form.linear_vars, form.linear_coefs, strict=True)
    terms = [c * min(sizes.get(id(v), 1.0), 1.0) for v, c in linear] + [*form.quadratic_coefs]
    # The square of a sum, once expanded, hides the small costs inside its large coefficients.
    hidden = any(first is not second for first, second in form.quadratic_vars)
    own = cost_unit(terms, hidden=hidden) if form.nonlinear_expr is None else 1.0
    # Not every subsolver's bound has the right sign when it maximises.
    factor = int(objective.sense) * own
    copy.objective_unit, objective.sense = factor * unit, pyo.minimize
    if factor != 1:
        objective.expr = objective.expr * (1 / factor)
    return uses


def _has_whole_variables(model: BlockData) -> bool:
    """Fixed integers count too, so that the solve for prices takes the same solver."""
    return not all(variable.is_continuous() for variable in all_variables(model))


def _scale_floors(uses: list[Lambda2Uses], units: ComponentMap) -> None:
    """Enlarge the floors on a small λ₂, which the subsolver's absolute tolerance would blur."""
    own = ComponentMap()
    for use in uses:
        for row, coefficient in use.rows:
            size = abs(coefficient) * use.block.intact.grey_box.scale
            if size < 0.1 and row not in own:
                own[row] = unit = size / 100
                units[row] = unit * units.get(row, 1.0)
                low, high = (None if side is None else side / unit for side in (row.lb, row.ub))
                row.set_value((low, (1 / unit) * row.body, high))
    for use in uses:
        use.rows = [(row, coefficient / own.get(row, 1.0)) for row, coefficient in use.rows]


def _answer(master: Master) -> Entries:
    """The copy's values, and for a continuous model its duals and reduced costs."""
    suffixes = dict(active_import_suffix_generator(master.model))
    costs, answer = suffixes.get("rc", ComponentMap()), []
    for v in all_variables(master.model):
        if not v.fixed and v.value is not None:
            value = round(v.value) if v.is_integer() else v.value
            answer.append((v, {"Value": value} | ({"Rc": costs[v]} if v in costs else {})))
    return answer + dual_entries(master.model, suffixes.get("dual", ComponentMap()))


def _why_infeasible(
    master: Master, uses: list[Lambda2Uses], budget: Budget, *, suspected: bool = False
) -> tuple[str, float | None]:
    cause = "the constraints and loading limits cannot be met, whatever the floor on λ₂"
    if not has_floors(uses):
        return cause, None
    with floors_relaxed(master.model, uses) as scratch:
        relaxed = convex_uses(master.model, allow_negative=True)
        scale = max(use.block.intact.grey_box.scale for use in uses)

        def follow() -> None:
            scratch.shortfall.set_value(max(map(Lambda2Uses.shortfall, uses)), skip_validation=True)

        master.subsolver.restart()
        search = CutSearch(
            master, relaxed, budget, 1e-5 if master.integers else 1e-7, scale, follow
        )
        status = search.run()
    if status == Status.INFEASIBLE or (suspected and search.bound <= 0):
        return cause, None
    if not search.values:
        return f"the floor on λ₂ cannot be met; the search for the best ended in {status}", None
    restore_values(search.values)
    message, best = floor_message(uses)
    if status != Status.OPTIMAL and np.isfinite(search.bound):
        message += (
            f" (the best found so far; up to {search.best - search.bound:.2g} more may be possible)"
        )
    return message, best
