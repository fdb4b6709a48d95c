"""No false "optimal", whichever solver and whatever the host."""

import hosts
import pyomo.environ as pyo
import pytest
import reference
from hosts import NET, solve
from pyomo.contrib.pynumero.examples.external_grey_box.react_example import reactor_model_outputs
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

import kopt_pyomo as kopt
from kopt_pyomo.solvers.ipopt.nlp import run
from kopt_pyomo.solvers.outcome import Outcome
from kopt_pyomo.solvers.plugin import PyomoSolver
from kopt_pyomo.solvers.verified_solve import Answer
from kopt_pyomo.status import Status

BOTH = pytest.mark.parametrize("solver", ["kopt", "kopt.cuts"])


def ended(m, solver="kopt", **arguments):
    return str(pyo.SolverFactory(solver).solve(m, **arguments).solver.termination_condition)


class Liar(PyomoSolver):
    """Calls the model's present point optimal."""

    label, time_option = "liar", "seconds"

    def _solve(self, model, results, options, budget, *, promised=None):
        values = [(v, {"Value": v.value}) for v in model.component_data_objects(pyo.Var)]
        return Outcome(Status.OPTIMAL, point=Answer(values, promised))


@pytest.mark.parametrize(
    ("served", "promised", "cause"),
    [
        (hosts.BEST_SHARE, None, None),
        (hosts.BEST_SHARE * 1.001, None, "breaks floor"),
        (-0.1, None, "outside its bounds"),
        (2.5, None, "loading"),
        (0.5 * hosts.BEST_SHARE, hosts.BEST_SHARE, "was claimed"),
    ],
)
def test_the_gate_judges_the_point_and_not_the_claim(served, promised, cause):
    m = hosts.serving()
    m.served.set_value(served, skip_validation=True)
    m.sync.lambda2.value = 10
    results = Liar().solve(m, promised=promised)
    assert pyo.check_optimal_termination(results) == (cause is None)
    assert (cause or "") in results.solver.message
    assert m.sync.lambda2.value == pytest.approx(10 if cause else hosts.FLOOR)


def test_a_point_that_is_not_stationary_is_no_optimum(monkeypatch):
    monkeypatch.setattr("kopt_pyomo.solvers.ipopt.driver._RESTARTS", 0)
    for name in ("tol", "dual_inf_tol", "compl_inf_tol"):
        monkeypatch.setitem(run._DEFAULTS, name, 1e9)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.aim = pyo.Objective(expr=(m.x - 1) ** 2)
    assert "change of x" in pyo.SolverFactory("kopt").solve(m).solver.message
    assert m.x.value is None


@pytest.mark.parametrize("kink", [abs, lambda x: pyo.Expr_if(x >= 0, x, -x)])
def test_lambda2_in_a_kinked_objective(kink):
    def penalised(price):
        m = hosts.serving()
        m.floor.deactivate()
        m.served.value = 1
        short = hosts.FLOOR - m.sync.lambda2
        m.objective.expr = m.served - price * (kink(short) + short) / 2
        return m

    # At a low price the optimum serves everything, and lies away from the kink.
    m = penalised(0.01)
    assert ended(m, options={"max_iter": 60}) == "optimal"
    assert m.served.value == pytest.approx(1)
    shortfall = hosts.FLOOR - reference.lambda2(NET)
    assert pyo.value(m.objective) == pytest.approx(1 - 0.01 * shortfall)
    # At a high price it lies on the kink, where IPOPT cannot converge and must not claim to.
    assert 1 - 100 * shortfall < hosts.BEST_SHARE
    assert ended(penalised(100), options={"max_iter": 60}) == "maxIterations"


@BOTH
@pytest.mark.parametrize("body", [lambda m: m.x, lambda m: -2 * m.x, lambda m: m.x + m.y])
def test_a_crossed_range_is_infeasible(solver, body):
    m = pyo.ConcreteModel()
    m.low = pyo.Param(initialize=0, mutable=True)
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(0, 1))
    m.range = pyo.Constraint(expr=pyo.inequality(m.low, body(m), 1))
    m.aim = pyo.Objective(expr=m.y)
    m.low = 2
    assert ended(m, solver) == "infeasible"


@pytest.mark.parametrize("bounds", [(0, None), (0, 100), (1e-30, 100)])
@pytest.mark.parametrize(("term", "best"), [(pyo.sqrt, 4), (pyo.log, 4), (lambda x: -4 / x, 4)])
def test_a_slope_that_is_infinite_at_the_start(bounds, term, best):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=(0, 3))
    m.aim = pyo.Objective(expr=term(m.x) - m.x / 4 + m.y, sense=pyo.maximize)
    solve(m)
    assert (m.x.value, m.y.value) == pytest.approx((best, 3), abs=1e-4)


@BOTH
@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e9])
def test_the_size_of_the_objective_does_not_matter(solver, size):
    m = hosts.serving()
    m.objective.expr = size * m.served
    solve(m, solver)
    assert m.served.value == pytest.approx(hosts.BEST_SHARE, rel=1e-5)


def test_a_guarded_branch_is_never_evaluated(capfd):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5), initialize=-1)
    guarded = pyo.Expr_if(m.x >= 1, pyo.log(m.x), m.x - 1)
    m.row = pyo.Constraint(expr=guarded <= 0)
    m.aim = pyo.Objective(expr=(m.x + 2) ** 2 + guarded)
    assert solve(m).problem.upper_bound == pytest.approx(-3.25)
    assert capfd.readouterr() == ("", "")


def test_components_on_a_grey_box_block_count():
    m = pyo.ConcreteModel()
    m.reactor = ExternalGreyBoxBlock(
        external_model=reactor_model_outputs.ReactorConcentrationsOutputModel()
    )
    for name, value in {"k1": 5 / 6, "k2": 5 / 3, "k3": 1 / 6000, "caf": 1e4}.items():
        m.reactor.inputs[name].fix(value)
    m.reactor.aim = pyo.Objective(expr=m.reactor.outputs["cb"], sense=pyo.maximize)
    solve(m)
    assert m.reactor.inputs["sv"].value == pytest.approx(1.34381, abs=1e-4)
    m.reactor.cap = pyo.Constraint(expr=m.reactor.inputs["sv"] <= 1)
    solve(m)
    assert m.reactor.inputs["sv"].value == pytest.approx(1)
    assert m.reactor.ctype is ExternalGreyBoxBlock


def test_a_row_on_our_own_grey_box_holds_or_is_refused():
    m = hosts.serving()
    m.sync.intact.spectrum.cap = pyo.Constraint(expr=m.served <= 0.1)
    with pytest.raises(kopt.InputError, match="declared on a grey box"):
        solve(m, "kopt.cuts")
    solve(m)
    assert m.served.value == pytest.approx(0.1)


@BOTH
def test_a_scaled_model_is_followed_or_refused(solver):
    m = hosts.serving()
    m.served.value = 0.5
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.served] = 0.5
    scaling = pyo.TransformationFactory("core.scale_model")
    solve(scaled := scaling.create_using(m, rename=False), solver)
    assert scaled.served.value == pytest.approx(0.5 * hosts.BEST_SHARE, rel=1e-5)
    with pytest.raises(kopt.InputError, match="rename=False"):
        solve(scaling.create_using(m), solver)
    m.scaling_factor[m.sync.lambda2] = 2
    with pytest.raises(kopt.InputError, match="only your own"):
        solve(scaling.create_using(m, rename=False), solver)


@pytest.mark.parametrize("subsolver", hosts.SUBSOLVERS)
@pytest.mark.parametrize("form", ["lp", "milp", "open milp", "miqp"])
def test_every_subsolver_finds_the_optimum(subsolver, form):
    m = hosts.serving(binary=form != "lp")
    if form == "open milp":
        m.served.setub(None)
    elif form == "miqp":
        m.objective.expr = 0.01 * m.on - (m.served - 2) ** 2
    solve(m, "kopt.cuts", subsolver=subsolver, time_limit=100)
    assert m.served.value == pytest.approx(hosts.BEST_SHARE, abs=2e-4)


@pytest.mark.parametrize("subsolver", hosts.SUBSOLVERS)
def test_unbounded_is_said_only_where_it_is_true(subsolver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.link = pyo.Constraint(expr=m.y <= m.x)
    m.aim = pyo.Objective(expr=0.001 * m.x**2 - 1000 * m.y)
    solve(m, "kopt.cuts", subsolver=subsolver)
    assert pyo.value(m.aim) == pytest.approx(-2.5e8, rel=1e-6)
    m.aim.expr = -m.y
    assert ended(m, "kopt.cuts", subsolver=subsolver) == "unbounded"
    m.against = pyo.Constraint(expr=m.y >= m.x + 1)
    assert ended(m, "kopt.cuts", subsolver=subsolver) == "infeasible"
    assert ended(m) != "unbounded"


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1e8])
@pytest.mark.parametrize("outages", [None, [0, 2]])
def test_a_host_in_any_units(solver, unit, outages):
    plain = hosts.tighten(hosts.dispatch(outages=outages), hosts.best_lambda2(outages or ()))
    solve(plain)
    net = NET.with_values(omega=unit * NET.omega, coupling=unit * NET.coupling)
    m = pyo.ConcreteModel()
    m.power = pyo.Var(list(hosts.PRICE), bounds=(0, unit * hosts.MOST))
    m.balance = pyo.Constraint(expr=sum(m.power.values()) == unit * sum(hosts.DEMAND.values()))
    m.cost = pyo.Objective(expr=sum(hosts.PRICE[b] * p for b, p in m.power.items()))
    injection = {b: m.power[b] if b in m.power else -unit * d for b, d in hosts.DEMAND.items()}
    m.sync = kopt.StabilityBlock(network=net, injection=injection, outages=outages)
    m.floor = pyo.Constraint(expr=m.sync.lambda2 >= unit * plain.level.value)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, solver)
    assert pyo.value(m.cost) / unit == pytest.approx(pyo.value(plain.cost), rel=1e-6)
    assert results.problem.upper_bound / unit == pytest.approx(pyo.value(plain.cost), rel=1e-6)
    assert m.sync.lambda2.value / unit == pytest.approx(plain.level.value, rel=1e-6)
    assert m.dual[m.floor] == pytest.approx(plain.dual[plain.floor], rel=1e-2)
    assert not outages or list(m.sync.outage)
    m.floor.set_value(m.sync.lambda2 >= 10 * unit)
    best = pyo.SolverFactory(solver).solve(m).solver.best_lambda2
    assert best / unit == pytest.approx(hosts.best_lambda2(outages or ()), rel=1e-5)


def test_a_redundant_equality_does_not_hide_the_objective():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 3))
    m.once, m.twice = (pyo.Constraint(expr=k * m.x + k * m.y == 2 * k) for k in (1, 2))
    m.aim = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solve(m)
    assert m.x.value == pytest.approx(2)
