"""Economic dispatch of RTS-96 with a floor on λ₂, and the price of that floor."""

import pyomo.environ as pyo

import kopt_pyomo as kopt


def dispatch_model(floor: float) -> pyo.ConcreteModel:
    network = kopt.load("rts96")
    units = kopt.rts96_table("generators")
    load = kopt.rts96_table("buses").set_index("bus")["load_mw"]

    m = pyo.ConcreteModel()
    m.power = pyo.Var(list(units.index), bounds=lambda m, g: (units.min_mw[g], units.max_mw[g]))
    m.balance = pyo.Constraint(expr=sum(m.power.values()) == load.sum())
    m.cost = pyo.Objective(
        expr=sum(
            unit.cost_quadratic * m.power[g] ** 2
            + unit.cost_linear * m.power[g]
            + unit.cost_constant
            for g, unit in units.iterrows()
        )
    )

    def injection(m: pyo.ConcreteModel, bus: int) -> pyo.Expression:
        made = sum(m.power[g] for g in units.index[units.bus == bus])
        return (made - load[bus]) / network.base_mva

    m.sync = kopt.StabilityBlock(network=network, injection=injection)
    m.level = pyo.Param(initialize=floor, mutable=True)
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= m.level)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


if __name__ == "__main__":
    m = dispatch_model(floor=0.686)
    for solver in ("kopt", "kopt.cuts"):
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
        print(
            f"{solver}: optimal, {pyo.value(m.cost):,.0f} $/h at λ₂ = {m.sync.lambda2.value:.6f}; "
            f"0.001 more costs about {m.dual[m.floor] / 1000:,.0f} $/h"
        )
