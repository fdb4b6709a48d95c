"""HiGHS searches the plans under cuts. That takes a user's own rules, and a joint redispatch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap

from ...blocks.rebase import rebase
from ...blocks.swing.data import StabilityBlockData, stability_blocks
from ...errors import InputError
from ...numerics.clock import Stop, check_time
from ...problem.build import problem_model, set_point, with_own_values
from ...problem.constraint_set import sets_model
from ...problem.problem import Problem
from ...problem.region import Point
from ...pyomo_tools.rows import evaluate, objective_size
from ...pyomo_tools.values import restore_values
from ...status import Status
from ..budget import Budget, Settings
from ..cuts.master import Master
from ..cuts.own_model import GAP, search_of
from ..cuts.search import CutSearch
from ..outcome import Outcome
from ..supported import require_linear_rows, require_supported
from ..units import from_unit

#: The share of the time by which the rounds on the relaxation must end.
_RELAXATION_UNTIL = 0.8
_RELAXATION_ROUNDS = 40


def search_by_cuts(
    problem: Problem, settings: Settings, start: Point, feasible: bool
) -> Outcome[Point]:
    """Search a problem `with_candidates`, from a plan that may be known to be `feasible`."""
    assert problem.candidates is not None
    budget, unit = settings.budget, problem.network.unit
    check_time("stating the problem for HiGHS")
    model = problem_model(problem, "sparse", "auto", lazy=True)
    set_point(model, problem, start)
    units = rebase(model) if unit != 1 else ComponentMap()
    block = model.sync
    if problem.aim is None:
        model.objective.set_value(block.lambda2)
        size, units[model.objective] = block.intact.grey_box.scale, unit
    else:
        size = abs(evaluate(model.objective.expr)) or objective_size(model.objective.expr)
    search, master, factor = search_of(model, size, budget, settings.options, settings.tee)
    factor *= units.get(model.objective, 1.0)
    if problem.aim is None:
        search.bound = -block.reach.ceiling / size
        budget.bound = lambda: (factor * search.best, factor * search.bound)

    def run() -> Outcome[Point]:
        try:
            for each in stability_blocks(model):
                each.lambda2.set_value(each.reach.ceiling, skip_validation=True)
            search.cut(keep=feasible)
            if problem.aim is None:
                _bound_relaxation(search, master, block, budget)
            status = search.run()
        except Stop as stop:
            status = stop.status
        return Outcome(status, bound=factor * search.bound, evaluations=search.cuts)

    outcome = replace(from_unit(unit, budget, run), point=start)
    if not search.values:
        failed = outcome.status == Status.OPTIMAL
        return replace(outcome, status=Status.FAILED) if failed else outcome
    restore_values(search.values)
    omega = np.array([v.value * units.get(v, 1) for v in model.omega.values()])
    coupling = problem.network.coupling.copy()
    built = np.round([switch.value for switch in block.physics.switches])
    coupling[problem.tuned_edges] = built * problem.candidates.coupling
    point = replace(start, omega=omega if problem.tunes_omega else start.omega, coupling=coupling)
    if problem.needs_outputs:
        grid, own = block.physics.current()
        point = replace(point, output=unit * grid.outputs_at(own))
    return replace(outcome, point=with_own_values(point, model, units))


def require_linear_sets(problem: Problem) -> None:
    """Refuse, in the user's own terms, the constraint sets that HiGHS cannot take."""
    for each in problem.partly_described_sets:
        block = sets_model([each], problem.network, problem.start, problem.tuned_edges)
        try:
            require_supported(block, "HiGHS")
            require_linear_rows(block, "HiGHS")
        except InputError as error:
            raise InputError(
                f"NewLines cannot be combined with {type(each).__name__}, whose constraints are "
                "not all linear: choose the lines first, and then optimise `result.network`"
            ) from error


def _bound_relaxation(
    search: CutSearch, master: Master, block: StabilityBlockData, budget: Budget
) -> None:
    """Bound the plans that may build a share of each line, by cuts at a running mean of optima."""
    switches = block.physics.switches
    mean = np.array([switch.value for switch in switches], dtype=float)
    until = _RELAXATION_UNTIL * (budget.time_limit or np.inf)
    with master.restricted():
        for step in range(_RELAXATION_ROUNDS):
            _, found, bound = master.solve(0.0)
            search.bound = max(search.bound, bound)
            if not found or budget.seconds > until or search.gap <= GAP:
                return
            mean += (np.array([switch.value for switch in switches]) - mean) * 2 / (step + 4)
            for switch, value in zip(switches, mean.tolist(), strict=True):
                switch.set_value(value, skip_validation=True)
            promised = block.lambda2.value
            if not search.cut(keep=False) or block.lambda2.value >= 0.998 * promised:
                return
