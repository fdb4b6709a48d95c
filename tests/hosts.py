"""Small dispatch models to put a stability block into."""

import numpy as np
import pyomo.environ as pyo
import reference

import kopt_pyomo as kopt

NET = reference.random_network(4, 8, stress=0.5)
DEMAND = {bus: max(-float(power), 0.0) for bus, power in zip(NET.node_ids, NET.omega, strict=True)}
PRICE = {bus: 1.0 + rank for rank, bus in enumerate(b for b in NET.node_ids if not DEMAND[b])}
MOST = 0.6 * sum(DEMAND.values())


def dispatch(*, square=0.0, **block_options):
    """The cheapest supply of NET's demand, with the floor `level` on λ₂."""
    m = pyo.ConcreteModel()
    m.power = pyo.Var(list(PRICE), bounds=(0, MOST))
    m.load_factor = pyo.Param(initialize=1.0, mutable=True)
    m.level = pyo.Param(initialize=0.0, mutable=True)
    m.balance = pyo.Constraint(expr=sum(m.power.values()) == m.load_factor * sum(DEMAND.values()))
    m.cost = pyo.Objective(
        expr=sum(PRICE[b] * p + (square and square * p**2) for b, p in m.power.items())
    )
    m.sync = kopt.StabilityBlock(
        network=NET, injection=lambda m, bus: injection(m, bus), **block_options
    )
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= m.level)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def injection(m, bus):
    return m.power[bus] if bus in PRICE else -m.load_factor * DEMAND[bus]


def omega(m):
    return np.array([pyo.value(injection(m, bus)) for bus in NET.node_ids])


def best_lambda2(outages=(), load_factor=1.0):
    fixed = np.array([-load_factor * DEMAND[bus] for bus in NET.node_ids])
    return reference.sdp_box(NET, fixed, np.where(fixed < 0, fixed, MOST), outages=outages)


def solve(m, solver="kopt", **arguments):
    results = pyo.SolverFactory(solver).solve(m, **arguments)
    pyo.assert_optimal_termination(results)
    return results


def tighten(m, best):
    """Move the floor halfway from the cheapest dispatch's λ₂ to `best`."""
    solve(m)
    assert m.sync.lambda2.value < best * (1 - 1e-3)
    m.level = (m.sync.lambda2.value + best) / 2
    return m
