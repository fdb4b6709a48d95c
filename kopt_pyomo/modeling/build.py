"""State a problem as a Pyomo model."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import pyomo.environ as pyo

from ..errors import InputError
from ..network import Floats, Network
from .block import check_formulation, prepared_block
from .constraints import declare_ranges, declare_sets
from .exclusive import bulk_work
from .lines import NewLines
from .physics import Physics
from .problem import Constraints, Problem, ProblemOptions, lists_problem_options
from .rows import Term
from .state import linear_sum, node_set


@lists_problem_options
def build_model(
    network: Network,
    constraints: Constraints,
    *,
    formulation: str = "sparse",
    hessian: str = "auto",
    **problem_options: Unpack[ProblemOptions],
) -> pyo.ConcreteModel:
    """The problem that `optimize` solves, as a Pyomo model to inspect, edit and solve.

    Components: the variables `omega` (by node id) and `coupling` (by branch row, the tuned ones),
    the stability block `sync`, `balance`, one block per constraint set, and `objective`.
    """
    problem = Problem.checked(network, constraints, **problem_options)
    return problem_model(problem.with_candidates(), formulation, hessian)


def problem_model(
    problem: Problem, formulation: str, hessian: str, *, lazy: bool = False
) -> pyo.ConcreteModel:
    """A `lazy` model is only for solving: boxes are plain bounds, and limits come as they bind."""
    network = problem.network
    form = check_formulation(formulation, hessian, problem.flow, lazy=lazy)
    if form.dense and problem.tuned_edges:
        raise InputError("the dense formulation cannot tune couplings; use the sparse one")
    model = pyo.ConcreteModel(name=network.name)
    with bulk_work():
        model.nodes = node_set(network.node_ids)
        model.omega = pyo.Var(model.nodes, doc="Injections, per unit")
        model.coupling = pyo.Var(problem.tuned_edges, doc="Couplings of the tuned branches")
        set_point(model, network.omega, network.coupling)
        if not problem.tunes_omega:
            model.omega.fix()
        couplings = dict(model.coupling.items())
        if lazy and not problem.unusual_sets:
            _declare_bounds(model, problem)
        else:
            couplings = _declare_constraints(model, problem) or couplings
        # Cuts are built far faster from numbers than from fixed variables.
        numbers = lazy and problem.new_lines and not problem.tunes_omega
        physics = Physics(
            network,
            problem.flow,
            problem.max_loading,
            injection=network.omega.tolist() if numbers else list(model.omega.values()),
            coupling=couplings,
            rating=problem.rating,
        )
        model.sync = prepared_block(physics, form, problem.outages)
        if problem.tunes_omega:
            model.balance = pyo.Constraint(
                expr=model.sync.mismatch == problem.imbalance, doc="Σω = 0"
            )
        if problem.slack_bounds:
            _declare_slack_limits(model, problem)
        model.objective = pyo.Objective(expr=model.sync.lambda2, sense=pyo.maximize)
    return model


def _declare_slack_limits(model: pyo.ConcreteModel, problem: Problem) -> None:
    """The slack makes any change of the losses on top of its injection."""
    model.slack_limit = pyo.Constraint(list(problem.slack_bounds))
    for link, (low, high) in problem.slack_bounds.items():
        made = float(problem.network.coupling[link]) * model.sync.intact.delta(link)
        model.slack_limit[link] = (low, made, high)


def _declare_bounds(model: pyo.ConcreteModel, problem: Problem) -> None:
    couplings = [side[problem.tuned_edges] for side in problem.coupling_bounds]
    for variables, bounds in ((model.omega, problem.omega_bounds), (model.coupling, couplings)):
        sides = (side.tolist() for side in bounds)
        for variable, low, high in zip(variables.values(), *sides, strict=True):
            variable.lower, variable.upper = low, high
    model.totals = pyo.ConstraintList()
    for edges, total in problem.coupling_sums:
        members = [model.coupling[edge] for edge in edges.tolist()]
        model.totals.add(linear_sum([1.0] * len(members), members) == total)
    if problem.redispatch:
        model.redispatch = pyo.Block()
        problem.redispatch.declare_budget(model.redispatch, problem.network, model.omega)


def _declare_constraints(model: pyo.ConcreteModel, problem: Problem) -> dict[int, Term]:
    """Returns the couplings of new lines, if there are any."""
    model.set_blocks = blocks = declare_sets(model, problem.constraints, problem.network)
    if (bounds := problem.generator_bounds) is not None and not problem.redispatch:
        limited = np.isfinite(bounds[0]) | np.isfinite(bounds[1])
        declare_ranges(model, "generator_limit", problem.network, model.omega, bounds, limited)
    pairs = zip(problem.constraints, blocks, strict=True)
    lines = ((each, block) for each, block in pairs if isinstance(each, NewLines))
    return next((each.couplings(block, problem.network) for each, block in lines), {})


def set_point(model: pyo.ConcreteModel, omega: Floats, coupling: Floats) -> None:
    """Put injections and couplings into a model that `problem_model` built."""
    for variable, value in zip(model.omega.values(), omega.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    for edge, variable in model.coupling.items():
        variable.set_value(float(coupling[edge]), skip_validation=True)
