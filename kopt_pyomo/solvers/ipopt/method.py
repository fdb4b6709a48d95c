"""The default method of `optimize`: build the Pyomo model and solve it with IPOPT."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo

from ...errors import NoSteadyStateError
from ...modeling.block import StabilityBlockData
from ...modeling.build import problem_model, set_point
from ...modeling.constraints import Redispatch
from ...modeling.exclusive import bulk_work
from ...modeling.greybox import LosslessGreyBox
from ...modeling.problem import Problem
from ...modeling.rebase import rebase
from ...network import Floats
from ...numerics.tangent import tangent
from ..explain import empty_box_message, no_start_message
from ..solution import Settings, Solution, StateMultipliers, rebased
from .continuation import NONCONVEX, Tuning
from .driver import Driver
from .run import Outcome
from .seen import Seen

#: Above this many branches, the model is lazy and a box problem stops at `_TARGET_GAP`.
_LARGE = 300
_TARGET_GAP = 7e-7
_TUNING = {"bound_relax_factor": 0.0, "tol": 1e-8}
#: Mehrotra's predictor–corrector halves the iterations on a box, but has no line search to save it.
_MEHROTRA = {
    "mehrotra_algorithm": "yes",
    "least_square_init_primal": "no",
    "bound_mult_init_val": 0.1,
    "fast_step_computation": "yes",
}
_AGAINST_MEHROTRA = {"mehrotra_algorithm", "mu_strategy", "mu_oracle", "hessian_approximation"}


def solve_with_ipopt(
    problem: Problem,
    settings: Settings,
    formulation: str = "sparse",
    hessian: str = "auto",
    start: tuple[Floats, Floats] | None = None,
) -> Solution:
    if message := empty_box_message(problem):
        empty = Solution(problem.network.omega, status="infeasible", message=message)
        return empty if problem.most_moved else _with_least_budget(problem, settings, empty)
    unit = problem.network.unit
    if natural := problem.rebased():
        start = start and (start[0] / unit, start[1] / unit)
        with rebased(settings.budget, unit) as restored:
            return restored(solve_with_ipopt(natural, settings, formulation, hessian, start))
    if problem.flow == "exact" and start is None and formulation == "sparse":
        # The cut-set optimum is a cheap start, and one that the exact solve can only improve.
        first = solve_with_ipopt(replace(problem, flow="cutset"), settings, formulation, hessian)
        if first.status == "optimal" and first.coupling is not None:
            start = first.omega, first.coupling
    seen = Seen(problem, start)
    try:
        with bulk_work(), rebased(settings.budget, unit) as restored:
            lazy = problem.network.n_edges > _LARGE and unit == 1
            model = problem_model(problem, formulation, hessian, lazy=lazy)
            if start is not None:
                set_point(model, *start)
            if unit != 1:
                rebase(model)
            found = restored(_solve_model(problem, model, replace(settings, seen=seen.add)))
    except NoSteadyStateError as error:
        return Solution(problem.network.omega, status="failed", message=no_start_message(error))
    if found.status == "infeasible" and problem.most_moved < np.inf:
        return _with_least_budget(problem, settings, found)
    return found if found.status in ("optimal", "infeasible") else seen.best(found, unit)


def _solve_model(problem: Problem, model: pyo.ConcreteModel, settings: Settings) -> Solution:
    block, options = model.sync, settings.options
    decisions = [*model.omega.values(), *model.coupling.values()]
    settings = replace(settings, decisions=decisions, n_nodes=len(model.omega))
    plain = problem.is_box and problem.flow == "cutset" and not problem.outages
    if plain and block.formulation.lazy and "tol" not in options:
        settings = replace(
            settings, gap_closed=partial(_gap_closed, problem, block.intact.grey_box)
        )
    clash = block.formulation.hessian == "lbfgs" or not _AGAINST_MEHROTRA.isdisjoint(options)
    tuning = Tuning(
        _TUNING | NONCONVEX if problem.unusual_sets or problem.tuned_edges else _TUNING,
        _MEHROTRA if plain and not clash else {},
    )
    outcome = Driver(model, settings, tuning).solve(restore_first=True)
    tuned, omega = block.physics.current()
    proven = problem.provable and outcome.status == "optimal" and block.physics.unit == 1
    return Solution(
        omega,
        tuned.coupling,
        "failed" if outcome.status in ("small_step", "unbounded") else outcome.status,
        outcome.message,
        sum(state.grey_box.evaluations for state in block.states()),
        _multipliers(block, outcome) if proven else (),
    )


def _with_least_budget(problem: Problem, settings: Settings, infeasible: Solution) -> Solution:
    """If only `max_mw` is in the way, say how much would do."""
    assert problem.redispatch is not None
    network, asked = problem.network, problem.redispatch.max_mw
    # A budget that no dispatch can use up, in place of the user's.
    ample = Redispatch(
        float(network.capacity.sum() + np.abs(network.omega).sum()) * network.base_mva
    )
    sets = (ample, *(each for each in problem.constraints if not isinstance(each, Redispatch)))
    if message := empty_box_message(wider := replace(problem, constraints=sets)):
        return replace(infeasible, message=message)
    with bulk_work():
        model = problem_model(wider, "sparse", "auto", lazy=network.n_edges > _LARGE)
        if not len(model.redispatch.raised):
            return infeasible
        outcome = Driver(model, Settings({}, settings.budget)).least(model.redispatch.budget.body)
        moved = np.abs(model.sync.physics.current()[1] - network.omega).sum() / 2 * network.base_mva
    if outcome.status != "optimal":
        return replace(infeasible, message=outcome.message or infeasible.message)
    # Rounded up, so that the figure shown will do.
    step = 10.0 ** (np.floor(np.log10(moved or 1.0)) - 4)
    least = np.ceil(moved / step + 0.01) * step
    message = (
        f"max_mw = {asked:g} is too little to reach the limits: that takes at least {least:.5g} MW"
    )
    return replace(infeasible, message=message)


def _gap_closed(problem: Problem, grey_box: LosslessGreyBox, omega: Floats) -> bool:
    """Whether the tangent plane at `omega` promises next to nothing more anywhere in the box."""
    if (np.abs(grey_box.delta) > problem.branch_limits()).any():
        return False
    plane = tangent(problem.network, grey_box.delta, grey_box.soft.slope)
    lambda2 = grey_box.soft.lambda2
    return problem.highest(plane) - lambda2 <= _TARGET_GAP * abs(lambda2)


def _multipliers(block: StabilityBlockData, outcome: Outcome) -> tuple[StateMultipliers, ...]:
    assert outcome.program is not None and outcome.run is not None
    duals = outcome.program.duals(outcome.run.x, outcome.run.multipliers)
    found = []
    for state in block.states():
        prices = np.zeros(block.network.n_edges)
        for edge, row in state.loading_limit.items():
            prices[edge] += duals.get(row, 0.0)
        for edge, row in state.rating_limit.items():
            prices[edge] += duals.get(row, 0.0) * block.network.coupling[edge]
        share = duals.get(state.worst_case, 0.0) if block.outages else 1.0
        found.append(
            StateMultipliers(state.lost, max(share, 0.0), state.grey_box.soft.slope, prices)
        )
    return tuple(found)
