"""`NewLines` in the lossless flows, against enumeration."""

import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import reference
from hosts import solve
from line_support import Case, built, random_case, worst
from marks import slow_but

import kopt_pyomo as kopt
from kopt_pyomo import sizes
from kopt_pyomo.numerics import outages as screens
from kopt_pyomo.numerics.clock import Stop
from kopt_pyomo.solvers.budget import Budget
from kopt_pyomo.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
#: Any option for HiGHS gives it the search.
HIGHS = {"options": {"random_seed": 1}}


def offers(net, seed, count=6):
    rng = np.random.default_rng(seed)
    ends = [rng.choice(net.node_ids, 2, replace=False).tolist() for _ in range(count)]
    return [(a, b, rng.uniform(0.5, 3), rng.choice([1, 1.5])) for a, b in ends]


def plans(lines, budget):
    every = (itertools.combinations(lines, size) for size in range(len(lines) + 1))
    return [plan for plan in itertools.chain(*every) if sum(line[3] for line in plan) <= budget]


@pytest.mark.parametrize(
    ("budget", "lambda2", "ends"),
    [
        (1, 0.8190087, {(318, 223)}),
        (2, 0.9231368, {(318, 223), (325, 121)}),
        (3, 0.9546494, {(318, 223), (325, 121), (312, 323)}),
    ],
)
def test_second_circuits_of_rts96_are_proven(rts96, budget, lambda2, ends):
    result = kopt.optimize(rts96, kopt.NewLines(budget=budget), time_limit=300)
    assert (result.certificate, result.lambda2) == ("global", pytest.approx(lambda2, abs=1e-7))
    new = result.edges[result.edges["coupling_initial"] == 0]
    assert set(zip(new["from"], new["to"], strict=True)) == ends
    for row, worth in result.lines["worth"].items():
        rest = result.network.coupling * (np.arange(result.network.n_edges) != row)
        assert worth == pytest.approx(
            lambda2 - reference.lambda2(result.network, coupling=rest), abs=1e-6
        )


def agrees_with_enumeration(case, best=None, **options):
    best = max(map(case.value, case.plans())) if best is None else best
    result = kopt.optimize(case.network, case.new_lines, time_limit=300, **case.options, **options)
    if best <= 0:
        assert (result.status, result.upper_bound) == ("infeasible", None)
    else:
        assert result.certificate == "global" and result.upper_bound >= best * (1 - 1e-9)
        assert result.lambda2 == pytest.approx(best, rel=1e-6, abs=0)
    return result


@pytest.mark.parametrize("seed", slow_but(range(120), 0, 1))
def test_the_tree_equals_enumeration_on_random_problems(seed, monkeypatch):
    """These grids are tiny, so each is also searched in the ways that larger ones are."""
    case = random_case(seed)
    best = max(map(case.value, case.plans()))
    assert agrees_with_enumeration(case, best).method == "branch-and-bound"
    for name in ("STACKED_NODES", "SMALL_PLAN_NODES"):
        monkeypatch.setattr(sizes, name, 0)
        agrees_with_enumeration(case, best)


# With seed 83, an outage splits the grid while another state is overloaded.
@pytest.mark.parametrize(
    "seed", [1, 2, 3, 83, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, *range(4, 12)))]
)
def test_highs_equals_enumeration_on_random_problems(seed):
    assert agrees_with_enumeration(random_case(seed, 5), **HIGHS).method == "cuts"


def test_machines_equal_enumeration():
    net = kopt.load("two-area")
    lines = [
        (net.node_ids[net.tail[e]], net.node_ids[net.head[e]], net.coupling[e], 1, np.inf, 0.0)
        for e in np.flatnonzero(net.is_line)
    ]
    agrees_with_enumeration(Case(net, lines, 2, True, outages=net.find_edges([(7, 8)])))


def test_a_line_that_would_do_harm_is_not_built():
    """Braess's paradox: the candidate draws flow to the branches that set λ₂."""
    case = Case(reference.random_network(7, 6, stress=0.9), [(1, 2, 2.0, 1, np.inf, 0.0)], 1)
    assert case.value(()) > case.value((0,)) > 0
    assert agrees_with_enumeration(case).lines.empty


@pytest.mark.parametrize(
    ("stress", "budget", "outages", "lambda2"),
    [
        (None, 5, None, 0.9913053),
        (None, 10, None, 1.0568615),
        (None, 15, None, 1.1153896),
        (0.9, 5, None, 0.9053292),
        (None, 3, "all", 0.7959926),
    ],
)
def test_larger_budgets_on_rts96_are_proven(rts96, stress, budget, outages, lambda2):
    net = rts96.stressed(stress) if stress else rts96
    result = kopt.optimize(
        net, kopt.NewLines(budget=budget), outages=outages, time_limit=300, respect_limits=False
    )
    assert (result.certificate, result.lambda2) == ("global", pytest.approx(lambda2, abs=1e-7))


@pytest.mark.parametrize("options", [{}, pytest.param(HIGHS, marks=pytest.mark.slow)])
def test_a_search_that_is_stopped_has_a_good_plan_and_a_bound(rts96, options):
    lines = kopt.NewLines(budget=10)
    result = kopt.optimize(rts96, lines, max_iterations=3, time_limit=600, **options)
    assert (result.status, result.certificate, result.iterations) == ("iteration_limit", None, 3)
    assert 1.0553 <= result.lambda2 <= 1.0568615 < result.upper_bound < 1.2
    assert "Lines to build" in str(result) and len(result.lines) == 10


def test_the_number_of_lines_bounds_what_strong_ones_can_do():
    net = kopt.Network.from_networkx(nx.path_graph(30))
    lines = [(a, b, 1e3) for a, b in itertools.combinations(range(0, 30, 2), 2)]
    result = kopt.optimize(net, kopt.NewLines(lines, 4), max_iterations=1)
    sixth = 2 - 2 * np.cos(5 * np.pi / 30)
    assert result.lambda2 < result.upper_bound == pytest.approx(sixth, rel=2e-3)


@pytest.mark.parametrize("others", [[], [kopt.Redispatch(100)]])
def test_a_plan_comes_back_if_time_runs_out_in_the_first_screen(rts96, monkeypatch, others):
    def out_of_time(network, outages, *arguments, **options):
        if outages:
            raise Stop(Status.TIME_LIMIT)
        return screens.Survey({}, {})

    monkeypatch.setattr("kopt_pyomo.numerics.lines.task.survey_outages", out_of_time)
    result = kopt.optimize(rts96, [kopt.NewLines(budget=3), *others], outages="all")
    assert (result.status, len(result.lines), result.usable) == ("time_limit", 3, True)
    assert result.lambda2 > 1.3 * result.lambda2_initial


@pytest.mark.parametrize("screens_in_time", [0, 2])
def test_the_plan_is_checked_before_the_start(rts96, monkeypatch, screens_in_time):
    """The check screens the plan's flows, then its λ₂, and then the start."""
    survey, calls = kopt.Problem.survey, itertools.count()

    def slow(problem, *arguments, **options):
        if problem.outages and next(calls) >= screens_in_time:
            raise Stop(Status.TIME_LIMIT)
        return survey(problem, *arguments, **options)

    monkeypatch.setattr(kopt.Problem, "survey", slow)
    result = kopt.optimize(rts96, kopt.NewLines(budget=1), outages=[118])
    monkeypatch.undo()
    assert result.lambda2_initial is None and "318–223 (new beside" in str(result)
    assert result.usable == bool(screens_in_time)
    assert ("not known to keep the limits" in str(result)) == (not screens_in_time)
    assert any("no time to screen" in note for note in result.warnings)


def test_the_search_ends_early_by_the_time_that_the_check_needs(monkeypatch):
    net, limits = reference.loaded(nx.grid_graph([10, 10]), 0, 0.2), []
    monkeypatch.setattr("kopt_pyomo.solvers.lines.methods._screen_seconds", lambda problem: 100.0)
    monkeypatch.setattr(Budget, "record", lambda budget, value: limits.append(budget.time_limit))
    result = kopt.optimize(
        net, kopt.NewLines([((0, 0), (9, 9), 1)], 1), outages="all", time_limit=1000
    )
    assert result.status == "optimal" and set(limits) == {700}


@pytest.mark.parametrize("options", [{}, HIGHS])
@pytest.mark.parametrize("unit", [1, 0.1, 1e-7, 1e16])
def test_costs_may_be_in_any_unit(unit, options):
    net = reference.random_network(0, 6)
    ends = [(0, 3), (1, 4), (2, 5), (0, 2)]
    lines = [(*e, 2.0, unit * c, np.inf, 0.0) for e, c in zip(ends, (1, 2, 2, 1e18), strict=True)]
    case = Case(net, lines[:3], 3 * unit)
    result = kopt.optimize(net, kopt.NewLines([line[:4] for line in lines], 3 * unit), **options)
    assert result.lambda2 == pytest.approx(max(map(case.value, case.plans())))
    assert result.certificate == "global" and len(result.lines) == 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("options", "small"), [({}, 1000), ({}, 0), (HIGHS, 1000)])
def test_a_budget_of_zero_leaves_the_grid_as_it_is(rts96, monkeypatch, options, small):
    monkeypatch.setattr(sizes, "SMALL_PLAN_NODES", small)
    result = kopt.optimize(rts96, kopt.NewLines(budget=0), **options)
    assert result.certificate == "global" and result.lines.empty
    assert result.lambda2 == pytest.approx(result.lambda2_initial)


@pytest.mark.parametrize("candidates", [None, [(7, 9, 5.0)]])
def test_each_stage_gives_its_lines_new_names(candidates):
    net = kopt.load("two-area")
    for _ in range(3):
        net = kopt.optimize(net, kopt.NewLines(candidates, budget=1)).network
    assert len(set(net.edge_names)) == net.n_edges
    assert net.find_edges([net.edge_names[-1]]) == [net.n_edges - 1]


def test_tee_shows_the_search(rts96, capsys):
    kopt.optimize(rts96, kopt.NewLines(budget=3), tee=True)
    header, *_, last = capsys.readouterr().out.splitlines()
    assert header.split() == ["seconds", "nodes", "lambda2", "bound"]
    assert float(last.split()[2]) == pytest.approx(0.9546494)


@pytest.mark.parametrize("seed", range(2))
def test_lines_with_a_redispatch_equal_enumeration(seed):
    net = reference.random_network(seed, 7, stress=0.9)
    lines = offers(net, seed, 4)
    each = (built(net, plan) for plan in plans(lines, 2))
    best = max(reference.sdp_box(whole, *reference.box(whole, 0.2)) for whole in each)
    result = kopt.optimize(net, [kopt.NewLines(lines, 2), kopt.Box(0.2)], time_limit=300)
    assert (result.certificate, result.lambda2) == ("global", pytest.approx(best, rel=2e-6))
    assert result.method == "cuts"


def test_ratings_hold_on_old_and_new_lines(rts96):
    lines = [(215, 310, 10, 1, 1.0), (115, 310, 10, 1, 500)]
    free, rated = (kopt.optimize(rts96, kopt.NewLines(lines, 1), respect_limits=r) for r in (0, 1))
    assert free.lambda2 == pytest.approx(1.163226, abs=1e-6) and len(free.broken_limits)
    assert rated.lines["from"].tolist() == [115] and rated.broken_limits.empty


def test_new_lines_can_cover_an_outage_that_splits_the_grid():
    net = kopt.Network.from_edges([(0, 1), (1, 2), (2, 0), (2, 3)], [0.2, 0, 0, -0.2])
    lines = [(0, 1, 5.0, 1), (1, 3, 0.5, 1)]
    result = kopt.optimize(net, kopt.NewLines(lines, 1), outages=[(2, 3)])
    assert result.lambda2_initial == 0
    assert result.lambda2 == pytest.approx(worst(built(net, lines[1:]), [3, 4]))


@dataclass(frozen=True, repr=False)
class OneTie(kopt.NewLines):
    def declare(self, block, network, omega, coupling):
        super().declare(block, network, omega, coupling)
        block.one = pyo.Constraint(expr=block.build[117] + block.build[118] <= 1)


def test_a_rule_of_ones_own_holds_in_a_set_and_in_the_model(rts96):
    result = kopt.optimize(rts96, OneTie(budget=2), time_limit=300)
    assert result.certificate == "global" and 0.82 < result.lambda2 < 0.92
    m = kopt.build_model(rts96, kopt.NewLines(budget=2))
    m.one = pyo.Constraint(expr=m.new_lines.build[117] + m.new_lines.build[118] <= 1)
    solve(m, "kopt.cuts", gap=1e-6)
    assert m.sync.lambda2.value == pytest.approx(result.lambda2)


def test_negative_couplings_get_a_plan_without_a_bound():
    net = kopt.Network.from_edges(
        [(0, 1), (1, 2, -4), (2, 3), (3, 4), (4, 5)], damping={1: 0, 2: 0}
    )
    lines = [(0, 5, 1.0, 1), (3, 5, 1.0, 1)]
    result = kopt.optimize(net, kopt.NewLines(lines, 1))
    assert (result.method, result.certificate, result.upper_bound) == ("enumeration", "local", None)
    assert result.lambda2 == pytest.approx(max(worst(built(net, [line])) for line in lines))


def test_candidates_as_a_table_or_a_file(rts96, tmp_path):
    table = pd.DataFrame(
        {"From": [215, 101], "to": [310, 102], "coupling": [10.0, 3], "cost": [2, 1]}
    )
    table.to_csv(tmp_path / "lines.csv", sep=";", decimal=",", index=False)
    for given in (table, tmp_path / "lines.csv"):
        assert kopt.optimize(rts96, kopt.NewLines(given, 2)).lambda2 == pytest.approx(1.163226)


@pytest.mark.parametrize(
    ("rows", "budget", "cause"),
    [
        ([(101, 999, 1)], 1, "candidate 0: rts96 has no bus 999"),
        ([(101, 102, 1), (101, 101, 1)], 1, "candidate 1: both ends"),
        ([(101, 102, 0)], 1, "coupling must be above 0"),
        ([(101, 102, 1, -1)], 1, "cost must be above 0"),
        ([(101, 102)], 1, "must be .from, to, coupling"),
        ([], 1, "no candidates"),
        (None, -1, "budget"),
        (None, None, "budget"),
        (None, np.nan, "budget"),
    ],
)
def test_bad_candidates_and_budgets(rts96, rows, budget, cause):
    with pytest.raises(kopt.InputError, match=cause):
        kopt.optimize(rts96, kopt.NewLines(rows, budget))


def test_what_does_not_go_with_lines_says_so(rts96):
    lines = kopt.NewLines(budget=1)
    for sets, options in (([lines, kopt.TotalCoupling()], {}), (lines, {"method": "sdp"})):
        with pytest.raises(kopt.InputError, match="NewLines"):
            kopt.optimize(rts96, sets, **options)


@dataclass(frozen=True)
class Curved(kopt.ConstraintSet):
    def declare(self, block, network, omega, coupling):
        block.row = pyo.Constraint(expr=omega[101] ** 2 <= 100)


@pytest.mark.parametrize("other", [kopt.EuclideanNorm(), Curved()])
def test_a_set_that_is_not_linear_is_refused_by_its_name(rts96, other):
    with pytest.raises(kopt.InputError, match=f"NewLines .* with {type(other).__name__}") as error:
        kopt.optimize(rts96, [kopt.NewLines(budget=1), other])
    assert "SolverFactory" not in str(error.value)
