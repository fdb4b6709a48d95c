"""Progressive hedging and the extensive form of mpi-sppy, against the same problem in one model."""

import pyomo.environ as pyo
import pytest
from hosts import solve

import kopt_pyomo as kopt

LINE = kopt.Network.from_edges([(1, 2, 10), (2, 3, 10)])
LOADS = {"mild": 7.0, "cold": 8.0}


def fill(m, load, binary):
    m.cheap, m.dear = pyo.Var(bounds=(0, 8)), pyo.Var(bounds=(0, 8))
    m.on = pyo.Var(domain=pyo.Binary if binary else pyo.UnitInterval)
    m.range = pyo.Constraint(expr=m.dear <= 8 * m.on)
    m.balance = pyo.Constraint(expr=m.cheap + m.dear == load)
    m.sync = kopt.StabilityBlock(network=LINE, injection={1: m.cheap, 2: -load, 3: m.dear})
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 8.5)
    return m.cheap + 3 * m.dear + m.on


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "binary"), [("kopt", False), ("kopt.cuts", True)])
def test_hedging_reaches_the_optimum(solver, binary, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    from mpisppy.opt.ef import ExtensiveForm
    from mpisppy.opt.ph import PH
    from mpisppy.utils.sputils import attach_root_node

    def scenario(name):
        m = pyo.ConcreteModel()
        m.cost = pyo.Objective(expr=fill(m, LOADS[name], binary))
        attach_root_node(m, m.cheap, [m.cheap])
        m._mpisppy_probability = 0.5
        return m

    whole = pyo.ConcreteModel()
    whole.part = pyo.Block(list(LOADS))
    whole.cost = pyo.Objective(expr=sum(fill(whole.part[s], LOADS[s], binary) for s in LOADS) / 2)
    whole.same = pyo.Constraint(expr=whole.part["mild"].cheap == whole.part["cold"].cheap)
    solve(whole, solver)

    form = ExtensiveForm({"solver": solver}, list(LOADS), scenario)
    pyo.assert_optimal_termination(form.solve_extensive_form())
    assert form.get_objective_value() == pytest.approx(pyo.value(whole.cost), rel=1e-5)

    options = {"solver_name": solver, "PHIterLimit": 50, "defaultPHrho": 10, "convthresh": 1e-5}
    options |= dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    options["iterk_solver_options"] = {"mipgap": 1e-8} if binary else {}
    hedging = PH(options, list(LOADS), scenario)
    hedging.ph_main()
    for m in hedging.local_scenarios.values():
        assert m.cheap.value == pytest.approx(whole.part["cold"].cheap.value, abs=1e-3)
        assert kopt.check(m).lambda2.iloc[0] >= 8.5 * (1 - 1e-6)
