"""Find a start that has an AC power flow, where the network's own point has none."""

from __future__ import annotations

from itertools import chain

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from ...blocks.swing.ac_greybox import AcGreyBox
from ...blocks.swing.ac_outputs import LoadMargin
from ...errors import NoSteadyStateError
from ...measures.swing import Swing
from ...numerics.ac.collapse import KEPT_MARGIN
from ...numerics.ac.inputs import AcInputs
from ...numerics.clock import Stop
from ...outages import State, after_losing, branches_of, without
from ...problem.build import decision_variables, point_of, problem_physics, region_model
from ...problem.problem import Problem
from ...problem.region import Point
from ...pyomo_tools.components import linear_sum, variables_for
from ...pyomo_tools.rows import evaluate
from ...status import Status
from ..budget import Settings
from .driver import Driver

#: The load margin that is enough to start from.
_AMPLE = 2 * KEPT_MARGIN


def with_power_flow(problem: Problem, settings: Settings, start: Point | None) -> Point | None:
    """`start` if all states have a power flow there, or else a point of the region that has.

    It raises the load margin of the states without one, and `NoSteadyStateError` if that fails.
    """
    point, states = start or problem.start, list[State]()
    while failing := _without_power_flow(problem, point):
        if new := [lost for lost in failing if lost not in states]:
            states += new
            start, margins = _most_margin(problem, settings, states)
            point = start
            continue
        after = after_losing(problem.network, lost := failing[0])
        best = f": at best, it carries {1 + margins[lost]:.1%} of its load" * (margins[lost] < 0)
        raise NoSteadyStateError(
            f"{problem.network.name} has no AC power flow{after}, and a local search found none "
            f"within the constraints{best}"
        )
    return start


def _without_power_flow(problem: Problem, point: Point) -> list[State]:
    network = problem.grid_at(point)
    if not problem.flow_model.solve(network, point.omega).solved:
        return [None]
    others = (
        floor.outages for floor in problem.floors if floor.measure == Swing(problem.flow_model)
    )
    outages = list(dict.fromkeys(chain(problem.outages, *others)))
    return list(problem.survey(network, point.omega, only=outages).causes)


def _most_margin(
    problem: Problem, settings: Settings, states: list[State]
) -> tuple[Point, dict[State, float]]:
    """The point that has the highest least margin, up to `_AMPLE`, and the margin of each state."""
    model, network = region_model(problem), problem.network
    model.margin = pyo.Var(range(len(states)), initialize=0.0)
    model.least = pyo.Var(bounds=(None, _AMPLE), initialize=-1.0)
    model.worst = pyo.Constraint(model.margin.index_set(), rule=lambda m, i: m.least <= m.margin[i])
    model.collapse = ExternalGreyBoxBlock(model.margin.index_set())
    model.state = pyo.Block(model.margin.index_set())
    intact = problem_physics(model, problem, dict(model.coupling.items()))
    for i, lost in enumerate(states):
        physics = intact.after(lost)
        tuned = [edge for edge in problem.tuned_edges if edge not in branches_of(lost)]
        inputs = AcInputs(np.array(list(physics.voltage), np.intp), np.array(tuned, np.intp))
        margin = LoadMargin(AcGreyBox(without(network, lost), inputs, "lbfgs"))
        terms = [*physics.injection, *physics.voltage.values(), *(model.coupling[e] for e in tuned)]
        variables, values = terms, [evaluate(term) for term in terms]
        if physics.remainder:
            variables = list(
                variables_for(model.state[i], "input", dict(enumerate(terms))).values()
            )
            model.state[i].input.set_values(dict(enumerate(values)))
        margin.set_input_values(np.array(values))
        model.margin[i].set_value(_first_margin(margin, problem, lost))
        model.collapse[i].set_external_model(margin, inputs=variables, outputs=[model.margin[i]])
    if problem.tunes_omega:
        total = linear_sum([1.0] * network.n_nodes, model.omega.values())
        model.balance = pyo.Constraint(expr=total == problem.imbalance)
    model.objective = pyo.Objective(expr=model.least, sense=pyo.maximize)
    budget = settings.budget
    with budget.narrowed(1.0, 100):
        run = Driver(model, Settings(budget, {"tol": 1e-4}, settings.tee)).solve()
    if run.status != Status.OPTIMAL and (spent := budget.exhausted()):
        raise Stop(spent, f"stopped at the {spent.words}, while looking for an AC power flow")
    decisions = np.array([variable.value for variable in decision_variables(model)])
    margins = (margin.value for margin in model.margin.values())
    return point_of(problem, decisions), dict(zip(states, margins, strict=True))


def _first_margin(margin: LoadMargin, problem: Problem, lost: State) -> float:
    try:
        return margin.nose.margin
    except NoSteadyStateError as error:
        after = after_losing(problem.network, lost)
        raise NoSteadyStateError(
            f"{problem.network.name} has no AC power flow{after}, even at a tenth of its load"
        ) from error
