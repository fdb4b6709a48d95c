"""An economic dispatch that keeps the damping after the loss of a tie line, and what that costs."""

from pathlib import Path

import pyomo.environ as pyo

import kopt_pyomo as kopt

cases = Path(__file__).parents[1] / "cases"
grid = kopt.load(cases / "two_area.raw", machines=cases / "two_area.dyr")
units = grid.generators.set_index("bus")
# The eastern plants, at buses 3 and 4, are the cheap ones. These prices in $/MWh are made up.
PRICE = {1: 30, 2: 32, 3: 10, 4: 12}
TIES = [(7, 8), (8, 9)]

m = pyo.ConcreteModel()
m.power = pyo.Var(list(PRICE), bounds=lambda m, g: (units.min_mw[g], units.max_mw[g]))
m.balance = pyo.Constraint(expr=sum(m.power.values()) == units.p_mw.sum())
m.cost = pyo.Objective(expr=sum(PRICE[g] * m.power[g] for g in PRICE))
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

solver = pyo.SolverFactory("kopt.cuts")
pyo.assert_optimal_termination(solver.solve(m))
free_cost, free_power = pyo.value(m.cost), m.power.extract_values()

injection = dict(zip(grid.node_ids, grid.omega, strict=True))
for g in PRICE:
    injection[f"{g} machine 1"] += (m.power[g] - units.p_mw[g]) / grid.base_mva
floor = kopt.MinDamping(0.073, outages=TIES)
m.sync = kopt.StabilityBlock(network=grid, injection=injection, floors=[floor])
print(f"The cheapest dispatch has a damping ratio of {kopt.check(m)['damping_ratio'].item():.2%}.")

pyo.assert_optimal_termination(solver.solve(m))
print(f"A floor of {floor.ratio:.1%} is optimal at {pyo.value(m.cost) - free_cost:,.0f} $/h more.")
for g in PRICE:
    print(f"  plant at bus {g}: {free_power[g]:5.1f} → {m.power[g].value:5.1f} MW")
price = kopt.prices(m)["damping_ratio"].iloc[0]
print(f"A tenth of a point more would cost {price / 1000:,.0f} $/h.")

screen = kopt.screen_outages(kopt.analyze(m.sync).network, TIES, measure="damping")
print(screen[["from", "to", "damping_ratio", "damping_ratio_intact"]].round(4))
