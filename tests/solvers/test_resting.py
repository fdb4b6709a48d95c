"""A block is left out for as long as its host's optimum keeps it."""

import hosts
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from hosts import NET, solve

import kopt_pyomo as kopt
from kopt_pyomo.solvers.cuts import search

pytestmark = pytest.mark.parametrize("solver", ["kopt", "kopt.cuts"])


def test_a_slack_floor_costs_the_iterations_of_the_host_alone(solver):
    m, alone = hosts.dispatch(outages=[1, 2]), hosts.dispatch()
    alone.sync.deactivate()
    alone.floor.deactivate()
    assert solve(m, solver).solver.iterations == solve(alone, solver).solver.iterations
    true = reference.worst_lambda2(NET, hosts.omega(m), [1, 2])
    assert m.sync.lambda2.value == pytest.approx(true, rel=1e-9)
    assert m.dual[m.floor] == 0 and m.floor.active and m.sync.intact.active
    assert not kopt.prices(m)["stability"].any()


def limit_the_mismatch(m):
    m.sync.mismatch.setub(0.25)


def use_the_mismatch(m):
    m.cap = pyo.Constraint(expr=m.sync.mismatch <= 0.25)


def edit_a_limit(m):
    row = m.sync.intact.loading_limit[0]
    row.set_value((-0.125, row.body, 0.125))


def add_a_row(m):
    m.sync.cap = pyo.Constraint(expr=m.sent <= 0.25)


@pytest.mark.parametrize("edit", [limit_the_mismatch, use_the_mismatch, edit_a_limit, add_a_row])
def test_what_a_user_does_to_a_block_counts_under_a_slack_floor(solver, edit):
    m = pyo.ConcreteModel()
    m.sent = pyo.Var(bounds=(0, 0.5))
    m.aim = pyo.Objective(expr=m.sent, sense=pyo.maximize)
    line = kopt.Network.from_edges([("plant", "town", 1.0)])
    m.sync = kopt.StabilityBlock(network=line, injection={"plant": m.sent, "town": 0})
    edit(m)
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 0.1)
    with pytest.warns(kopt.KoptWarning, match="too much to be losses"):
        solve(m, solver)
    assert m.sent.value == pytest.approx(0.25)


@pytest.mark.parametrize("plane_rounds", [2, 60])
def test_hours_wake_as_storage_moves_the_strain_to_them(solver, plane_rounds, monkeypatch):
    monkeypatch.setattr("kopt_pyomo.sizes.IPOPT_START_BRANCHES", 2)
    monkeypatch.setattr(search, "_PLANE_ROUNDS", plane_rounds)
    line, m = kopt.Network.from_edges([("plant", "town", 1.0)]), pyo.ConcreteModel()
    m.sent = pyo.Var(range(8), bounds=(0, 2))
    m.energy = pyo.Constraint(expr=sum(m.sent.values()) == 3.3)
    m.cost = pyo.Objective(expr=sum((1 + t) * m.sent[t] for t in m.sent))
    m.sync = kopt.StabilityBlock(
        range(8), network=line, injection=lambda m, t: {"plant": m.sent[t], "town": -m.sent[t]}
    )
    m.floor = pyo.Constraint(range(8), rule=lambda m, t: m.sync[t].lambda2 >= 1.6)
    solve(m, solver)
    sent = np.array([0.6] * 5 + [0.3, 0, 0])
    assert [v.value for v in m.sent.values()] == pytest.approx(sent, abs=1e-6)
    assert [b.lambda2.value for b in m.sync.values()] == pytest.approx(2 * np.sqrt(1 - sent**2))
