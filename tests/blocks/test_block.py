import gc
import pickle

import hosts
import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from hosts import NET, solve
from pyomo.gdp import Disjunction

import kopt_pyomo as kopt

BOTH = pytest.mark.parametrize("solver", ["kopt", "kopt.cuts"])


@pytest.fixture(scope="module")
def best():
    return hosts.best_lambda2()


@BOTH
@pytest.mark.parametrize("formulation", ["sparse", "dense"])
def test_a_binding_floor_is_met(best, solver, formulation):
    m = hosts.tighten(hosts.dispatch(formulation=formulation), best)
    solve(m, solver)
    assert reference.lambda2(NET, hosts.omega(m)) == pytest.approx(m.level.value, abs=1e-7)
    assert m.sync.lambda2.value == pytest.approx(m.level.value, abs=1e-7)


@BOTH
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_floors_dual_is_the_slope_of_the_objective(best, solver, sense):
    m = hosts.tighten(hosts.dispatch(square=0.3), best)
    m.cost.set_value(int(sense) * m.cost.expr)
    m.cost.sense = sense
    level, values = m.level.value, []
    for step in (-1e-4, 1e-4):
        m.level = level + step
        solve(m)
        values.append(pyo.value(m.cost))
    m.level = level
    solve(m, solver)
    assert m.dual[m.floor] * int(sense) > 0
    assert m.dual[m.floor] == pytest.approx((values[1] - values[0]) / 2e-4, rel=1e-3)


@BOTH
@pytest.mark.parametrize("as_bound", [False, True])
@pytest.mark.parametrize("excess", [1e-4, 5.0])
def test_a_floor_out_of_reach_tells_the_best_and_changes_nothing(best, solver, as_bound, excess):
    m = hosts.dispatch()
    if as_bound:
        m.sync.lambda2.setlb(best + excess)
    else:
        m.level = best + excess
    before = [c.name for c in m.component_objects(active=True)]
    results = pyo.SolverFactory(solver).solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert results.solver.best_lambda2 == pytest.approx(best, rel=1e-6)
    assert f"{best:.5g}"[:5] in results.solver.message
    assert [c.name for c in m.component_objects(active=True)] == before
    assert all(power.value is None for power in m.power.values())
    assert m.sync.lambda2.lb == (best + excess if as_bound else None)


@BOTH
def test_a_host_that_overloads_the_grid_is_infeasible(solver):
    m = hosts.dispatch(max_loading=0.05)
    results = pyo.SolverFactory(solver).solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "loading" in results.solver.message


@BOTH
def test_lambda2_as_the_objective(best, solver):
    m = hosts.dispatch()
    m.cost.set_value(-m.sync.lambda2)
    solve(m, solver)
    assert m.sync.lambda2.value == pytest.approx(best, rel=1e-6)


@BOTH
def test_a_floor_on_the_worst_outage(solver):
    outages = range(0, NET.n_edges, 2)
    m = hosts.dispatch(outages=outages)
    m.load_factor = 0.8
    hosts.tighten(m, hosts.best_lambda2(outages, 0.8))
    solve(m, solver)
    worst = reference.worst_lambda2(NET, hosts.omega(m), outages)
    assert (worst, m.sync.lambda2.value) == pytest.approx((m.level.value,) * 2, abs=1e-7)
    assert len(m.sync.outage) < len(outages)


def test_a_worst_case_cannot_be_capped():
    m = hosts.dispatch(outages=[0])
    m.cap = pyo.Constraint(expr=m.sync.lambda2 <= 1)
    with pytest.raises(kopt.InputError, match="cap holds it down"):
        solve(m)


@BOTH
def test_a_floor_at_a_repeated_eigenvalue(solver):
    net = kopt.Network.from_networkx(nx.cycle_graph(8))
    m = pyo.ConcreteModel()
    m.power = pyo.Var(range(4), bounds=(0, 3))
    injection = {2 * i + j: (1 - 2 * j) * m.power[i] for i in range(4) for j in (0, 1)}
    m.sync = kopt.StabilityBlock(network=net, injection=injection)
    ceiling = 2 - np.sqrt(2)
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 0.8 * ceiling)
    m.served = pyo.Objective(expr=sum(m.power.values()), sense=pyo.maximize)
    solve(m, solver)
    # By symmetry every branch carries half of one node's power, at the loading 0.6.
    assert pyo.value(m.served) == pytest.approx(4 * 1.2, rel=1e-5)


def test_a_mismatch_is_spread_by_damping_and_not_forbidden():
    net = reference.random_network(0, rich=True)
    omega = net.omega + 0.02 * np.arange(net.n_nodes)
    m = pyo.ConcreteModel()
    m.sync = kopt.StabilityBlock(network=net, injection=dict(zip(net.node_ids, omega, strict=True)))
    solve(m)
    assert m.sync.mismatch.value == pytest.approx(omega.sum())
    assert m.sync.lambda2.value == pytest.approx(reference.lambda2(net, omega))


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("options", [{}, {"outages": [0, 1]}, {"formulation": "dense"}])
def test_copies_solve_on_their_own(copy, options):
    m = hosts.dispatch(**options)
    solve(m)
    before, twin = hosts.omega(m), copy(m)
    twin.load_factor = 0.5
    solve(twin)
    expected = reference.worst_lambda2(NET, hosts.omega(twin), options.get("outages", []))
    assert twin.sync.lambda2.value == pytest.approx(expected)
    assert hosts.omega(twin) != pytest.approx(before)
    assert (hosts.omega(m) == before).all()


@BOTH
def test_deactivating_and_activating(best, solver):
    m = hosts.tighten(hosts.dispatch(), best)
    costs = []
    for switch in (m.sync.activate, m.sync.deactivate, m.sync.activate):
        switch()
        solve(m, solver)
        costs.append(pyo.value(m.cost))
    assert costs[1] < costs[0] == pytest.approx(costs[2])


FORMS = {
    "flat mapping": lambda m: m.omega,
    "nested mapping": lambda m: {t: {b: m.omega[t, b] for b in NET.node_ids} for t in m.periods},
    "rule by bus": lambda _: lambda m, t, bus: m.omega[t, bus],
    "rule by period": lambda _: lambda m, t: {bus: m.omega[t, bus] for bus in NET.node_ids},
}


@pytest.mark.parametrize("form", FORMS)
def test_indexed_blocks_in_every_form(form):
    m = pyo.ConcreteModel()
    m.periods = pyo.RangeSet(1, 2)
    start = {(t, b): NET.omega[i] / t for t in m.periods for i, b in enumerate(NET.node_ids)}
    m.omega = pyo.Var(m.periods, NET.node_ids, initialize=start)
    m.omega.fix()
    m.sync = kopt.StabilityBlock(m.periods, network=NET, injection=FORMS[form](m))
    solve(m)
    expected = [reference.lambda2(NET, NET.omega / t) for t in m.periods]
    assert [m.sync[t].lambda2.value for t in m.periods] == pytest.approx(expected)


def test_an_abstract_model_with_a_network_per_scenario():
    networks = {"weak": NET, "strong": NET.with_values(coupling=2 * NET.coupling)}
    template = pyo.AbstractModel()
    template.sync = kopt.StabilityBlock(
        list(networks), network=networks, injection=lambda m, s, bus: 0
    )
    m = template.create_instance()
    solve(m)
    assert m.sync["strong"].lambda2.value == pytest.approx(2 * m.sync["weak"].lambda2.value)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: {b: v for b, v in d.items() if b != 207}, "missing for bus 207"),
        (lambda d: d | {999: 0.0}, "unknown bus 999"),
        (lambda d: {str(b): v for b, v in d.items()}, "network's id is 101"),
        (lambda d: d | {101: np.nan}, "bus 101 must be a finite number"),
        (lambda d: {b: 100 * v for b, v in d.items()}, "look like MW"),
        (lambda d: lambda m, bus: {}[bus], "missing for bus 101"),
        (lambda d: list(d.values()), "must map each bus"),
    ],
)
def test_bad_injections_get_their_cause(rts96, change, cause):
    injection = change(dict(zip(rts96.node_ids, rts96.omega, strict=True)))
    with pytest.raises(kopt.InputError, match=cause):
        pyo.ConcreteModel().sync = kopt.StabilityBlock(network=rts96, injection=injection)


def test_free_variables_that_start_in_megawatts_get_a_warning(rts96):
    m = pyo.ConcreteModel()
    m.power = pyo.Var(
        rts96.node_ids, initialize=dict(zip(rts96.node_ids, 100 * rts96.omega, strict=True))
    )
    with pytest.warns(kopt.KoptWarning, match="look like MW"):
        m.sync = kopt.StabilityBlock(network=rts96, injection=m.power)


def test_a_point_past_the_steady_states_is_no_success():
    m = pyo.ConcreteModel()
    m.power = pyo.Var(bounds=(0, 1.5))
    net = kopt.Network.from_edges([("a", "b")])
    m.sync = kopt.StabilityBlock(network=net, injection={"a": m.power, "b": -m.power})
    m.sync.intact.loading_limit.deactivate()
    m.served = pyo.Objective(expr=m.power, sense=pyo.maximize)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("kopt").solve(m))


@BOTH
def test_prices_of_deleted_rows_do_not_stop_the_next_solve(best, solver):
    m = hosts.tighten(hosts.dispatch(), best)
    m.spare = pyo.ConstraintList()
    m.spare.add(m.sync.lambda2 >= 0)
    solve(m)
    price = m.dual[m.floor]
    m.del_component(m.spare)
    gc.collect()
    assert any(row.parent_component() is None for row in m.dual)
    solve(m, solver)
    assert m.dual[m.floor] == pytest.approx(price, rel=1e-3)


@BOTH
def test_a_tiny_lambda2_keeps_its_relative_accuracy(best, solver):
    m = hosts.tighten(hosts.dispatch(), best)
    solve(m)
    level, price = 1e-6 * m.level.value, 1e6 * m.dual[m.floor]
    slow = NET.with_values(damping=1e6)
    m.del_component(m.sync)
    m.sync = kopt.StabilityBlock(network=slow, injection=hosts.injection)
    m.floor.set_value(m.sync.lambda2 >= level)
    solve(m, solver)
    assert reference.lambda2(slow, hosts.omega(m)) / level == pytest.approx(1, abs=1e-7)
    assert m.dual[m.floor] == pytest.approx(price, rel=1e-3)


@BOTH
@pytest.mark.parametrize("kind", ["SOSConstraint", "Disjunct"])
def test_components_that_would_be_overlooked_are_refused(solver, kind):
    m = hosts.dispatch()
    if kind == "SOSConstraint":
        m.choice = pyo.SOSConstraint(var=m.power, sos=1)
    else:
        m.choice = Disjunction(expr=[[power <= 0] for power in m.power.values()])
    with pytest.raises(kopt.InputError, match=f"cannot handle the {kind}"):
        solve(m, solver)
