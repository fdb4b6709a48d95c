"""The default method of `optimize`: build the Pyomo model and solve it with IPOPT."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from ... import sizes
from ...blocks.floors.local import local_floors
from ...blocks.rebase import rebase
from ...blocks.swing.data import StabilityBlockData
from ...blocks.swing.greybox import LosslessGreyBox
from ...errors import InputError, NoSteadyStateError
from ...network import Floats
from ...network.power_flow import Circuit
from ...numerics.clock import Stop, check_time
from ...numerics.flow_models import CUTSET
from ...problem.build import decision_variables, point_of, problem_model, with_own_values
from ...problem.constraint_set import own_variables
from ...problem.problem import Problem
from ...problem.region import Point
from ...pyomo_tools.lock import exclusive_pyomo
from ...status import RESULT_STATUSES, Status
from ...verification.gap import StateMultipliers, tangent_gap
from ..budget import Budget, Settings
from ..explain import empty_box_message, no_start_message
from ..floors.cutting import keep_cut_floors
from ..floors.shortfall import may_be_a_floor, with_best_level
from ..floors.tangents import keep_local_floors
from ..outcome import Outcome
from ..units import from_unit
from .continuation import NONCONVEX, Run, Tuning, last_point
from .driver import Driver
from .incumbent import Incumbents, best_feasible
from .nlp.callbacks import Observer
from .power_flow_start import with_power_flow

#: A box problem with a lazy model stops once its proven gap is this small.
_TARGET_GAP = 7e-7
_TUNING = {"bound_relax_factor": 0.0, "tol": 1e-8}
#: Mehrotra's predictor–corrector halves the iterations on a box, but has no line search to save it.
_MEHROTRA = {
    "mehrotra_algorithm": "yes",
    "least_square_init_primal": "no",
    "bound_mult_init_val": 0.1,
    "fast_step_computation": "yes",
    # A minimum-degree ordering (QAMD) suits large grids better than the one that MUMPS would pick.
    "mumps_pivot_order": 6,
}
#: It gives a bound on the objective of a model that holds its optimum, and may use the model up.
Proof = Callable[[pyo.ConcreteModel, Budget], float | None]
_AGAINST_MEHROTRA = {"mehrotra_algorithm", "mu_strategy", "mu_oracle", "hessian_approximation"}


def solve_with_ipopt(
    settings: Settings, problem: Problem, start: Point | None = None, prove: Proof | None = None
) -> Outcome[Point]:
    """Without an optimum, the point is the best feasible one that IPOPT passed, if there is one.

    The search for local floors stays near `start`, if there is one.
    """
    most_moved = problem.region.most_moved
    if message := empty_box_message(problem):
        empty = Outcome[Point](Status.INFEASIBLE, message)
        return empty if most_moved else with_least_budget(problem, settings, empty)
    flow = problem.flow_model
    if flow.lossless and not flow.linear and start is None and settings.formulation == "sparse":
        # The cut-set optimum is a cheap start, and one that the exact solve can only improve.
        first = solve_with_ipopt(settings, problem.in_flow(CUTSET))
        start = first.point if first.status == Status.OPTIMAL else None
    # The unit is 1 unless a user's own set kept the problem from being rebased as a whole.
    incumbents, unit = Incumbents(), problem.network.unit
    try:
        if not flow.lossless:
            start = with_power_flow(problem, settings, start)
        check_time("building the model")
        with exclusive_pyomo():
            lazy = problem.network.n_edges > sizes.LAZY_MODEL_BRANCHES and unit == 1
            model = problem_model(
                problem, settings.formulation, settings.hessian, lazy=lazy, start=start
            )
            _refuse_integers(model)
            units = rebase(model) if unit != 1 else ComponentMap()
            once = partial(_solve_model, problem, model, settings, incumbents, units)
            work = partial(_keeping_floors, model, once, start is not None)
            found = from_unit(unit, settings.budget, work)
            bound = prove and found.status == Status.OPTIMAL and prove(model, settings.budget)
            # Only λ₂ is in per unit, and so follows a problem that was rebased.
            size = units.get(model.objective, 1.0) * (1 if problem.aim else problem.limits.unit)
            found = replace(
                found,
                bound=size * bound if isinstance(bound, float) else None,
                prices=tuple(size * price for price in found.prices),
            )
    except NoSteadyStateError as error:
        return Outcome(Status.FAILED, no_start_message(error))
    except Stop as stop:
        return Outcome(stop.status, stop.message, start)
    if found.status == Status.INFEASIBLE and (found.best or found.is_local):
        return found
    if found.status in (Status.INFEASIBLE, Status.FAILED) and (smooth := _unswitched(problem)):
        return solve_with_ipopt(
            settings, smooth, problem.start if problem.has_local_floors else None
        )
    if found.status == Status.INFEASIBLE and problem.limits.no_switching:
        lost = "IPOPT left the feasible points around the start, and found no way back"
        found = replace(found, status=Status.FAILED, message=lost)
    if found.status == Status.INFEASIBLE and most_moved < np.inf:
        return with_least_budget(problem, settings, found)
    if found.status in (Status.OPTIMAL, Status.INFEASIBLE):
        return found
    if not (incumbents.decisions or start or found.status == Status.FAILED):
        # The time ran out before IPOPT began.
        return replace(found, point=None)
    points = [each for each in (found.point, start, problem.start) if each]
    points += [point_of(problem, each, unit) for each in incumbents.decisions]
    return replace(found, point=best_feasible(problem, points) or found.point)


def _keeping_floors(
    model: pyo.ConcreteModel, solve: Callable[[], Outcome[Point]], from_here: bool
) -> Outcome[Point]:
    keep = partial(keep_local_floors, model, partial(keep_cut_floors, model, solve))
    found = keep(from_here=from_here)
    return with_best_level(model, found, keep) if may_be_a_floor(model, found) else found


def _refuse_integers(model: pyo.ConcreteModel) -> None:
    for variable in own_variables(model.sets, model.set_blocks).values():
        if not variable.is_continuous():
            raise InputError(
                f"{variable.name} is an integer, which IPOPT cannot decide: state the problem "
                'with build_model, and solve it with "kopt.cuts"'
            )


def _unswitched(problem: Problem) -> Problem | None:
    """A smooth problem around a feasible start, for a search that switching buses led astray."""
    limits, lossless = problem.limits, problem.flow_model.lossless
    if lossless or limits.no_switching or not Circuit(problem.network).balances.switches.any():
        return None
    smooth = replace(problem, limits=replace(limits, no_switching=True))
    return smooth if problem.is_feasible(problem.start) else None


def _solve_model(
    problem: Problem,
    model: pyo.ConcreteModel,
    settings: Settings,
    incumbents: Incumbents,
    units: ComponentMap,
) -> Outcome[Point]:
    block, options = model.sync, settings.options
    observer = Observer(decision_variables(model), len(model.omega), incumbents.add)
    plain = (
        problem.is_plain and problem.is_box and problem.flow_model.linear and not problem.outages
    )
    if plain and block.formulation.lazy and "tol" not in options:
        closed = partial(_gap_closed, problem, block.intact.grey_box)
        observer = replace(observer, gap_closed=closed)
    clash = block.formulation.hessian == "lbfgs" or not _AGAINST_MEHROTRA.isdisjoint(options)
    nonconvex = problem.tuned_edges or not problem.region.complete
    # IPOPT's penalty line search cannot recover from a trial point without a power flow.
    tuning = Tuning(
        _TUNING | NONCONVEX if nonconvex and problem.flow_model.lossless else _TUNING,
        _MEHROTRA if plain and not clash else {},
        hasty=any(each.has_tangents for each in local_floors(model)),
    )
    own_rows = any(not (r.complete or r.norm_floor) for r in problem.regions)
    run = Driver(model, settings, tuning, observer).solve(restore_first=True, own_rows=own_rows)
    tuned, omega = block.physics.current()
    output = tuned.outputs_at(omega) if problem.needs_outputs else None
    point = Point(
        omega, tuned.coupling, tuned.ac.held if problem.tuned_voltages else None, {}, output
    )
    solved = run.status == Status.OPTIMAL and run.point is not None
    proven = problem.provable and solved and block.physics.unit == 1
    duals = _duals(run) if solved and (proven or problem.floors) else ComponentMap()
    return Outcome(
        run.status if run.status in RESULT_STATUSES else Status.FAILED,
        run.message,
        with_own_values(point, model, units),
        best=run.best,
        prices=tuple(floor.price(duals) for floor in model.floor_blocks if solved),
        evaluations=sum(state.grey_box.evaluations for state in block.states()),
        multipliers=_multipliers(block, duals) if proven else (),
    )


def with_least_budget(
    problem: Problem, settings: Settings, infeasible: Outcome[Point]
) -> Outcome[Point]:
    """If only `max_mw` is in the way, say how much would do."""
    network = problem.network
    asked = problem.region.most_moved * network.base_mva
    # No dispatch can use up this budget.
    ample = network.capacity.sum() + np.abs(network.omega).sum()
    wider = replace(problem, other_budget=ample, floors=(), aim=None)
    if message := empty_box_message(wider):
        return replace(infeasible, message=message)
    if not problem.flow_model.lossless and np.isnan(problem.lambda2_at(problem.start)):
        # The search for the least budget needs a start that has a power flow.
        return infeasible
    with exclusive_pyomo():
        model = problem_model(wider, "sparse", "auto", lazy=True)
        if not len(model.moved.raised):
            return infeasible
        outcome = Driver(model, Settings(settings.budget)).least(model.moved.budget.body)
        moved = np.abs(model.sync.physics.current()[1] - network.omega).sum() / 2 * network.base_mva
    if outcome.status != Status.OPTIMAL:
        return replace(infeasible, message=outcome.message or infeasible.message)
    # Rounded up, so that the figure shown will do.
    step = 10.0 ** (np.floor(np.log10(moved or 1.0)) - 4)
    least = np.ceil(moved / step + 0.01) * step
    message = (
        f"max_mw = {asked:g} is too little to reach the limits: that takes at least {least:.5g} MW"
    )
    return replace(infeasible, message=message)


def _gap_closed(problem: Problem, grey_box: LosslessGreyBox) -> bool:
    """Whether the tangent at the grey box's point promises next to nothing more in the box."""
    if (np.abs(grey_box.delta) > problem.branch_limits()).any():
        return False
    soft = grey_box.soft
    return tangent_gap(problem, soft.lambda2, grey_box.delta, soft.weight_gradient) <= _TARGET_GAP


def _duals(run: Run) -> ComponentMap:
    point = last_point(run)
    return point.program.duals(point.x, point.multipliers)


def _multipliers(block: StabilityBlockData, duals: ComponentMap) -> tuple[StateMultipliers, ...]:
    found = []
    for state in block.states():
        prices = np.zeros(block.network.n_edges)
        for edge, row in state.loading_limit.items():
            prices[edge] += duals.get(row, 0.0)
        for edge, row in state.rating_limit.items():
            prices[edge] += duals.get(row, 0.0) * block.network.coupling[edge]
        share = duals.get(state.worst_case, 0.0) if block.outages else 1.0
        found.append(
            StateMultipliers(
                state.lost, max(share, 0.0), state.grey_box.soft.weight_gradient, prices
            )
        )
    rated: dict[int, Floats] = defaultdict(lambda: np.zeros(block.network.n_edges))
    for (lost, edge), row in block.intact.outage_rating.items():
        rated[lost][edge] = duals.get(row, 0.0) * block.network.coupling[edge]
    return (*found, *(StateMultipliers(lost, 0.0, 0 * each, each) for lost, each in rated.items()))
