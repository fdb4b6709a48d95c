"""Expansion: the cheapest new ties that keep RTS-96 above a floor after losing either old one."""

import pyomo.environ as pyo

import kopt_pyomo as kopt

# from, to: coupling, cost. The costs are illustrative.
OFFERS = {(215, 310): (10, 9), (115, 310): (10, 8), (223, 323): (8, 4), (121, 318): (8, 5)}
grid = kopt.load("rts96")
ids = grid.node_ids
lines = [(ids[a], ids[b], k) for a, b, k in zip(grid.tail, grid.head, grid.coupling, strict=True)]
# A candidate is a branch that has no coupling yet.
network = kopt.Network.from_edges(lines + [(*ends, 0) for ends in OFFERS])

m = pyo.ConcreteModel()
m.build = pyo.Var(list(OFFERS), domain=pyo.Binary)
m.cost = pyo.Objective(expr=sum(cost * m.build[ends] for ends, (_, cost) in OFFERS.items()))
m.one_bay_at_310 = pyo.Constraint(expr=m.build[215, 310] + m.build[115, 310] <= 1)
m.sync = kopt.StabilityBlock(
    network=network,
    injection=dict(zip(ids, grid.omega, strict=True)),
    coupling={ends: coupling * m.build[ends] for ends, (coupling, _) in OFFERS.items()},
    outages=[(318, 223), (325, 121)],
)
m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 0.9)

pyo.assert_optimal_termination(pyo.SolverFactory("kopt.cuts").solve(m))
built = [f"{a}–{b}" for (a, b), chosen in m.build.items() if chosen.value]
print(f"optimal: build {' and '.join(built)} for {pyo.value(m.cost):g}")
print(kopt.check(m))
