"""Floors and the objectives that meet them, against SDPs, enumeration and pandapower."""

import itertools
import json
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
import reference
import strength_support
from floor_support import outputs, plants
from machine_support import quietly
from marks import slow_but

import kopt_pyomo as kopt
from kopt_pyomo.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
STATES = [((0,), ()), ((), (0,)), ((3, 7), ())]
LEAST = {"objective": "least-change"}


def halfway(case, states):
    """A level between the worst λ₂ of the start and the best that there is."""
    start = case.network.generators["p_mw"] / 100
    return (min(case.lambda2(start, *state) for state in ((), *states)) + case.best(states)) / 2


@pytest.mark.parametrize("objective", ["least-change", "least-cost"])
@pytest.mark.parametrize("seed", range(3))
def test_the_least_that_meets_a_floor_on_lambda2(seed, objective):
    case = plants(seed, machines=seed == 2)
    level, outages = halfway(case, STATES), [case.outage(*state) for state in STATES]
    sets = [kopt.Redispatch(), kopt.MinLambda2(level, outages)]
    result = kopt.optimize(case.network, sets, objective=objective, flow="cutset")
    value = result.moved_mw if objective == "least-change" else result.cost
    assert (result.status, result.certificate, result.upper_bound) == ("optimal", "global", None)
    assert value == pytest.approx(case.best(STATES, floor=level, aim=objective), rel=1e-5)
    assert result.cost == pytest.approx(100 * case.price @ outputs(result))
    assert value * (1 - 1e-6) <= result.lower_bound <= value * (1 + 1e-12)
    row = result.floors.iloc[0]
    assert row["value"] == pytest.approx(min(case.lambda2(outputs(result), *s) for s in STATES))
    assert row["initial"] < level <= row["value"] * (1 + 1e-6)
    step = 0.02 * (level - row["initial"])
    sides = [case.best(STATES, floor=level + each, aim=objective) for each in (step, -step)]
    assert row["price"] == pytest.approx((sides[0] - sides[1]) / (2 * step), rel=0.02, abs=1e-3)
    assert json.dumps(result.to_dict(), allow_nan=False) and "MinLambda2" in str(result)
    assert pickle.loads(pickle.dumps(result)).floors.equals(result.floors)


@pytest.mark.parametrize("base", [1e-3, 1e5])
def test_neither_the_answer_nor_its_price_depends_on_the_unit(base):
    net, found = reference.random_network(3), []
    level = (reference.lambda2(net) + kopt.optimize(net, kopt.Box(0.3)).lambda2) / 2
    for unit in (1, base):
        scaled = net.with_values(omega=unit * net.omega, coupling=unit * net.coupling)
        result = kopt.optimize(scaled, [kopt.Box(0.3), kopt.MinLambda2(unit * level)], **LEAST)
        assert result.certificate == "global"
        found.append([result.moved_mw / unit, result.floors["price"].item()])
    assert found[1] == pytest.approx(found[0], rel=1e-5)


def test_a_floor_with_outages_of_its_own_holds_back_the_intact_optimum():
    net = reference.random_network(1)
    free = kopt.optimize(net, kopt.EuclideanNorm(0.9))
    after = kopt.screen_outages(free.network)["lambda2"]
    floor = kopt.MinLambda2(1.001 * after.min(), [int(after.idxmin())])
    result = kopt.optimize(net, [kopt.EuclideanNorm(0.9), floor])
    assert result.status == "optimal" and result.floors["price"].item() < 0
    assert reference.worst_lambda2(net, result.network.omega, floor.outages) >= floor.value - 1e-7
    assert result.lambda2 == pytest.approx(reference.lambda2(result.network))


def test_a_floor_with_room_changes_nothing_and_keeps_the_proof():
    net = plants(0).network
    free = kopt.optimize(net, kopt.Redispatch(50))
    result = kopt.optimize(net, [kopt.Redispatch(50), kopt.MinLambda2(0.1, "all")])
    assert (result.lambda2, result.certificate) == (free.lambda2, "global")
    assert result.floors["price"].item() == 0
    result = kopt.optimize(net, [kopt.Redispatch(), kopt.MinLambda2(0.1)], **LEAST)
    assert (result.certificate, result.moved_mw) == ("global", pytest.approx(0, abs=1e-9))


def test_a_floor_out_of_reach_shows_the_best_there_is():
    case = plants(0)
    best = case.best(STATES)
    floor = kopt.MinLambda2(1.01 * best, [case.outage(*state) for state in STATES])
    result = kopt.optimize(case.network, [kopt.Redispatch(), floor], **LEAST)
    assert (result.status, result.certificate, result.lambda2) == ("infeasible", None, None)
    assert result.floors["value"].item() == pytest.approx(best, rel=1e-5)


def least_curtailment(case, level, outages):
    """The gSCR keeps γ just if B − γ·diag(P) is semidefinite. The machines take up the rest."""
    import cvxpy as cp

    buses, start = map(np.array, zip(*case.inverters, strict=True))
    power, place = cp.Variable(len(start)), np.eye(case.size)[:, buses]
    lines, machines = np.ones(len(case.lines)), np.ones(len(case.machines))
    states = [(machines, lines)]
    if outages:
        states += [(machines, row) for row in 1 - np.eye(len(lines))]
        states += [(row, lines) for row in 1 - np.eye(len(machines))]
    rows = [case.matrix(*state) - level * cp.diag(place @ power) >> 0 for state in states]
    moved = cp.sum(cp.pos(place @ (start - power)))
    problem = cp.Problem(cp.Minimize(100 * moved), [*rows, power >= 0, power <= 2 * start])
    return problem.solve(solver=cp.CLARABEL)


@pytest.mark.parametrize(
    ("seed", "outages", "flow"), [(0, None, "cutset"), (1, "all", "cutset"), (2, "all", "ac")]
)
def test_the_least_curtailment_for_a_system_strength(seed, outages, flow):
    case = strength_support.ring(seed)
    level = 1.3 * (min(case.after_each_loss()) if outages else case.gscr())
    sets = [kopt.Redispatch(), kopt.MinStrength(level, outages)]
    result = kopt.optimize(case.network(), sets, flow=flow, **LEAST)
    assert (result.status, result.certificate) == ("optimal", "local" if flow == "ac" else "global")
    assert result.moved_mw == pytest.approx(least_curtailment(case, level, outages), rel=1e-5)
    power = result.network.generators.set_index("id")["p_mw"][["w0", "w1", "w2"]].to_numpy() / 100
    true = min(case.after_each_loss(power=power)) if outages else case.gscr(power=power)
    assert true == pytest.approx(level, rel=1e-6) == result.floors["value"].item()
    sides = [least_curtailment(case, level * each, outages) for each in (1.001, 0.999)]
    assert result.floors["price"].item() == pytest.approx(
        (sides[0] - sides[1]) / (0.002 * level), 0.01
    )


def test_a_strength_out_of_reach_shows_the_best_there_is():
    case = strength_support.ring(0)
    sets = [kopt.Redispatch(20), kopt.MinStrength(50)]
    result = kopt.optimize(case.network(), sets, flow="cutset", **LEAST)
    assert result.status == "infeasible" and "best gSCR attainable" in result.message
    assert least_curtailment(case, result.floors["value"].item(), None) == pytest.approx(
        20, rel=1e-3
    )


def candidates(seed, size):
    rng = np.random.default_rng(seed)
    ends = [rng.choice(size, 2, replace=False).tolist() for _ in range(7)]
    return [(*pair, rng.uniform(1, 5), int(rng.integers(1, 6))) for pair in ends]


def plans(lines):
    every = (itertools.combinations(lines, count) for count in range(len(lines) + 1))
    return itertools.chain.from_iterable(every)


@pytest.mark.parametrize("flow", ["cutset", "ac"])
@pytest.mark.parametrize("seed", slow_but(range(2), 0))
def test_the_cheapest_lines_for_a_system_strength(seed, flow):
    case, values = strength_support.ring(seed), {}
    lines = candidates(seed, case.size)
    for plan in plans(lines):
        more = case.lines + [(i, j, 1 / k) for i, j, k, _ in plan]
        values[plan] = strength_support.Case(case.size, more, case.machines, case.inverters).gscr()
    level = 0.3 * min(values.values()) + 0.7 * max(values.values())
    cheapest = min(sum(line[3] for line in plan) for plan in values if values[plan] >= level)
    sets = [kopt.NewLines(lines, budget=100), kopt.MinStrength(level)]
    result = kopt.optimize(case.network(), sets, flow=flow, **LEAST)
    assert (result.certificate, result.lines["cost"].sum()) == ("global", cheapest)
    assert result.floors["value"].item() >= level


@pytest.mark.parametrize("seed", slow_but(range(3), 0))
def test_the_cheapest_lines_for_lambda2_after_a_pair_of_outages(seed):
    net, values = reference.random_network(seed, 8, stress=0.3), {}
    lines, own = candidates(seed, 8), list(zip(net.tail, net.head, net.coupling, strict=True))
    for plan in plans(lines):
        rows = own + [line[:3] for line in plan]
        grid = kopt.Network.from_edges(rows, dict(enumerate(net.omega)))
        states = [[0, 5], *([row] for row in range(len(own), len(rows)))]
        each = (grid.coupling * ~np.isin(range(len(rows)), lost) for lost in states)
        values[plan] = min(reference.lambda2(grid, coupling=k) for k in each)
    level = (min(values.values()) + max(values.values())) / 2
    cheapest = min(sum(line[3] for line in plan) for plan in values if values[plan] >= level)
    grid = kopt.Network.from_edges(own, dict(enumerate(net.omega)))
    floor = kopt.MinLambda2(level, [kopt.Outage([0, 5])])
    result = kopt.optimize(grid, [kopt.NewLines(lines, budget=100), floor], **LEAST)
    assert (result.certificate, result.lines["cost"].sum()) == ("global", cheapest)
    short = kopt.optimize(grid, [kopt.NewLines(lines, budget=cheapest - 1), floor], **LEAST)
    assert short.status == "infeasible"


@pytest.mark.parametrize("flow", slow_but(["cutset", "ac"], "cutset"))
def test_lines_come_before_a_redispatch_which_goes_no_further_than_it_must(flow):
    case = strength_support.ring(0)
    floor = kopt.MinStrength(1.15 * case.gscr())
    lines = kopt.NewLines(candidates(0, 8)[:4], budget=9)
    result = kopt.optimize(case.network(), [lines, kopt.Redispatch(), floor], flow=flow, **LEAST)
    assert result.status == "optimal" and result.lines.empty
    assert result.moved_mw == pytest.approx(least_curtailment(case, floor.gscr, None), rel=1e-5)
    little = kopt.Redispatch(0.7 * result.moved_mw)
    result = kopt.optimize(case.network(), [lines, little, floor], flow=flow, **LEAST)
    assert result.status == "optimal" and len(result.lines)
    assert result.moved_mw < 1e-6 or result.floors["value"].item() == pytest.approx(floor.gscr)


def test_other_levers_move_no_further_than_they_must():
    grid = kopt.load("two-area")
    floor = kopt.MinLambda2(1.01 * kopt.analyze(grid).lambda2)
    for sets in (
        [kopt.Voltages(0.05)],
        [kopt.TotalCoupling(0.3)],
        [kopt.Voltages(0.05), kopt.Redispatch()],
    ):
        result = kopt.optimize(grid, [*sets, floor], **LEAST)
        assert result.status == "optimal" and result.moved_mw < 1e-3
        assert result.lambda2 == pytest.approx(floor.value, rel=1e-5)


@pytest.mark.parametrize("name", ["case9", "case30", "case118"])
def test_the_least_cost_under_a_slack_floor_is_the_dc_optimal_power_flow(name):
    net = getattr(pandapower.networks, name)()
    result = kopt.optimize(
        quietly(net), [kopt.Redispatch(), kopt.MinLambda2(0.01)], objective="least-cost"
    )
    pp.rundcopp(net)
    assert (result.certificate, result.cost) == ("global", pytest.approx(net.res_cost, rel=1e-7))
    written = result.to_pandapower()
    assert written.gen["p_mw"].to_numpy() == pytest.approx(net.res_gen["p_mw"].to_numpy(), abs=1e-2)


def test_the_least_cost_in_the_ac_flow_pays_for_the_losses():
    net = pandapower.networks.case9()
    machines = pd.DataFrame(
        {"bus": range(3), "id": 1, "h": [23.6, 6.4, 3], "xd_prime": 0.1, "mva": 100}
    )
    grid = quietly(net, machines=machines, frequency=60)
    result = kopt.optimize(grid, [kopt.Redispatch(), kopt.Voltages(0.1)], objective="least-cost")
    # The optimum of MATPOWER's AC optimal power flow on this case.
    assert (result.status, result.cost) == ("optimal", pytest.approx(5296.69, abs=0.05))


def test_piecewise_costs_are_met_in_their_order():
    net = pandapower.networks.case9()
    net.poly_cost = net.poly_cost.iloc[:0]
    for element, kind, slopes in (
        (0, "ext_grid", (10, 30)),
        (0, "gen", (12, 25)),
        (1, "gen", (20, 40)),
    ):
        pp.create_pwl_cost(net, element, kind, [[0, 100, slopes[0]], [100, 300, slopes[1]]])
    result = kopt.optimize(quietly(net), kopt.Redispatch(), objective="least-cost")
    assert (result.certificate, result.cost) == ("global", pytest.approx(100 * 42 + 15 * 25))


def test_a_gain_in_lambda2_shows_its_cost():
    result = kopt.optimize(quietly("case118"), kopt.Redispatch())
    assert result.cost > 1.3 * result.cost_initial
    assert f"{result.cost_initial:,.2f} → {result.cost:,.2f}" in str(result)
    assert kopt.optimize(kopt.load("two-area"), kopt.Redispatch(10)).cost is None


@pytest.mark.parametrize(
    ("case", "sets", "options", "words"),
    [
        ("rts96", [kopt.Redispatch(), kopt.MinStrength(3)], {}, "no machine data"),
        ("rts96", [kopt.Redispatch(), kopt.MinDamping(0.03)], {}, "DYR file"),
        ("rts96", [kopt.MinLambda2(0.5)], {}, "moves nothing itself"),
        ("rts96", [kopt.Redispatch()], {"objective": "cheapest"}, "unknown objective"),
        ("two-area", [kopt.Redispatch()], {"objective": "least-cost"}, "needs cost curves"),
        ("rts96", [kopt.TotalCoupling()], {"objective": "least-cost"}, "moves the outputs"),
        ("rts96", [kopt.Box(0.1), kopt.MinLambda2(0.5)], {"method": "slsqp"}, "use ipopt"),
    ],
)
def test_a_pair_that_cannot_work_is_refused_by_what_it_lacks(case, sets, options, words):
    with pytest.raises(kopt.InputError, match=words):
        kopt.optimize(kopt.load(case), sets, **options)


@pytest.mark.parametrize("floor", [kopt.MinLambda2, kopt.MinStrength])
@pytest.mark.parametrize("level", [-1, float("nan"), "3", None])
def test_a_bad_level(floor, level):
    with pytest.raises(kopt.InputError, match="the floor on"):
        floor(level)


def test_the_commands(capsys):
    floor = ["--objective", "least-change", "--min-frequency", "0.41", "--outages", "7-8"]
    assert main(["optimize", "two-area", *floor, "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["floors"]
    assert row["value"] == pytest.approx((2 * np.pi * 0.41) ** 2) and row["price"] > 0
    sweep = ["--over", "stress", "--values", "0.15", "0.17", "--objective", "least-cost"]
    assert main(["sweep", "rts96", *sweep]) == 0
    assert "Cost per hour" in capsys.readouterr().out


def test_a_floor_that_holds_nothing_says_so():
    with pytest.warns(kopt.KoptWarning, match="MinStrength holds nothing"):
        kopt.optimize(kopt.load("two-area"), [kopt.Redispatch(50), kopt.MinStrength(3)])
