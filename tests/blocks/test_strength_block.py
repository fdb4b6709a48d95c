"""`StrengthBlock`, against closed forms, enumeration and a semidefinite program."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.gdp import Disjunct
from strength_support import Case, compensated, ring

import kopt_pyomo as kopt
from kopt_pyomo.blocks.floors.strength import StrengthBlockData
from kopt_pyomo.numerics.clock import Stop
from kopt_pyomo.status import Status

OPTIMAL, INFEASIBLE = pyo.TerminationCondition.optimal, pyo.TerminationCondition.infeasible
SOLVERS = ["kopt", "kopt.cuts"]
RADIAL = Case(2, [(0, 1, 0.15)], [(0, 200, 0.2), (0, 100, 0.25)], [(1, 0.8)])


def solve(m, name="kopt.cuts", **options):
    if name == "add_cuts":
        solver = pyo.SolverFactory("highs")
        while kopt.add_cuts(m):
            solver.solve(m, options={"mip_rel_gap": 0})
        return None
    results = pyo.SolverFactory(name).solve(m, **options)
    assert results.solver.termination_condition == OPTIMAL, results.solver.message
    assert (kopt.check(m)["status"] == "ok").all()
    return results


def hosting(floor=2.0, network=None, **options):
    """The most that the one inverter of RADIAL may feed in."""
    m = pyo.ConcreteModel()
    m.floor = pyo.Param(mutable=True, initialize=floor)
    m.wind = pyo.Var()
    m.most = pyo.Objective(expr=m.wind, sense=pyo.maximize)
    m.strong = kopt.StrengthBlock(
        network=network or RADIAL.network(), floor=m.floor, generation={"w0": m.wind}, **options
    )
    return m


def committing(case, floor, seed=0, curtail=False, **options):
    """Machines cost something to run. Wind is worth something, if it may be curtailed."""
    costs = np.random.default_rng(seed).uniform(1, 2, len(case.machines))
    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(len(costs)), domain=pyo.Binary)
    m.used = pyo.Var(bounds=(0 if curtail else 1, 1))
    m.cost = pyo.Objective(expr=costs @ list(m.on.values()) + 6 * (1 - m.used))
    m.strong = kopt.StrengthBlock(
        network=case.network(),
        floor=floor,
        commitment={f"m{k}": on for k, on in m.on.items()},
        generation={f"w{k}": p * m.used for k, (_, p) in enumerate(case.inverters)},
        **options,
    )
    return m, costs


def worst(case, outages, **state):
    return min([case.gscr(**state), *(case.after_each_loss(**state) if outages else ())])


@pytest.mark.parametrize("solver", [*SOLVERS, "add_cuts"])
def test_the_hosting_capacity_follows_a_parameter(solver):
    m = hosting()
    for floor in (2.0, 3.0) if solver == "add_cuts" else (2.0, 3.0, 1.5):
        m.floor.value = floor
        solve(m, solver)
        assert m.wind.value == pytest.approx(1 / (floor * (0.15 + 1 / 14)), rel=1e-6)
        assert kopt.check(m)["gscr"].item() == pytest.approx(floor, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_machines_that_are_off_or_lost(solver):
    for options in ({"commitment": {"m0": 0}}, {"outages": ["m0", "m1"]}):
        solve(m := hosting(**options), solver)
        assert m.wind.value == pytest.approx(1 / (2 * (0.15 + 1 / 4)), rel=1e-6)
    assert kopt.check(m)["worst_outage"].item() == 1
    solve(m := hosting(commitment={"m0": 0, "m1": 0}), solver)
    assert m.wind.value == pytest.approx(0, abs=1e-7)
    m.wind.value = 0.5
    assert kopt.check(m).loc["strong", ["status", "gscr"]].tolist() == ["below_floor", 0]


@pytest.mark.parametrize("outages", [None, "all"])
@pytest.mark.parametrize("curtail", [False, True])
@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.slow), 3])
def test_commitments_equal_enumeration(seed, curtail, outages):
    case = ring(seed, machines=5) if seed else compensated()
    plans = np.array(list(itertools.product([0, 1], repeat=len(case.machines))))
    values = np.array([worst(case, outages, on=on) for on in plans])
    floor = 0.8 * values.max()
    m, costs = committing(case, floor, seed, curtail, outages=outages)
    solve(m, "add_cuts" if seed == 3 else "kopt.cuts")
    lost = 6 * np.maximum(1 - values / floor, 0) if curtail else np.where(values < floor, np.inf, 0)
    assert pyo.value(m.cost) == pytest.approx((plans @ costs + lost).min(), rel=1e-5)


@pytest.mark.parametrize("outages", [None, "all"])
def test_lines_and_machines_together_equal_enumeration(outages):
    case, switched = ring(5, size=6, machines=3), [0, 3, 6]
    network, m = case.network(), pyo.ConcreteModel()
    costs = np.random.default_rng(0).uniform(1, 2, 6)
    plans = np.array(list(itertools.product([0, 1], repeat=6)))
    closed = np.ones((len(plans), len(case.lines)))
    closed[:, switched] = plans[:, 3:]
    values = np.array(
        [worst(case, outages, on=p[:3], closed=c) for p, c in zip(plans, closed, strict=True)]
    )
    m.x = pyo.Var(range(6), domain=pyo.Binary)
    m.cost = pyo.Objective(expr=costs @ list(m.x.values()))
    m.strong = kopt.StrengthBlock(
        network=network,
        floor=0.7 * values.max(),
        commitment={f"m{k}": m.x[k] for k in range(3)},
        coupling={e: network.coupling[e] * m.x[3 + k] for k, e in enumerate(switched)},
        outages=outages,
    )
    solve(m)
    assert pyo.value(m.cost) == pytest.approx((plans @ costs)[values >= 0.7 * values.max()].min())


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("outages", [None, [0, 4]])
def test_curtailment_equals_a_semidefinite_program(solver, outages):
    cp = pytest.importorskip("cvxpy")
    case = ring(8, size=14, machines=3, inverters=7)
    floor, (buses, most) = 1.5 * case.gscr(), map(np.array, zip(*case.inverters, strict=True))
    power = cp.Variable(7)
    output = cp.diag(np.eye(14)[buses].T @ power)
    states = [np.arange(len(case.lines)) != lost for lost in (-1, *(outages or ()))]
    rules = [case.matrix(closed=each) - floor * output >> 0 for each in states]
    expected = cp.Problem(cp.Minimize(cp.sum_squares(most - power)), [*rules, power >= 0]).solve()
    m = pyo.ConcreteModel()
    m.p = pyo.Var([f"w{k}" for k in range(7)], bounds=(0, None))
    m.cost = pyo.Objective(expr=sum((most[k] - m.p[f"w{k}"]) ** 2 for k in range(7)))
    m.strong = kopt.StrengthBlock(
        network=case.network(), floor=floor, generation=m.p, outages=outages
    )
    solve(m, solver)
    assert pyo.value(m.cost) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_many_free_inverters_need_few_rounds(solver):
    """Whole cuts alone need several hundred rounds here."""
    cp = pytest.importorskip("cvxpy")
    case = ring(9, size=24, machines=8, inverters=30)
    power, size = cp.Variable(30), cp.Variable()
    output = cp.diag(np.eye(24)[[bus for bus, _ in case.inverters]].T @ power)
    first = case.matrix() - case.matrix(on=np.arange(8) > 0)
    states = [case.matrix(closed=np.arange(len(case.lines)) != lost) for lost in (-1, 2)]
    rules = [each + (size - 1) * first - 2 * output >> 0 for each in states]
    aim = cp.Maximize(cp.sum(power) - 2 * size)
    problem = cp.Problem(aim, [*rules, power >= 0, size >= 0, size <= 1])
    expected = problem.solve("CLARABEL", chordal_decomposition_enable=False)
    m = pyo.ConcreteModel()
    m.p, m.part = pyo.Var([f"w{k}" for k in range(30)], bounds=(0, None)), pyo.Var(bounds=(0, 1))
    m.most = pyo.Objective(expr=sum(m.p.values()) - 2 * m.part, sense=pyo.maximize)
    m.strong = kopt.StrengthBlock(
        network=case.network(), floor=2, generation=m.p, commitment={"m0": m.part}, outages=[2]
    )
    for name in (solver, *set(SOLVERS) - {solver}):
        results = solve(m, name)
        assert pyo.value(m.most) == pytest.approx(expected, rel=1e-6)
        assert len(m.strong.cuts) < 100 and (name == "kopt" or results.solver.iterations < 60)


def test_an_inverter_that_draws_power_gives_no_strength():
    case, m = Case(2, RADIAL.lines, RADIAL.machines, [(1, 0.8), (1, 0.1)]), pyo.ConcreteModel()
    m.wind, m.battery = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(-1, 1))
    m.most = pyo.Objective(expr=m.wind - m.battery, sense=pyo.maximize)
    output = {"w0": m.wind, "w1": m.battery}
    m.strong = kopt.StrengthBlock(network=case.network(), floor=2, generation=output)
    solve(m)
    assert m.wind.value == pytest.approx(1 / (2 * (0.15 + 1 / 14)))


@pytest.mark.parametrize("outages", [None, "all"])
def test_an_unreachable_floor_gives_the_best_commitment(outages):
    case = ring(1, machines=5)
    m, _ = committing(case, 50, outages=outages)
    m.few = pyo.Constraint(expr=sum(m.on.values()) <= 3)
    best = max(worst(case, outages, on=on) for on in set(itertools.permutations([1, 1, 1, 0, 0])))
    solver = pyo.SolverFactory("kopt.cuts").solve(m).solver
    assert (solver.termination_condition, solver.best_gscr) == (INFEASIBLE, pytest.approx(best))
    assert f"strong cannot be met: the best gSCR attainable is {best:.5g}"[:-1] in solver.message
    assert m.on[0].value is None


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_unreachable_floor_gives_the_best_dispatch(solver):
    """On a star, a given total is best spread so that all leaves have the same voltage."""
    case = Case(3, [(0, 1, 0.1), (0, 2, 0.3)], RADIAL.machines, [(1, 1), (2, 1)])
    m = pyo.ConcreteModel()
    m.p = pyo.Var([1, 2], ["w0", "w1"], bounds=(0, None))
    m.total = pyo.Constraint([1, 2], rule=lambda m, t: sum(m.p[t, :]) == t)
    m.cost = pyo.Objective(expr=m.p[1, "w0"])
    m.strong = kopt.StrengthBlock(
        [1, 2], network=case.network(), floor={1: 1, 2: 9}, generation=m.p
    )
    results = pyo.SolverFactory(solver).solve(m).solver
    assert results.termination_condition == INFEASIBLE and "strong[2]" in results.message
    assert results.best_gscr == pytest.approx(1 / (2 * (1 / 14 + 0.075)), rel=1e-5)
    m.impossible = pyo.Constraint(expr=m.p[1, "w0"] + m.p[2, "w0"] >= 4)
    results = pyo.SolverFactory(solver).solve(m).solver
    assert (results.termination_condition, results.best_gscr) == (INFEASIBLE, None)


def test_a_search_for_the_best_value_that_runs_out_of_time_claims_none(monkeypatch):
    def stop(block, level, *, first):
        if not first:
            raise Stop(Status.TIME_LIMIT)
        lower_to(block, level, first=first)

    lower_to = StrengthBlockData.lower_to
    monkeypatch.setattr(StrengthBlockData, "lower_to", stop)
    solver = pyo.SolverFactory("kopt.cuts").solve(committing(ring(1), 50)[0]).solver
    assert solver.termination_condition == INFEASIBLE and "best gSCR found so far" in solver.message


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_block_without_decisions(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.x)
    m.strong = kopt.StrengthBlock(network=RADIAL.network(), floor=20)
    results = pyo.SolverFactory(solver).solve(m).solver
    assert (results.termination_condition, results.best_gscr) == (
        INFEASIBLE,
        pytest.approx(RADIAL.gscr()),
    )


@pytest.mark.parametrize("solver", [*SOLVERS, "add_cuts"])
@pytest.mark.parametrize("unit", [1, 2**12])
def test_beside_a_stability_block(solver, unit):
    network = RADIAL.network().rebased(unit)
    m = hosting(network=network)
    m.sync = kopt.StabilityBlock(
        network=network, injection={0: -m.wind, 1: m.wind}, generation={}, flow="cutset"
    )
    m.stable = pyo.Constraint(expr=m.sync.lambda2 >= 0.1 * kopt.analyze(network).lambda2)
    solve(m, solver)
    table = kopt.check(m)
    assert m.wind.value * unit == pytest.approx(1 / (2 * (0.15 + 1 / 14)), rel=1e-5)
    assert table[["lambda2", "gscr"]].isna().values.tolist() == [[False, True], [True, False]]


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_blind_solver_fails_even_after_a_presolve_or_a_solve(name):
    m = hosting()
    m.wind.bounds = 0, 9
    fbbt(m, deactivate_satisfied_constraints=True)
    solve(m, "kopt")
    with pytest.raises(kopt.InputError, match="cannot see the floor on the gSCR of strong"):
        pyo.SolverFactory(name).solve(m)
    m.strong.deactivate()
    pyo.SolverFactory(name).solve(m)
    assert m.wind.value == 9


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_final_check_catches_missing_cuts(solver, monkeypatch):
    monkeypatch.setattr("kopt_pyomo.blocks.floors.strength_cuts._add_cut", lambda *_: None)
    m = hosting()
    m.wind.bounds = 0, 9
    results = pyo.SolverFactory(solver).solve(m).solver
    assert results.termination_condition != OPTIMAL and "below its floor of 2" in results.message


def test_copies_and_scaled_models():
    m = hosting()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.wind] = 10
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    for copy, factor in ((m.clone(), 1), (pickle.loads(pickle.dumps(m)), 1), (scaled, 10)):
        solve(copy)
        assert copy.wind.value == pytest.approx(factor / (2 * (0.15 + 1 / 14)))
    assert m.wind.value is None


def test_bad_arguments_are_refused():
    network, m = RADIAL.network(), pyo.ConcreteModel()
    m.x, m.choice = pyo.Var(), Disjunct()
    capacitor = compensated().network()
    for host, options, cause in (
        (m, {"floor": m.x}, "cannot be a variable"),
        (m, {"floor": -1}, "floor must be at least 0"),
        (m, {"floor": "2"}, "floor must be a finite number"),
        (m, {"network": kopt.load("rts96")}, "has no machines"),
        (m, {"generation": {"w7": m.x}}, "no generator 'w7'"),
        (m, {"network": capacitor, "coupling": {3: m.x}}, "non-convex"),
        (m, {"network": capacitor, "coupling": {4: m.x}}, "negative coupling"),
        (m.choice, {}, "part of a Disjunct"),
    ):
        with pytest.raises(kopt.InputError, match=cause):
            host.strong = kopt.StrengthBlock(**{"network": network, "floor": 2} | options)
        host.del_component("strong")
    with pytest.raises(kopt.InputError, match="generator 'w0' at bus 1 has no value yet"):
        kopt.check(hosting())
    with pytest.warns(kopt.KoptWarning, match="No inverter of strong has any output"):
        m.strong = kopt.StrengthBlock(network=kopt.load("two-area"), floor=2)
