"""State a problem as a Pyomo model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from ..blocks.floors.declare import declare_floors
from ..blocks.host.physics import Physics
from ..blocks.stability import check_formulation, prepared_block
from ..errors import InputError
from ..network import Floats, Network
from ..outages import Outages
from ..pyomo_tools.components import linear_sum, node_set, ranged
from ..pyomo_tools.lock import exclusive_pyomo
from ..pyomo_tools.rows import Term
from .constraint_set import declare_sets, declare_voltages, initialize_sets, own_variables
from .outputs import declare_outputs
from .problem import Constraints, Problem
from .ranges import declare_budget, declare_ranges, initialize_rises
from .region import Point


def build_model(
    network: Network,
    constraints: Constraints,
    *,
    objective: str = "lambda2",
    formulation: str = "sparse",
    hessian: str = "auto",
    flow: str | None = None,
    outages: Outages = None,
    max_loading: float | None = None,
    respect_limits: bool | None = None,
) -> pyo.ConcreteModel:
    """State the problem of `optimize` as a Pyomo model, to inspect, edit and solve.

    Args:
        network: the grid to start from.
        constraints: a constraint set such as `Redispatch()`, or a list of sets and floors.
        objective: "lambda2", "least-change" or "least-cost", as in `optimize`.
        formulation: IPOPT's variables: "sparse" has potentials, and "dense" the injections alone.
        hessian: the Hessian that IPOPT gets: "auto", "truncated", "full" or "lbfgs".
        flow: the flow model, as in `optimize`.
        outages: as in `optimize`.
        max_loading: the limit on every branch's loading, which is its flow over its coupling.
        respect_limits: which of the case's limits to keep, as in `optimize`.

    Returns:
        A model with the variables `omega` (by node id) and `coupling` (by the row of a tuned
        branch), the stability block `sync` with the floors, `balance`, one block for each
        constraint set, and `objective`.

    Example:
        >>> import pyomo.environ as pyo
        >>> import kopt_pyomo as kopt
        >>> m = kopt.build_model(kopt.load("rts96"), kopt.Box(0.3))
        >>> m.cap = pyo.Constraint(expr=m.omega[123] + m.omega[223] <= 10)
        >>> pyo.check_optimal_termination(pyo.SolverFactory("kopt").solve(m))
        True
    """
    problem = Problem.checked(
        network,
        constraints,
        objective=objective,
        flow=flow,
        outages=outages,
        max_loading=max_loading,
        respect_limits=respect_limits,
    )
    if problem.builds_lines and not problem.flow_model.lossless:
        raise InputError(
            f"NewLines has no Pyomo model in the {problem.flow_model.title} flow, whose plans are "
            'tried one by one: use optimize, or flow="cutset"'
        )
    return problem_model(problem.with_candidates(), formulation, hessian)


def problem_model(
    problem: Problem,
    formulation: str,
    hessian: str,
    *,
    lazy: bool = False,
    start: Point | None = None,
) -> pyo.ConcreteModel:
    """State a checked problem in Pyomo.

    A `lazy` model is only for solving: boxes are plain bounds, and limits come as they bind.
    """
    network = problem.network
    form = check_formulation(formulation, hessian, problem.flow_model, lazy=lazy)
    learns = problem.aim is not None or problem.has_local_floors
    form = replace(form, learns=learns, bounded=bool(np.isfinite(problem.omega_bounds).all()))
    if form.dense and problem.tuned_edges and problem.flow_model.lossless:
        raise InputError("the dense formulation cannot tune couplings; use the sparse one")
    with exclusive_pyomo():
        model = region_model(problem) if lazy else _decision_model(problem)
        if start is not None:
            # With the AC flow, the network's own point may have no power flow to start from.
            _set_decisions(model, problem, start)
        sets = problem.sets_with_rows if lazy else problem.constraints
        blocks = declare_sets(model, sets, network)
        if problem.near is not None:
            _set_bounds(model, problem)
        if not (lazy or problem.region.keeps_limits):
            _declare_generator_limits(model, problem)
        couplings = dict(model.coupling.items())
        model.sets, model.set_blocks = sets, blocks
        for each, block in zip(sets, blocks, strict=True):
            couplings |= each.coupling_terms(block, network)
        physics = problem_physics(model, problem, couplings)
        if lazy and problem.builds_lines and not problem.tunes_omega:
            # Cuts are built far faster from numbers than from fixed variables.
            physics = replace(physics, injection=network.omega.tolist())
        model.sync = prepared_block(physics, form, problem.outages)
        model.floor_blocks = declare_floors(model.sync, problem.floors)
        # With every injection held by its bounds, the row would only repeat those.
        if problem.tunes_omega and not (lazy and np.array_equal(*problem.omega_bounds)):
            model.balance = pyo.Constraint(
                expr=model.sync.mismatch == problem.imbalance, doc="Σω = 0"
            )
        if problem.slack_bounds:
            _declare_slack_limits(model, problem)
        _declare_objective(model, problem)
        if start is not None:
            set_point(model, problem, start)
    return model


def problem_physics(
    model: pyo.ConcreteModel, problem: Problem, couplings: dict[int, Term]
) -> Physics:
    """The grid at the model's decisions."""
    return Physics(
        problem.network,
        problem.flow_model,
        problem.max_loading,
        injection=list(model.omega.values()),
        coupling=couplings,
        voltage=dict(zip(problem.tuned_voltages, model.voltage.values(), strict=True)),
        output=declare_outputs(model, problem) if problem.needs_outputs else {},
        limits=problem.limits,
    )


def _declare_objective(model: pyo.ConcreteModel, problem: Problem) -> None:
    if problem.aim is None:
        model.objective = pyo.Objective(expr=model.sync.lambda2, sense=pyo.maximize)
        return
    model.aim = pyo.Block()
    model.objective = pyo.Objective(expr=problem.aim.declare(model, problem))
    problem.aim.initialize(model, problem, problem.start)
    # Nothing rewards λ₂, but the answer must still be stable and in one piece.
    model.sync.lambda2.setlb(1e-6 * model.sync.intact.grey_box.scale)


def _decision_model(problem: Problem) -> pyo.ConcreteModel:
    """A model with the problem's variables, at the network's own point."""
    model = pyo.ConcreteModel(name=problem.network.name)
    model.nodes = node_set(problem.network.node_ids)
    model.omega = pyo.Var(model.nodes, doc="Injections, per unit")
    model.coupling = pyo.Var(problem.tuned_edges, doc="Couplings of the tuned branches")
    declare_voltages(model, problem.network, problem.tuned_voltages, None)
    _set_decisions(model, problem, problem.start)
    for variable, free in zip(model.omega.values(), problem.movable.tolist(), strict=True):
        variable.fixed = not free
    return model


def _declare_slack_limits(model: pyo.ConcreteModel, problem: Problem) -> None:
    """Limit the slack's true output, which is its injection plus any change of the losses."""
    network, table = problem.network, problem.network.generator_table
    links = dict(zip(table.nodes.tolist(), table.link[table.is_machine].tolist(), strict=True))
    model.slack_limit = pyo.Constraint([links[i] for i in problem.slack_bounds if i in links])
    model.slack_bus_limit = pyo.Constraint(model.nodes)
    for node, (low, high) in problem.slack_bounds.items():
        row = ranged(low, model.sync.intact.slack_output(node), high)
        if node in links:
            model.slack_limit[links[node]] = row
        else:
            model.slack_bus_limit[network.node_ids[node]] = row


def region_model(problem: Problem) -> pyo.ConcreteModel:
    """The problem's variables within its region: their bounds, `totals` and the block `moved`."""
    model = _decision_model(problem)
    _set_bounds(model, problem)
    model.totals = pyo.ConstraintList()
    for edges, total in problem.region.sums:
        members = [model.coupling[edge] for edge in edges.tolist()]
        model.totals.add(linear_sum([1.0] * len(members), members) == total)
    if problem.region.most_moved < np.inf:
        network, model.moved = problem.network, pyo.Block()
        may_rise = problem.omega_bounds[1] > network.omega
        declare_budget(model.moved, network, model.omega, may_rise, problem.region.most_moved)
    return model


def _set_bounds(model: pyo.ConcreteModel, problem: Problem) -> None:
    """Narrow the bounds of the decisions to the problem's. A set's own may be tighter."""
    couplings = [side[problem.tuned_edges] for side in problem.coupling_bounds]
    for variables, bounds in (
        (model.omega, problem.omega_bounds),
        (model.coupling, couplings),
        (model.voltage, problem.voltage_bounds),
    ):
        sides = (side.tolist() for side in bounds)
        for variable, low, high in zip(variables.values(), *sides, strict=True):
            variable.lower = low if variable.lower is None else max(low, variable.lb)
            variable.upper = high if variable.upper is None else min(high, variable.ub)


def _declare_generator_limits(model: pyo.ConcreteModel, problem: Problem) -> None:
    if (bounds := problem.generator_bounds) is not None:
        limited = np.isfinite(bounds[0]) | np.isfinite(bounds[1])
        declare_ranges(model, "generator_limit", problem.network, model.omega, bounds, limited)


def set_point(model: pyo.ConcreteModel, problem: Problem, point: Point) -> None:
    """Put a point into the model that `problem_model` built of this problem."""
    _set_decisions(model, problem, point)
    initialize_sets(model.sets, model.set_blocks, problem.network, point)
    if model.sync.formulation.lazy and problem.region.most_moved < np.inf:
        initialize_rises(model.moved, problem.network, point.omega)
    if problem.needs_outputs:
        outputs = problem.grid_at(point).outputs_at(point.omega)
        for row, variable in model.output.items():
            variable.set_value(float(outputs[row]), skip_validation=True)
    if problem.aim is not None:
        problem.aim.initialize(model, problem, point)


def with_own_values(point: Point, model: pyo.ConcreteModel, units: Mapping[Any, float]) -> Point:
    """The point with the values that the sets' own variables have, in a model with these units."""
    pairs = own_variables(model.sets, model.set_blocks).items()
    return replace(
        point, own={n: v.value * units.get(v, 1) for n, v in pairs if v.value is not None}
    )


def decision_variables(model: pyo.ConcreteModel) -> list[VarData]:
    """The injections, then the voltages that are decisions, then the tuned couplings."""
    return [*model.omega.values(), *model.voltage.values(), *model.coupling.values()]


def point_of(problem: Problem, decisions: Floats, unit: float = 1.0) -> Point:
    """The point for these values of the `decision_variables`, whose powers are in `unit`."""
    ends = np.cumsum([problem.network.n_nodes, len(problem.tuned_voltages)])
    (omega, held, tuned), start = np.split(decisions, ends), problem.start
    coupling, voltage = start.coupling.copy(), start.voltage
    coupling[problem.tuned_edges] = unit * tuned
    if voltage is not None:
        voltage = voltage.copy()
        voltage[problem.tuned_voltages] = held
    return Point(unit * omega, coupling, voltage)


def _set_decisions(model: pyo.ConcreteModel, problem: Problem, point: Point) -> None:
    if point.voltage is not None:
        for node, variable in zip(problem.tuned_voltages, model.voltage.values(), strict=True):
            variable.set_value(float(point.voltage[node]), skip_validation=True)
    for variable, value in zip(model.omega.values(), point.omega.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    for edge, variable in model.coupling.items():
        variable.set_value(float(point.coupling[edge]), skip_validation=True)
