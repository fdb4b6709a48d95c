"""What stability costs: the cheapest dispatch of RTS-96 for each floor, saved as cost_front.png."""

import numpy as np
import pyomo.environ as pyo
from economic_dispatch import dispatch_model
from matplotlib.figure import Figure

solver = pyo.SolverFactory("kopt")
m = dispatch_model(floor=0.0)
pyo.assert_optimal_termination(solver.solve(m))
cheapest = m.sync.lambda2.value

m.level = 1.0  # out of reach, so the solver reports the best attainable
best = solver.solve(m).solver.best_lambda2

floors = cheapest + (best - cheapest) * 0.999 * np.sin(np.linspace(0, np.pi / 2, 15))
costs = []
for floor in floors:
    m.level = floor
    pyo.assert_optimal_termination(solver.solve(m))
    costs.append(pyo.value(m.cost))
    print(f"optimal: λ₂ ≥ {floor:.6f} costs {costs[-1]:,.0f} $/h")

figure = Figure(figsize=(5, 3.4), layout="constrained")
ax = figure.subplots()
ax.plot(floors, np.array(costs) / 1000, marker="o", markersize=4, label="cheapest dispatch")
ax.axvline(best, color="grey", linestyle="--", label="best attainable")
ax.set(xlabel=r"Floor on $\lambda_2$", ylabel="Cost (thousand dollars per hour)")
ax.locator_params(axis="x", nbins=5)
ax.legend(frameon=False)
figure.savefig("cost_front.png", dpi=200)
