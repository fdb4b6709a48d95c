"""Small dispatch models to put a stability block into."""

import os
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from pyomo.contrib.pynumero.asl import AmplInterface

import kopt_pyomo as kopt

NET = reference.random_network(4, 8, stress=0.5)
DEMAND = {bus: max(-float(power), 0.0) for bus, power in zip(NET.node_ids, NET.omega, strict=True)}
PRICE = {bus: 1.0 + rank for rank, bus in enumerate(b for b in NET.node_ids if not DEMAND[b])}
MOST = 0.6 * sum(DEMAND.values())
#: `serving` meets this floor by serving exactly BEST_SHARE of the load.
BEST_SHARE = 0.8
FLOOR = reference.lambda2(NET, BEST_SHARE * NET.omega)


def needs(program):
    missing = not shutil.which(program) and not os.environ.get("KOPT_REQUIRE_TOOLS")
    return pytest.mark.skipif(missing, reason=f"needs {program}: run .ci/install-tools")


needs_asl = pytest.mark.skipif(
    not AmplInterface.available() and not os.environ.get("KOPT_REQUIRE_TOOLS"),
    reason="Pyomo's own solver needs libpynumero_ASL: run .ci/install-tools",
)
SUBSOLVERS = [
    "highs",
    pytest.param("glpk", marks=needs("glpsol")),
    pytest.param("cbc", marks=needs("cbc")),
]


def serving(*, binary=False, **block_options):
    """Serve as much of NET's load as the floor allows."""
    m = pyo.ConcreteModel()
    m.served = pyo.Var(bounds=(0, 1))
    m.objective = pyo.Objective(expr=m.served, sense=pyo.maximize)
    injection = {bus: m.served * power for bus, power in zip(NET.node_ids, NET.omega, strict=True)}
    m.sync = kopt.StabilityBlock(network=NET, injection=injection, **block_options)
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= FLOOR)
    if binary:
        m.on = pyo.Var(within=pyo.Binary)
        m.link = pyo.Constraint(expr=m.served >= 0.1 * m.on)
        m.objective.expr = m.served + 0.01 * m.on
    return m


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
