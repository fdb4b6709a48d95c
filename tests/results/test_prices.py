"""`prices` against finite differences of the cost, and `analyze` of a host's block."""

import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from hosts import solve
from marks import slow_but
from strength_support import ring

import kopt_pyomo as kopt

GRID = reference.random_network(4, 8, stress=0.5)
SOLVERS = ["kopt", "kopt.cuts", "loop"]


def market(net=GRID, *, hours=None, binary=False, mw=100.0, **options):
    """A nodal dispatch, whose `demand` is in units of 1/`mw` per unit."""
    m, times = pyo.ConcreteModel(), hours or [0]
    mw /= net.unit
    plants = [bus for bus, power in zip(net.node_ids, net.omega, strict=True) if power > 0]
    demand = dict(zip(net.node_ids, np.maximum(-net.omega, 0) * mw, strict=True))
    most = sum(demand.values())
    m.demand = pyo.Param(
        net.node_ids, times, initialize=lambda m, b, t: demand[b] * (1 - 0.02 * t), mutable=True
    )
    m.power = pyo.Var(plants, times, bounds=(0, most))
    m.flow = pyo.Var(range(net.n_edges), times)

    def injection(m, t, bus):
        return (m.power[bus, t] if bus in plants else 0) - m.demand[bus, t]

    def balance(m, bus, t):
        signs = 1.0 * (net.tail == net.position[bus]) - (net.head == net.position[bus])
        return injection(m, t, bus) == sum(s * m.flow[e, t] for e, s in enumerate(signs) if s)

    m.balance = pyo.Constraint(net.node_ids, times, rule=balance)
    m.cost = pyo.Objective(expr=sum((1 + plants.index(b)) * p for (b, _), p in m.power.items()))
    if binary:
        m.on = pyo.Var(plants, domain=pyo.Binary)
        m.most = pyo.Constraint(plants, times, rule=lambda m, b, t: m.power[b, t] <= most * m.on[b])
        m.cost.expr += 1e-3 * most * sum(m.on.values())
    m.sync = kopt.StabilityBlock(
        times, network=net, injection=lambda *at: injection(*at) / mw, **options
    )
    m.level = pyo.Param(initialize=0.0, mutable=True)
    m.floor = pyo.Constraint(times, rule=lambda m, t: m.sync[t].lambda2 >= m.level)
    m.dual, m.mw = pyo.Suffix(direction=pyo.Suffix.IMPORT), mw
    return m


def cost(m, solver):
    if solver != "loop":
        solve(m, solver)
    while solver == "loop" and kopt.add_cuts(m):
        solve(m, "highs")
    return pyo.value(m.cost)


def slope(m, parameter, step, solver):
    own, costs = parameter.value, []
    for value in (own + step, own - step):
        parameter.value = value
        costs.append(cost(m, solver))
    parameter.value = own
    return (costs[0] - costs[1]) / (2 * step)


def bind(m, solver="kopt"):
    """Set the floor most of the way from the cheapest point's λ₂ to that of the grid's own."""
    solve(m, solver)
    block = m.sync[0]
    own = kopt.screen_outages(block.network, block.outages).lambda2.min() if block.outages else None
    m.level = 0.5 * block.lambda2.value + 0.5 * (own or kopt.analyze(block.network).lambda2)
    return m


def assert_true_prices(m, *solvers, hour=0, judge="kopt"):
    """The differences take most of the time, so one set of them serves all the solvers."""
    twin, buses = m.clone(), GRID.node_ids
    step = 1e-3 * sum(twin.demand[bus, hour].value for bus in buses)
    true = {bus: m.mw * slope(twin, twin.demand[bus, hour], step, judge) for bus in buses[::2]}
    assert np.ptp(list(true.values())) > 0.02 * max(true.values())
    for solver in solvers[1:]:
        assert_prices(m.clone(), solver, hour, true)
    assert_prices(m, solvers[0], hour, true)


def assert_prices(m, solver, hour, true):
    cost(m, solver)
    table = kopt.prices(m).loc[f"sync[{hour}]"]
    for bus, price in true.items():
        assert table["nodal"][bus] == pytest.approx(price, rel=3e-3)
        # Pyomo turns the balance of a bus without a plant round.
        sign = 1 if (bus, hour) in m.power else -1
        dual = sign * m.mw * m.dual[m.balance[bus, hour]]
        assert dual + table["stability"][bus] == pytest.approx(price, rel=3e-3)


@pytest.mark.parametrize("options", [{}, {"outages": [1, 2, 5]}, {"formulation": "dense"}], ids=str)
def test_the_price_of_a_floor(options):
    assert_true_prices(bind(market(**options)), *SOLVERS)


def test_the_price_of_a_loading_limit():
    assert_true_prices(market(max_loading=0.45), *SOLVERS)


def test_the_price_in_the_exact_flow():
    assert_true_prices(bind(market(flow="exact")), "kopt")


@pytest.mark.parametrize(("unit", "mw"), [(2**-20, 100.0), (1, 1e8)])
def test_prices_in_any_units(unit, mw):
    assert_true_prices(
        bind(market(GRID.rebased(unit), mw=mw), "kopt.cuts"), *SOLVERS[:2], judge="kopt.cuts"
    )


@pytest.mark.parametrize(
    "options", slow_but([{}, {"outages": [1, 2]}, {"formulation": "dense"}], {}), ids=str
)
def test_prices_from_whole_planes(monkeypatch, options):
    monkeypatch.setattr("kopt_pyomo.sizes.IPOPT_START_BRANCHES", GRID.n_edges)
    assert_true_prices(bind(market(hours=[0, 1], **options)), "kopt.cuts", hour=1)


@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_prices_come_once_the_commitment_is_fixed(solver):
    m = bind(market(binary=True), "kopt.cuts")
    solve(m, "kopt.cuts")
    with pytest.raises(kopt.InputError, match=r"fix on\["):
        kopt.prices(m)
    m.on.fix()
    assert_true_prices(m, solver)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("outages", [None, "all"])
def test_a_strength_floor_has_a_price_and_puts_none_on_load(solver, outages):
    net, m = ring(3).network(), pyo.ConcreteModel()
    farms = net.generators[net.generators["h"].isna()]
    names = list(zip(farms["bus"], farms["id"], strict=True))
    m.wind = pyo.Var(range(len(names)), bounds=(0, 50))
    m.cost = pyo.Objective(expr=-sum((1 + 0.1 * i) * m.wind[i] for i in m.wind))
    m.level, m.dual = (
        pyo.Param(initialize=2.0, mutable=True),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    output = dict(zip(names, m.wind.values(), strict=True))
    m.strong = kopt.StrengthBlock(network=net, floor=m.level, generation=output, outages=outages)
    total = cost(m, solver)
    table = kopt.prices(m)
    assert list(table.index) == [("strong", bus) for bus in net.node_ids[: net.n_buses]]
    assert not table["stability"].any()
    # The outputs are in inverse proportion to the floor.
    assert table["gscr"].to_numpy() == pytest.approx(-total / 2, rel=1e-4)
    assert table["gscr"].iloc[0] == pytest.approx(slope(m, m.level, 0.01, solver), rel=1e-3)


def test_no_prices_without_duals_or_without_an_optimum():
    m = bind(market())
    pyo.SolverFactory("kopt").solve(m, options={"max_iter": 3})
    with pytest.raises(kopt.InputError, match="was not optimal"):
        kopt.prices(m)
    m.del_component(m.dual)
    solve(m)
    with pytest.raises(kopt.InputError, match="has no duals"):
        kopt.prices(m)
    with pytest.raises(kopt.InputError, match="needs a Pyomo model"):
        kopt.prices(GRID)


@pytest.mark.parametrize("outages", [None, [1, 2, 5]])
def test_the_report_of_an_hour_is_of_the_state_that_binds(outages):
    m = bind(market(hours=[0, 1], outages=outages))
    solve(m)
    report, lost = kopt.analyze(m.sync[1]), kopt.check(m)["worst_outage"].iloc[1]
    omega = [
        (pyo.value(m.power[b, 1]) if (b, 1) in m.power else 0) - m.demand[b, 1].value
        for b in GRID.node_ids
    ]
    assert report.nodes["omega"].to_numpy() == pytest.approx(np.array(omega) / 100, abs=1e-8)
    assert report.lambda2 == pytest.approx(m.level.value, rel=1e-6)
    assert report.lambda2 == pytest.approx(
        reference.worst_lambda2(GRID, report.network.omega, [lost] if outages else [])
    )
    assert "sync[1]" in str(report) and ("after losing" in str(report)) == bool(outages)


def test_a_report_needs_one_hour_with_values():
    m = market(hours=[0, 1])
    with pytest.raises(kopt.InputError, match=r"such as m.sync\[t\], but sync is"):
        kopt.analyze(m.sync)
    with pytest.raises(kopt.InputError, match="has no value yet"):
        kopt.analyze(m.sync[0])


def test_prices_go_with_the_duals_that_were_loaded():
    m = bind(market())
    results = solve(m, load_solutions=False)
    with pytest.raises(kopt.InputError, match="load_from"):
        kopt.prices(m)
    m.solutions.load_from(results)
    late = kopt.prices(m)
    solve(m)
    assert late.to_numpy() == pytest.approx(kopt.prices(m).to_numpy(), abs=1e-4)


def test_a_row_of_fixed_variables_has_a_dual():
    m = market()
    m.idle = pyo.Var(initialize=1)
    m.settled = pyo.Constraint(expr=m.idle <= 2)
    m.idle.fix()
    solve(m)
    assert m.dual[m.settled] == 0


RING = [(2, 1, 3.0), (2, 5, 6.0), (5, 3, 4.0), (3, 4, 3.0), (1, 4, 1.5)]


def with_relays(load, style, turned):
    """Buses 2 and 5 have neither load nor plant. The balances of those `turned` change sides."""
    m, index = pyo.ConcreteModel(), [("dry", 1)]
    m.power = pyo.Var([1, 3], bounds=(0, 3))
    m.angle = pyo.Var(list(load))
    m.angle[1].fix(0)
    flows = [k * (m.angle[i] - m.angle[j]) for i, j, k in RING]
    ends = [(flow, -flow) for flow in flows]
    if style != "angles":
        m.start, m.end = pyo.Var(range(5)), pyo.Var(range(5))
        m.law = pyo.Constraint(range(5), rule=lambda m, e: m.start[e] == flows[e])
        m.back = pyo.Constraint(range(5), rule=lambda m, e: m.end[e] == -flows[e])
        ends = [(m.start[e], m.end[e] if style == "ends" else -m.start[e]) for e in range(5)]
    net = {bus: (m.power[bus] if bus in (1, 3) else 0) - load[bus] for bus in load}

    def balance(m, weather, hour, bus):
        sent = sum(ends[e][side] for e in range(5) for side in (0, 1) if RING[e][side] == bus)
        return (sent - net[bus] if bus in turned else net[bus] - sent) == 0

    m.balance = pyo.Constraint(index, list(load), rule=balance)
    m.cost = pyo.Objective(expr=10 * m.power[1] + 50 * m.power[3])
    m.sync = kopt.StabilityBlock(index, network=kopt.Network.from_edges(RING), injection=net)
    m.floor = pyo.Constraint(expr=m.sync["dry", 1].lambda2 >= 3.15)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    return m


@pytest.mark.parametrize("style", ["angles", "flows", "ends"])
@pytest.mark.parametrize("turned", [(), (2,), (4, 5)])
def test_the_price_at_a_relay_bus_whichever_way_its_row_is_written(style, turned):
    load = {1: 0, 2: 0, 3: 1.2, 4: 0.9, 5: 0}
    table = kopt.prices(with_relays(load, style, turned)).droplevel("block")
    assert np.ptp(table["nodal"]) > 10
    for bus in (2, 5):
        costs = [with_relays(load | {bus: step}, style, turned).cost() for step in (1e-3, -1e-3)]
        assert table["nodal"][bus] == pytest.approx((costs[0] - costs[1]) / 2e-3, rel=1e-3)
