"""`SolverFactory("kopt.cuts")`: stability floors and rewards in LP, QP and MILP models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import SolverResults

from ...errors import InputError, check_count, check_number
from ...modeling.cuts.separation import convex_usage, linearize
from ...modeling.floors import Usage, floors_relaxed, has_floors
from ...modeling.values import all_variables, restore_values
from ...numerics.threads import one_thread
from ..explain import floor_message
from ..plugin import Answer, PyomoSolver
from ..solution import Budget
from ..supported import require_linear_rows, require_supported
from .master import Master
from .search import CutSearch


class CutsSolver(PyomoSolver):
    """Outer approximation on a copy of the model. `options` go to the subsolver."""

    name = "kopt.cuts"

    def _solve(
        self,
        model: BlockData,
        results: SolverResults,
        options: dict[str, Any],
        *,
        subsolver: Any = "highs",
        gap: float | None = None,
        time_limit: float | None = None,
        max_iterations: int = 2000,
        tee: bool = False,
    ) -> tuple[str, str, Answer]:
        if (time_limit := options.pop("time_limit", time_limit)) is not None:
            time_limit = check_number("time_limit", time_limit, above=0)
        budget = Budget(time_limit, check_count("max_iterations", max_iterations))
        gap = options.pop("mip_rel_gap", gap)
        gap = None if gap is None else check_number("gap", gap, at_least=0)
        if model.parent_block() is not None:
            raise InputError(f"kopt.cuts solves whole models, but {model.name} is a block of one")
        # Pyomo logs an error for each plain attribute that it cannot copy; none matters here.
        with LoggingIntercept(module="pyomo.core"):
            copy = model.clone()
        pairs = list(zip(_parts(model), _parts(copy), strict=True))
        factors = _scale_floors(usage := convex_usage(copy))
        linearize(copy, usage)
        if next(copy.component_data_objects(pyo.Objective, active=True), None) is None:
            copy.add_component(unique_component_name(copy, "objective"), pyo.Objective(expr=0.0))
        master = Master(copy, subsolver, options, budget, tee)
        require_supported(copy, str(subsolver), *([] if master.is_highs else [pyo.SOSConstraint]))
        if master.is_highs:
            require_linear_rows(copy)
        if gap is None:
            gap = 1e-4 if master.integers else 1e-8
        search = CutSearch(master, usage, budget, gap)
        with one_thread():
            status = search.run()
            search.close()
            status = "failed" if status == "optimal" and not search.values else status
            message, best = f"{status.replace('_', ' ')} at a gap of {search.gap:.2g}", None
            if status == "infeasible":
                message, best = _why_infeasible(master, usage, budget)
            elif status == "failed" and not search.values:
                # A floor barely out of reach can defeat the subsolver before it proves as much.
                cause, best = _why_infeasible(master, usage, budget, suspected=True)
                status, message = (status, message) if best is None else ("infeasible", cause)
        results.solver.best_lambda2, results.solver.cuts = best, search.cuts
        results.solver.iterations, results.solver.gap = len(budget.history), search.gap
        results.problem.sense, sense = search.objective.sense, int(search.objective.sense)
        sides = sorted([sense * min(search.bound, search.best), sense * search.best])
        results.problem.lower_bound, results.problem.upper_bound = sides
        if not search.values or status == "infeasible":
            return status, message, []
        restore_values(search.values)
        return status, message, _answer(pairs, master, factors)


def _scale_floors(usage: list[Usage]) -> dict[int, float]:
    """Enlarge the floors on a small λ₂, which the subsolver's absolute tolerance would blur."""
    factors: dict[int, float] = {}
    for use in usage:
        for row, coefficient in use.rows:
            if (size := abs(coefficient) * use.block.intact.grey_box.scale) < 0.1 and id(
                row
            ) not in factors:
                factors[id(row)] = factor = 100 / size
                low, high = (None if side is None else factor * side for side in (row.lb, row.ub))
                row.set_value((low, factor * row.body, high))
    for use in usage:
        use.rows = [(row, coefficient * factors.get(id(row), 1.0)) for row, coefficient in use.rows]
    return factors


def _parts(model: BlockData) -> list[ComponentData]:
    return all_variables(model) + list(model.component_data_objects(pyo.Constraint, active=True))


def _answer(
    pairs: list[tuple[ComponentData, ComponentData]], master: Master, factors: dict[int, float]
) -> Answer:
    """The copy's values, and for a continuous model its duals, under the user's own components."""
    duals = (
        {}
        if master.integers
        else dict(active_import_suffix_generator(master.model)).get("dual", {})
    )
    answer: Answer = []
    for own, twin in pairs:
        if own.ctype is pyo.Constraint:
            answer += (
                [(own, {"Dual": duals[twin] * factors.get(id(twin), 1.0)})] if twin in duals else []
            )
        elif not own.fixed and twin.value is not None:
            answer.append((own, {"Value": round(twin.value) if own.is_integer() else twin.value}))
    return answer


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

        master.restart()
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
