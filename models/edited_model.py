"""Problem 1 as a Pyomo model, with one constraint dropped and one added."""

import pyomo.environ as pyo

import kopt_pyomo as kopt

network = kopt.load("rts96").stressed(0.9)
m = kopt.build_model(network, kopt.Box(alpha=0.3))
m.box.relay[111].deactivate()  # a new plant or load may go to bus 111
m.area_one_balanced = pyo.Constraint(expr=sum(m.omega[bus] for bus in m.nodes if bus < 200) == 0)

results = pyo.SolverFactory("kopt").solve(m)
pyo.assert_optimal_termination(results)
print(f"optimal: λ₂ = {m.sync.lambda2.value:.7f} with {m.omega[111].value:.2f} pu at bus 111")
