"""Transmission switching: opening a line can make the dispatch cheaper, and the grid weaker."""

import pyomo.environ as pyo

import kopt_pyomo as kopt

# from, to, coupling, rating
LINES = [(1, 2, 10, 3.0), (2, 3, 10, 3.0), (1, 3, 10, 0.8), (3, 4, 8, 2.0), (2, 4, 8, 2.0)]
PRICE, DEMAND = {1: 10, 4: 40}, {2: 0.3, 3: 2.0}
network = kopt.Network.from_edges([line[:3] for line in LINES])

m = pyo.ConcreteModel()
m.power = pyo.Var(list(PRICE), bounds=(0, 3))
m.angle = pyo.Var(network.node_ids, bounds=(-1, 1))
m.flow = pyo.Var(range(len(LINES)))
m.closed = pyo.Var(range(len(LINES)), domain=pyo.Binary)
m.cost = pyo.Objective(expr=sum(PRICE[bus] * power for bus, power in m.power.items()))
injection = {b: (m.power[b] if b in PRICE else 0) - DEMAND.get(b, 0) for b in range(1, 5)}

m.rules = pyo.ConstraintList()
outflow = dict.fromkeys(network.node_ids, 0)
for e, (tail, head, coupling, rating) in enumerate(LINES):
    outflow[tail] += m.flow[e]
    outflow[head] -= m.flow[e]
    for sign in (1, -1):
        m.rules.add(sign * m.flow[e] <= rating * m.closed[e])
        slip = m.flow[e] - coupling * (m.angle[tail] - m.angle[head])
        m.rules.add(sign * slip <= 2 * coupling * (1 - m.closed[e]))
for bus in injection:
    m.rules.add(outflow[bus] == injection[bus])

couplings = {e: line[2] * m.closed[e] for e, line in enumerate(LINES)}
m.sync = kopt.StabilityBlock(network=network, injection=injection, coupling=couplings)
m.level = pyo.Param(initialize=0, mutable=True)
m.floor = pyo.Constraint(expr=m.sync.lambda2 >= m.level)

for m.level in (1, 12):
    pyo.assert_optimal_termination(pyo.SolverFactory("kopt.cuts").solve(m))
    opened = [f"{LINES[e][0]}–{LINES[e][1]}" for e, on in m.closed.items() if not on.value]
    print(
        f"floor {m.level.value}: optimal at a cost of {pyo.value(m.cost):.1f}, "
        f"λ₂ = {m.sync.lambda2.value:.3f}, open: {', '.join(opened) or 'none'}"
    )
