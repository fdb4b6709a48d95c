"""`StabilityBlock(floors=...)`, and floors in the AC flow of a linear host."""

import detailed_support
import numpy as np
import pyomo.environ as pyo
import pytest
import strength_support
from floor_support import BUSES, plants
from hosts import solve
from marks import slow_but

import kopt_pyomo as kopt

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
SOLVERS = ["kopt", "kopt.cuts"]
STATES = [((0,), ()), ((), (0,)), ((3, 7), ())]


def dispatch(network, price, **arguments):
    """A lossless dispatch at these prices, with the extra load `more` at the bus `loaded`."""
    m, table = pyo.ConcreteModel(), network.generators
    loaded, losses = arguments.pop("loaded", None), network.ac.losses
    m.p = pyo.Var(table.index, bounds=lambda m, g: tuple(table.loc[g, ["min_mw", "max_mw"]] / 100))
    m.more = pyo.Param(initialize=0.0, mutable=True)
    net = dict(
        zip(network.node_ids, (network.omega[: len(losses)] + losses).tolist(), strict=False)
    )
    for g, (bus, mw, h) in enumerate(table[["bus", "p_mw", "h"]].itertuples(index=False)):
        net[bus] += m.p[g] - (mw / 100 if np.isnan(h) else 0)
    if loaded is not None:
        net[loaded] -= m.more
    m.balance = pyo.Constraint(expr=sum(net.values()) == 0)
    m.cost = pyo.Objective(expr=sum(c * p for c, p in zip(price, m.p.values(), strict=True)))
    names = zip(table["bus"], table["id"], strict=True)
    generation = dict(zip(names, m.p.values(), strict=True))
    m.sync = kopt.StabilityBlock(network=network, injection=net, generation=generation, **arguments)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def slope_in_load(m, solver, step=1e-2):
    costs = []
    for m.more in (step, -step):
        solve(m, solver)
        costs.append(m.cost())
    return (costs[0] - costs[1]) / (2 * step)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_floor_with_outages_of_its_own(solver):
    case = plants(1)
    level = 0.999 * case.best(STATES)
    floor = kopt.MinLambda2(level, [case.outage(*state) for state in STATES])
    m = case.host(floors=[floor, kopt.MinLambda2(0.1)])
    solve(m, solver)
    assert m.cost() == pytest.approx(case.best(STATES, floor=level), rel=1e-5)
    power = [p.value for p in m.p.values()]
    assert m.sync.lambda2.value == pytest.approx(case.lambda2(power))
    table, prices = kopt.check(m), kopt.prices(m)
    assert table["status"].to_dict() == {"sync": "ok"}
    sides = [case.best(STATES, floor=level * each) for each in (1 + 2e-5, 1 - 2e-5)]
    assert prices["lambda2"].iloc[0] == pytest.approx((sides[0] - sides[1]) / (4e-5 * level), 0.02)
    nodal = m.dual[m.balance] + prices["stability"]["sync", 3]
    assert nodal == pytest.approx(slope_in_load(m, solver, 1e-4), rel=0.01)
    m.p.set_values(dict(enumerate(case.network.generators["p_mw"] / 100)))
    assert kopt.check(m)["status"].item() == "below_floor"


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_floor_on_the_strength_is_that_of_a_strength_block(solver):
    case, price = strength_support.ring(1), [30, 31, 32, 33, 1, 2, 3]
    level, network = 1.2 * min(case.after_each_loss()), case.network()
    m = dispatch(network, price, floors=[kopt.MinStrength(level, "all")])
    solve(m, solver)
    other = dispatch(network, price, flow="cutset")
    output = {f"w{k}": other.p[4 + k] for k in range(3)}
    other.strong = kopt.StrengthBlock(
        network=network, floor=level, generation=output, outages="all"
    )
    solve(other, solver)
    assert m.cost() == pytest.approx(other.cost(), rel=1e-6)
    true = min(case.after_each_loss(power=[p.value for p in output.values()]))
    assert kopt.check(m)["gscr"].item() == pytest.approx(true) == pytest.approx(level, rel=1e-6)
    assert kopt.prices(m)["gscr"].iloc[0] == pytest.approx(kopt.prices(other)["gscr"].max(), 1e-2)


@pytest.mark.parametrize("outages", slow_but([None, [(7, 8)]], None), ids=repr)
@pytest.mark.parametrize("written", ["as a row", "as a floor"])
def test_a_linear_host_keeps_a_frequency_in_the_ac_flow(written, outages):
    grid, hertz, costs = kopt.load("two-area"), 0.42 if outages else 0.54, []
    level = (2 * np.pi * hertz) ** 2
    for solver in SOLVERS:
        own = (
            {"outages": outages}
            if written == "as a row"
            else {"floors": [kopt.MinLambda2(level, outages)]}
        )
        m = dispatch(grid, [10, 12, 30, 32], loaded=9, **own)
        if written == "as a row":
            m.floor = pyo.Constraint(expr=m.sync.lambda2 >= level)
        for p, mw in zip(m.p.values(), grid.generators["p_mw"], strict=True):
            p.value = mw / 100
        results = solve(m, solver)
        costs.append(m.cost())
        network = kopt.analyze(m.sync).network
        if outages and written == "as a floor":
            assert kopt.screen_outages(network, outages)["frequency_hz"].min() == pytest.approx(
                hertz, 2e-5
            )
        else:
            assert hertz * (1 - 1e-6) <= kopt.analyze(network).frequency_hz <= hertz * (1 + 2e-5)
    assert costs[1] == pytest.approx(costs[0], rel=3e-5)
    assert results.problem.lower_bound < results.problem.upper_bound and results.solver.gap > 0
    nodal = m.dual[m.balance] + kopt.prices(m)["stability"]["sync", 9]
    assert nodal == pytest.approx(slope_in_load(m, "kopt.cuts", 0.05), rel=0.01)


def test_a_linear_host_is_rewarded_for_the_ac_lambda2():
    case, values = plants(0, machines=True), []
    for solver in SOLVERS:
        m = case.host()
        m.cost.expr -= 3000 * m.sync.lambda2
        solve(m, solver)
        values.append(m.cost())
        assert m.sync.lambda2.value == pytest.approx(kopt.analyze(m.sync).lambda2)
    assert values[1] == pytest.approx(values[0], rel=1e-4)


def test_a_frequency_out_of_reach_gives_the_best_one():
    m = plants(0, machines=True).host()
    m.cost.expr = -m.sync.lambda2
    solve(m, "kopt")
    other = plants(0, machines=True).host(floors=[kopt.MinLambda2(1.1 * m.sync.lambda2.value)])
    solver = pyo.SolverFactory("kopt.cuts").solve(other).solver
    assert solver.termination_condition == pyo.TerminationCondition.infeasible
    assert solver.best_lambda2 == pytest.approx(m.sync.lambda2.value, rel=5e-4)
    assert other.p[0].value is None


def test_a_commitment_keeps_a_frequency_in_the_ac_flow():
    case, rows = plants(0, machines=True), range(len(BUSES))
    free = case.host()
    solve(free, "kopt.cuts")
    level = 1.005 * free.sync.lambda2.value
    m = pyo.ConcreteModel()
    m.on, m.p = pyo.Var(rows, within=pyo.Binary), pyo.Var(rows, bounds=(0, 2))
    m.range = pyo.ConstraintList()
    for g in rows:
        m.range.add(m.p[g] <= case.high[g] * m.on[g])
        m.range.add(m.p[g] >= 0.2 * m.on[g])
    m.balance = pyo.Constraint(expr=sum(m.p.values()) == case.load.sum())
    m.cost = pyo.Objective(expr=sum(100 * case.price[g] * m.p[g] + 20 * m.on[g] for g in rows))
    m.sync = kopt.StabilityBlock(
        network=case.network,
        injection={
            bus: sum(m.p[g] for g in rows if BUSES[g] == bus) - case.load[bus] for bus in range(7)
        },
        generation={f"g{g}": m.p[g] for g in rows},
        commitment={f"g{g}": m.on[g] for g in rows},
        floors=[kopt.MinLambda2(level)],
    )
    solve(m, "kopt.cuts")
    assert m.cost() > free.cost() and min(on.value for on in m.on.values()) == 0
    assert kopt.check(m)["lambda2"].item() >= level


@pytest.mark.parametrize(
    ("solver", "flow"),
    [
        pytest.param("kopt.cuts", "cutset", marks=pytest.mark.slow),
        ("kopt.cuts", "ac"),
        pytest.param("kopt", "ac", marks=pytest.mark.slow),
    ],
)
def test_a_dispatch_keeps_and_prices_the_damping_after_an_outage(solver, flow):
    grid, costs = detailed_support.load("two_area"), []
    for ratio in (0.0745, 0.0735, 0.074):
        floor = kopt.MinDamping(ratio, outages=[(7, 8)])
        m = dispatch(grid, [30, 32, 10, 12], floors=[floor], flow=flow, loaded=9)
        solve(m, solver)
        costs.append(m.cost())
    network = kopt.analyze(m.sync, flow="ac").network
    after = kopt.screen_outages(network, [(7, 8)], measure="damping")
    least = min(after["damping_ratio"].min(), after["damping_ratio_intact"].min())
    assert 0.074 <= least <= 0.074 + 1e-5
    assert kopt.check(m)["damping_ratio"].item() == pytest.approx(least, abs=1e-8)
    prices = kopt.prices(m)
    assert prices["damping_ratio"].iloc[0] == pytest.approx((costs[0] - costs[1]) / 1e-3, rel=0.02)
    nodal = m.dual[m.balance] + prices["stability"]["sync", 9]
    assert nodal == pytest.approx(slope_in_load(m, solver, 0.05), rel=0.02)


@pytest.mark.slow
def test_the_damping_follows_a_fixed_commitment(tmp_path):
    """The judge is the case with that plant switched off in its file."""
    spare = " 1,'2', 0.0, 0.0, 200.0, -200.0, 1.03, 0, 400.0, 0.0025, 0.25, "
    spare += "0.0, 0.0, 1.0, {}, 100.0, 350.0, 0.0\n"
    first, machine = " 2,'1', 700.0", "1 'GENCLS' 2 3.0 0.0 /"
    grids = [
        detailed_support.load(
            detailed_support.edited(tmp_path, raw=[(first, spare.format(on) + first)], more=machine)
        )
        for on in (1, 0)
    ]
    floor, price = kopt.MinDamping(0.073), {1: 30, 2: 32, 3: 10, 4: 12}
    hosts = []
    for grid, commitment in zip(grids, ({(1, "2"): 0}, {}), strict=True):
        m = dispatch(grid, grid.generators["bus"].map(price), floors=[floor], commitment=commitment)
        for row in np.flatnonzero(grid.generators["id"] == "2"):
            m.p[row].fix(0)
        solve(m, "kopt.cuts")
        hosts.append(m)
    assert kopt.check(hosts[0])["damping_ratio"].item() == pytest.approx(0.073, abs=1e-5)
    assert hosts[0].cost() == pytest.approx(hosts[1].cost(), rel=1e-4)


def test_other_solvers_cannot_overlook_a_local_floor():
    floors = [kopt.MinDamping(0.05)]
    m = dispatch(detailed_support.load("two_area"), [30, 32, 10, 12], floors=floors, flow="cutset")
    with pytest.raises(kopt.InputError, match="damping ratio of sync has no cuts"):
        kopt.add_cuts(m)
    m.sync.intact.deactivate()
    with pytest.raises(kopt.InputError, match="cannot see the floor on the damping ratio"):
        pyo.SolverFactory("highs").solve(m)


def test_floors_must_be_floors():
    with pytest.raises(kopt.InputError, match="floors must be a list"):
        plants(0).host(floors=[0.5])
