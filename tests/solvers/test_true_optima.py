"""What the solvers call optimal is the optimum of the model as its author wrote it."""

import shutil

import hosts
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from hosts import needs, solve
from marks import slow_but
from written_hosts import Dispatch

import kopt_pyomo as kopt
from kopt_pyomo.solvers.cuts.duality import LinearProgram
from kopt_pyomo.solvers.ipopt.nlp import algebraic

LINE = kopt.Network.from_edges([("plant", "town", 1.0)])


def assert_true(seed, solver, integer, **arguments):
    dispatch = Dispatch(seed, integer)
    right, (m, money) = dispatch.optimum(), dispatch.written()
    problem = solve(m, solver, **arguments).problem
    assert pyo.value(m.cost) / money == pytest.approx(right, rel=1e-4 if integer else 2e-6)
    assert (problem.lower_bound if money > 0 else problem.upper_bound) / money < right * (1 + 2e-6)
    for variable in m.component_data_objects(pyo.Var):
        low, high = np.array(variable.bounds, float)
        assert not (variable.value < low or variable.value > high)


@pytest.mark.parametrize("seed", slow_but(range(25), *range(8)))
@pytest.mark.parametrize(("solver", "integer"), [("kopt", 0), ("kopt.cuts", 0), ("kopt.cuts", 1)])
def test_any_style_and_any_units_give_the_optimum_of_plain_highs(seed, solver, integer):
    assert_true(seed, solver, integer)


@needs("cbc")
@pytest.mark.parametrize("seed", [5, 6, 10])
def test_the_few_digits_of_cbc_meet_a_floor(seed):
    assert_true(seed, "kopt.cuts", False, subsolver="cbc")


@needs("glpsol")
def test_glpk_is_refused_costs_that_it_would_overlook():
    with pytest.raises(kopt.InputError, match="would overlook the cost of"):
        pyo.SolverFactory("kopt.cuts").solve(Dispatch(86, False).written()[0], subsolver="glpk")


def two_buses():
    m = pyo.ConcreteModel()
    m.cheap, m.dear = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    m.angle = pyo.Var(range(2), bounds=(-1, 1))
    m.angle[1].fix(0)
    m.flow = pyo.Expression(expr=50 * (m.angle[0] - m.angle[1]))
    m.sent = pyo.Constraint(expr=m.cheap == m.flow)
    m.received = pyo.Constraint(expr=m.dear - 1.5 == -m.flow)
    m.cost = pyo.Objective(expr=m.cheap + 3 * m.dear)
    return m


def test_a_named_flow_to_a_fixed_angle():
    solve(m := two_buses())
    assert pyo.value(m.cost) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("right", "wrong", "name"), [("-50", "-1", "sent"), (" 3\n", " 2\n", "cost")]
)
def test_a_wrong_translation_is_no_optimum(monkeypatch, right, wrong, name):
    write = algebraic._write

    def miswrite(model):
        text, written = write(model)
        body = text.index("J0")
        return text[:body] + text[body:].replace(right, wrong, 1), written

    monkeypatch.setattr(algebraic, "_write", miswrite)
    solver = pyo.SolverFactory("kopt").solve(two_buses()).solver
    assert solver.termination_condition == "solverFailure"
    assert f"written {name} wrongly" in solver.message


def test_duals_tell_how_far_a_point_may_be_from_the_optimum():
    program = LinearProgram()
    program.widen(2)
    program.add_rows(sp.csr_array([[1.0, 1.0]]), np.array([[4.0], [4.0]]))
    program.costs, program.bounds = np.array([1.0, 3.0]), np.array([[0.0, 0.0], [3.0, 3.0]])
    assert program.gap(np.array([3.0, 1.0]), np.array([3.0])) == 0
    assert program.gap(np.array([1.0, 3.0]), np.array([1.0])) == pytest.approx(10 - 4)


def knapsack():
    rng, m = np.random.default_rng(3), hosts.serving()
    weights = rng.integers(20, 100, (3, 14))
    m.taken = pyo.Var(range(14), domain=pyo.Binary)
    m.room = pyo.ConstraintList()
    for row in weights.tolist():
        m.room.add(sum(w * m.taken[i] for i, w in enumerate(row)) + 9 * m.served <= sum(row) // 3)
    worth = (weights.mean(0) + rng.integers(0, 9, 14)).tolist()
    m.objective.expr = 40 * m.served + sum(w * m.taken[i] for i, w in enumerate(worth))
    return m


@pytest.fixture(scope="module")
def best():
    solve(m := knapsack(), "kopt.cuts", gap=0)
    return pyo.value(m.objective)


@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize(
    "options",
    [
        {"user_objective_scale": -4},
        {"user_bound_scale": 3},
        {"objective_bound": -1e4},
        {"objective_target": 0.0},
        {"solve_relaxation": True},
        {"small_matrix_value": 10.0},
        {"infinite_bound": 1e15, "mip_feasibility_tolerance": 0.4},
        {"dual_feasibility_tolerance": 10.0},
    ],
    ids=str,
)
def test_no_option_of_highs_changes_the_optimum(options, best):
    results = solve(m := knapsack(), "kopt.cuts", options=options)
    assert pyo.value(m.objective) == pytest.approx(best, rel=1e-4)
    assert results.problem.upper_bound >= best * (1 - 1e-9)


def test_an_option_without_effect_is_named():
    with pytest.warns(kopt.KoptWarning, match="objective_bound=5 could falsify"):
        solve(hosts.serving(), "kopt.cuts", options={"objective_bound": 5})


@pytest.mark.parametrize(
    ("subsolver", "name"),
    [("highs", "mip_abs_gap"), pytest.param("cbc", "allowableGap", marks=needs("cbc"))],
)
def test_an_absolute_gap_is_that_of_the_whole_search(subsolver, name, best):
    results = solve(m := knapsack(), "kopt.cuts", subsolver=subsolver, gap=0, options={name: 25})
    assert (
        best - 25
        <= pyo.value(m.objective)
        <= best * (1 + 1e-9)
        <= results.problem.upper_bound + 1e-5
    )
    assert results.solver.gap > 1e-3


@pytest.mark.skipif(not shutil.which("ipopt"), reason="needs the program ipopt")
def test_ipopt_as_the_subsolver():
    solve(m := hosts.serving(), "kopt.cuts", subsolver="ipopt")
    assert m.served.value == pytest.approx(hosts.BEST_SHARE, rel=1e-5)
    with pytest.raises(kopt.InputError, match="but on must be integer"):
        solve(hosts.serving(binary=True), "kopt.cuts", subsolver="ipopt")


@pytest.mark.parametrize("solver", ["kopt", "kopt.cuts"])
@pytest.mark.parametrize("values", [[0, 2, 4], [0, 3, 7], [0.5, 1.5]])
def test_a_domain_with_holes_is_refused_by_name(solver, values):
    m = hosts.serving()
    m.steps = pyo.Set(initialize=values)
    m.taps = pyo.Var(domain=m.steps)
    m.link = pyo.Constraint(expr=m.taps <= 6 * m.served)
    with pytest.raises(kopt.InputError, match="taps"):
        solve(m, solver)


@pytest.mark.parametrize("solver", ["kopt", "kopt.cuts"])
def test_a_deactivated_model_is_refused(solver):
    m = hosts.serving()
    m.deactivate()
    with pytest.raises(kopt.InputError, match="is deactivated"):
        solve(m, solver)


def own_loop(m):
    while kopt.add_cuts(m):
        solve(m, "highs")
    return pyo.value(m.cost)


def test_the_loop_with_add_cuts_follows_every_change_of_the_model():
    m = pyo.ConcreteModel()
    m.price, m.level = (pyo.Param(initialize=v, mutable=True) for v in (3, 1.6))
    m.far, m.near = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.balance = pyo.Constraint(expr=m.far + m.near >= 0.9)
    m.cost = pyo.Objective(expr=m.far + m.price * m.near)
    m.sync = kopt.StabilityBlock(network=LINE, injection={"plant": m.far, "town": -m.far})
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= m.level)
    assert own_loop(m) == pytest.approx(0.6 + 3 * 0.3)
    assert kopt.add_cuts(m) == 0
    # The old point stays feasible after each of the first three.
    m.level = 1.2
    assert own_loop(m) == pytest.approx(0.8 + 3 * 0.1)
    m.price = 0.5
    assert own_loop(m) == pytest.approx(0.45)
    m.balance.set_value(m.far + m.near >= 0.8)
    assert own_loop(m) == pytest.approx(0.4)
    m.near.setub(0.5)
    assert own_loop(m) == pytest.approx(0.25 + 0.3)


def test_the_loop_with_add_cuts_decides_lines():
    m = pyo.ConcreteModel()
    m.build = pyo.Var([1, 2], domain=pyo.Binary)
    m.cost = pyo.Objective(expr=2 * m.build[1] + 5 * m.build[2])
    m.sync = kopt.StabilityBlock(
        network=kopt.Network.from_edges([("a", "b", k) for k in (2.0, 0.5, 3.0)]),
        injection={"a": 2.2, "b": -2.2},
        coupling={1: 0.5 * m.build[1], 2: 3 * m.build[2]},
    )
    # The small line gives 2·√(2.5² − 2.2²) = 2.37.
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 2.5)
    assert own_loop(m) == pytest.approx(5)


@pytest.mark.parametrize("own_set", [True, False])
@pytest.mark.parametrize("hours", [range(3), range(4)])
def test_a_component_by_bus_and_then_hour_is_read_in_that_order(own_set, hours):
    path, m = kopt.Network.from_edges([(0, 1), (1, 2)]), pyo.ConcreteModel()
    m.buses, m.hours = pyo.Set(initialize=range(3)), pyo.Set(initialize=hours)
    m.power = pyo.Var(m.buses, m.hours, initialize=lambda m, bus, t: 0.2 * t * (1 - bus))
    if not own_set and len(hours) == 3:
        # Nothing tells these buses from these hours, so the order is the documented one.
        m.power.set_values({(t, bus): 0.2 * t * (1 - bus) for t, bus in m.power})
    m.sync = kopt.StabilityBlock(m.hours if own_set else hours, network=path, injection=m.power)
    assert kopt.check(m).lambda2.tolist() == pytest.approx(
        [(1 - (0.2 * t) ** 2) ** 0.5 for t in hours]
    )


def cheap_and_dear(unit=1.0, scale=1.0):
    """The floor lets the plant send 0.6 of the town's 0.9, for a cost of 21."""
    m = pyo.ConcreteModel()
    m.far, m.near = pyo.Var(bounds=(0, unit)), pyo.Var(bounds=(0, unit))
    m.short = pyo.Expression(expr=0.9 - (m.far + m.near) / unit)
    m.cost = pyo.Objective(expr=scale * (20 * m.far + 30 * m.near) / unit)
    injection = {"plant": m.far / unit, "town": m.near / unit - 0.9}
    m.sync = kopt.StabilityBlock(network=LINE, injection=injection)
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 1.6)
    return m


@pytest.mark.parametrize(("unit", "scale"), [(1, 1), (1, 1e-6), (1e8, 1), (100, 1e4)])
@pytest.mark.parametrize("penalty", [1e8, 1e9])
def test_a_balance_that_is_only_a_steep_square(unit, scale, penalty):
    m = cheap_and_dear(unit, scale)
    m.cost.expr += scale * penalty * m.short**2
    solve(m, "kopt.cuts")
    assert pyo.value(m.cost) == pytest.approx(21 * scale, rel=2e-6)


@pytest.mark.parametrize("solver", ["kopt", "kopt.cuts"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_least_squares_reach_zero(solver, scale):
    m = cheap_and_dear()
    m.cost.expr = scale * (m.short**2 + (m.far - 2 * m.near + 0.6) ** 2)
    solve(m, solver)
    assert [m.far.value, m.near.value] == pytest.approx([0.4, 0.5], abs=1e-5)


def test_the_curvature_of_an_unpaid_penalty_does_not_hide_small_costs():
    m = cheap_and_dear(scale=1e-6)
    m.shed = pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.short == m.shed)
    m.cost.expr += 10 * m.shed + 1e3 * m.shed**2
    solve(m)
    assert pyo.value(m.cost) == pytest.approx(21e-6, rel=2e-6)


@pytest.mark.parametrize("unit", [1, 1e5, 1e8])
def test_a_big_m_gives_no_power_from_a_plant_that_is_off(unit):
    m = cheap_and_dear(unit)
    m.on = pyo.Var(domain=pyo.Binary)
    m.balance = pyo.Constraint(expr=m.far + m.near == 0.9 * unit)
    m.most = pyo.Constraint(expr=m.near <= 1e6 * unit * m.on)
    m.cost.expr += 5 * m.on
    solve(m, "kopt.cuts")
    assert pyo.value(m.cost) == pytest.approx(26, rel=1e-4)


@pytest.mark.parametrize(
    ("subsolver", "options"),
    [
        pytest.param("cbc", {"maximize": ""}, marks=needs("cbc")),
        pytest.param("cbc", {"direction": "max", "sec": 60}, marks=needs("cbc")),
        pytest.param("glpk", {"max": ""}, marks=needs("glpsol")),
    ],
)
def test_no_option_turns_a_subsolver_round(subsolver, options):
    m = cheap_and_dear()
    m.balance = pyo.Constraint(expr=m.short == 0)
    with pytest.warns(kopt.KoptWarning, match="could falsify") as warned:
        solve(m, "kopt.cuts", subsolver=subsolver, options=options)
    assert len({str(each.message) for each in warned}) == 1
    assert pyo.value(m.cost) == pytest.approx(21, rel=1e-5)


def test_an_option_that_turns_ipopt_round_gives_no_false_optimum():
    m = cheap_and_dear()
    m.balance = pyo.Constraint(expr=m.short == 0)
    results = pyo.SolverFactory("kopt").solve(m, options={"obj_scaling_factor": -1.0})
    assert not pyo.check_optimal_termination(results) or m.cost() == pytest.approx(21)
