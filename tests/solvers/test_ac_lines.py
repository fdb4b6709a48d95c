"""`NewLines` in the AC flow, against enumeration and ANDES."""

import itertools
from dataclasses import dataclass

import andes_support
import numpy as np
import pyomo.environ as pyo
import pytest
from machine_support import with_invented

import kopt_pyomo as kopt
from kopt_pyomo.solvers.outcome import Outcome
from kopt_pyomo.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
OFFERS = [(7, 9, 5.0, 1), (6, 10, 4.0, 1), (5, 11, 3.0, 1), (6, 8, 6.0, 2)]


def each_plan(net, lines):
    """The network with each plan's lines built."""
    offered = lines.branches(net)
    for size in range(int(lines.budget) + 1):
        for plan in map(list, itertools.combinations(range(len(offered)), size)):
            if offered.cost[plan].sum() <= lines.budget:
                yield net.with_branches(offered[np.array(plan, dtype=int)])


def worst_in_ac(net, outages):
    couplings = (net.coupling * (np.arange(net.n_edges) != e) for e in (-1, *outages))
    values = [kopt.analyze(net.with_values(coupling=k), flow="ac").lambda2 for k in couplings]
    return -np.inf if None in values else min(values)


@pytest.fixture(params=["enumeration", "swaps"])
def method(request, monkeypatch):
    if request.param == "swaps":
        monkeypatch.setattr("kopt_pyomo.sizes.ENUMERATED_PLANS", 1)
    return request.param


@pytest.mark.parametrize("outages", [None, [(7, 8)]])
def test_the_plan_is_the_best_in_ac(method, outages):
    net, lines = kopt.load("two-area"), kopt.NewLines(OFFERS, 2)
    result = kopt.optimize(net, lines, flow="ac", outages=outages, time_limit=300)
    lost = net.find_edges(outages or [])
    best = max(
        worst_in_ac(plan, [*lost, *range(net.n_edges, plan.n_edges)] if lost else [])
        for plan in each_plan(net, lines)
    )
    assert (result.method, result.certificate, result.upper_bound) == (method, "local", None)
    assert result.lambda2 == pytest.approx(best)


@pytest.mark.slow
def test_swaps_find_the_best_second_circuit_of_many(method):
    net, lines = with_invented("case14"), kopt.NewLines(budget=1)
    result = kopt.optimize(net, lines, time_limit=300, respect_limits=False)
    assert result.lambda2 == pytest.approx(max(worst_in_ac(n, []) for n in each_plan(net, lines)))


@pytest.mark.slow
@pytest.mark.parametrize(("case", "gain"), [("kundur", 1), ("npcc", 1), ("wecc", 1.08)])
def test_andes_finds_the_ac_choice_no_worse_than_the_lossless_one(case, gain):
    net, lines = andes_support.load(case), kopt.NewLines(budget=2)
    lossless, ac = (
        kopt.optimize(net, lines, flow=f, time_limit=300, respect_limits=False)
        for f in ("cutset", "ac")
    )
    judged = andes_support.frequencies(case, ac)[0]
    assert ac.status == "optimal" and ac.frequency_hz == pytest.approx(judged, rel=2e-3)
    assert judged >= gain * andes_support.frequencies(case, lossless)[0] * (1 - 1e-9)


@pytest.fixture(scope="module", params=[kopt.Redispatch(100), kopt.Voltages(0.02)])
def dispatched(request):
    """A problem of lines and another lever, and its optimum by enumeration."""
    net, lines, other = kopt.load("two-area"), kopt.NewLines(OFFERS[:3], 1), request.param
    best = max(kopt.optimize(plan, other, flow="ac").lambda2 for plan in each_plan(net, lines))
    return net, lines, other, best


def test_each_plan_gets_its_own_dispatch(method, dispatched):
    net, lines, other, best = dispatched
    result = kopt.optimize(net, [lines, other], flow="ac", time_limit=300)
    assert (result.status, result.method, result.upper_bound) == ("optimal", method, None)
    assert result.lambda2 == pytest.approx(best, rel=1e-5)
    assert result.lambda2 == pytest.approx(kopt.analyze(result.network, flow="ac").lambda2)
    assert result.lambda2 > 1.001 * kopt.optimize(net, lines, flow="ac").lambda2


@pytest.mark.slow
def test_lines_that_break_a_voltage_limit_at_any_dispatch_give_way():
    """On wecc the best two lines raise voltages that are too high already."""
    net, sets = andes_support.load("wecc"), [kopt.NewLines(budget=2), kopt.Redispatch(300)]
    unguarded = {"check_damping": False, "check_faults": False}
    result = kopt.optimize(net, sets, time_limit=600, **unguarded)
    alone = (kopt.optimize(net, each, respect_limits=True, **unguarded) for each in sets)
    assert result.status == "optimal" and result.lambda2 > max(each.lambda2 for each in alone)
    assert result.frequency_hz == pytest.approx(andes_support.frequencies("wecc", result)[0], 2e-3)


def test_a_dispatch_that_fails_is_not_called_optimal(monkeypatch):
    failed = Outcome(Status.FAILED)
    monkeypatch.setattr("kopt_pyomo.solvers.lines.trials.solve_with_ipopt", lambda *_: failed)
    sets = [kopt.NewLines(OFFERS, 1), kopt.Voltages(0.02)]
    result = kopt.optimize(kopt.load("two-area"), sets, flow="ac")
    assert (result.status, result.feasible, len(result.lines)) == ("failed", True, 1)


def test_a_line_that_would_pass_its_rating_is_not_built(method):
    net, offers = kopt.load("two-area"), [(5, 11, 10.0, 1, 10), (7, 9, 1.0, 1, 900)]
    lines = kopt.NewLines(offers, 1)
    free, kept = (kopt.optimize(net, lines, flow="ac", respect_limits=r) for r in (False, True))
    assert (free.lines["from"].tolist(), kept.lines["from"].tolist()) == ([5], [7])


@dataclass(frozen=True, repr=False)
class Barred(kopt.NewLines):
    def declare(self, block, network, omega, coupling):
        super().declare(block, network, omega, coupling)
        block.barred = pyo.Constraint(expr=block.build[1] + block.build[2] == 0)


def test_a_rule_of_ones_own_holds(method):
    net = kopt.load("two-area")
    free, ruled = (
        kopt.optimize(net, kind(OFFERS, 1), flow="ac") for kind in (kopt.NewLines, Barred)
    )
    assert ruled.status == "optimal" and ruled.lambda2 < free.lambda2
    assert ruled.lines["from"].tolist() == [7]


def test_a_line_can_give_back_a_power_flow(method):
    net = kopt.load("two-area").scaled(1.35)
    assert kopt.analyze(net, flow="ac").lambda2 is None
    result = kopt.optimize(net, kopt.NewLines(OFFERS, 2), flow="ac")
    assert result.status == "optimal" and result.lambda2_initial is None
    hopeless = kopt.optimize(net.scaled(10), kopt.NewLines(OFFERS, 2), flow="ac")
    assert hopeless.status == {"enumeration": "infeasible", "swaps": "failed"}[method]


def test_there_is_no_pyomo_model_of_it():
    with pytest.raises(kopt.InputError, match="use optimize"):
        kopt.build_model(kopt.load("two-area"), kopt.NewLines(budget=1), flow="ac")
