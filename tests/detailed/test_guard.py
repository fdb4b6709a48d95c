"""By default an answer keeps 3% of damping, or the start's ratio, also after its outages."""

import time
from dataclasses import replace

import numpy as np
import pytest
from detailed_support import TWO_AREA, edited, load

import kopt_pyomo as kopt
from kopt_pyomo.cli import main
from kopt_pyomo.measures.damping.measure import Damping
from kopt_pyomo.network.costs import CostCurve

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")


def mistuned(folder, gain=-31, buses=(4,)):
    """With stabilisers of the wrong sign, whose harm depends on the dispatch."""
    record = f"'IEEEST' 1 1 0 0 0 0 0 0 0 0.5 0.02 0.5 0.02 10 10 {gain} 0.1 -0.1 999 -999 /"
    return load(edited(folder, more="".join(f"{bus} {record}\n" for bus in buses)))


def least(network, row=None):
    """By the dense solver, on a network that has been edited rather than screened."""
    if row is not None:
        network = network.with_values(
            coupling=network.coupling * (np.arange(network.n_edges) != row)
        )
    return kopt.damping_ratios(network)["damping_ratio"].min()


@pytest.mark.parametrize(
    ("gain", "buses"), [(-31, [4]), pytest.param(-10, [1, 2, 3], marks=pytest.mark.slow)]
)
def test_the_answer_keeps_three_percent_or_the_ratio_of_the_start(gain, buses, tmp_path):
    network = mistuned(tmp_path, gain, buses)
    level, sets = min(0.03, least(network)), kopt.Redispatch(200)
    assert (level == 0.03) == (gain == -10)
    free = kopt.optimize(network, sets, check_damping=False)
    assert free.damping_ratio is None and least(free.network) < level - 1e-3
    kept = kopt.optimize(network, sets)
    assert (kept.status, kept.certificate) == ("optimal", "local")
    assert level <= least(kept.network) == pytest.approx(level, abs=1e-5)
    assert kept.lambda2_initial < kept.lambda2 < free.lambda2
    assert kept.floors["floor"].tolist() == ["no harm to damping"]


@pytest.mark.slow
def test_each_outage_keeps_its_own_ratio(tmp_path):
    network, rows = mistuned(tmp_path), [None, 2, 4]
    levels = np.minimum(0.03, [least(network, row) for row in rows])
    assert len(set(levels.round(4))) > 1
    kept = kopt.optimize(network, kopt.Redispatch(200), outages=rows[1:])
    ratios = np.array([least(kept.network, row) for row in rows])
    assert kept.status == "optimal" and (ratios - levels).min() == pytest.approx(5e-6, abs=5e-6)
    assert kept.damping_ratio == pytest.approx(ratios.min())


def test_a_floor_on_a_narrow_band_leaves_the_guard_in_place(tmp_path):
    network = mistuned(tmp_path)
    result = kopt.optimize(network, [kopt.Redispatch(200), kopt.MinDamping(0.01, band=(0.1, 0.9))])
    assert result.status == "optimal" and least(result.network) >= least(network)


@pytest.mark.slow
def test_a_floor_out_of_reach_shows_a_point_that_the_controls_can_hold():
    sets = [kopt.Redispatch(), kopt.MinDamping(0.055, outages=[(1, "1")])]
    result = kopt.optimize(load("two_area"), sets, objective="least-change")
    initial, value = result.floors.loc[0, ["initial", "value"]]
    assert result.status == "infeasible" and initial - 1e-4 < value < 0.055
    assert result.message.endswith(f"{value:.2%}")


def test_without_the_limits_it_is_checked_but_not_kept(tmp_path):
    result = kopt.optimize(mistuned(tmp_path), kopt.Redispatch(200), respect_limits=False)
    assert result.damping_ratio == pytest.approx(least(result.network))
    assert result.damping_ratio < 0 and result.floors.empty and "(checked:" in str(result)


@pytest.mark.slow
def test_ipopt_takes_over_from_a_method_whose_answer_does_harm(tmp_path):
    network = mistuned(tmp_path)
    result = kopt.optimize(network, kopt.Redispatch(200), flow="cutset", method="primal-dual")
    assert (result.status, result.method) == ("optimal", "ipopt")
    assert "primal-dual harms the damping" in result.message
    assert least(result.network) >= least(network)


def test_an_answer_that_does_no_harm_costs_two_checks(monkeypatch):
    readings, read = [], Damping.read
    monkeypatch.setattr(Damping, "read", lambda *a, **k: readings.append(a) or read(*a, **k))
    network, options = load("two_area"), {"outages": [2]}
    free = kopt.optimize(network, kopt.Redispatch(100), check_damping=False, **options)
    assert not readings
    checked = kopt.optimize(network, kopt.Redispatch(100), **options)
    assert (checked.lambda2, checked.iterations) == (free.lambda2, free.iterations)
    assert len(readings) == 2 * 2


def test_a_file_that_the_check_cannot_use_is_named(tmp_path):
    result = kopt.optimize(load(edited(tmp_path, more="3 'MINE' 1 7 /")), kopt.Redispatch(100))
    assert (result.status, result.damping_ratio) == ("optimal", None)
    assert "not checked" in str(result) and "'MINE'" in str(result)


def test_the_time_limit_covers_the_checks(monkeypatch):
    """Each reading takes 100 s on this clock, and there are five to a check."""
    readings, read, now = [], Damping.read, time.perf_counter
    monkeypatch.setattr(Damping, "read", lambda *a, **k: readings.append(a) or read(*a, **k))
    monkeypatch.setattr(time, "perf_counter", lambda: now() + 100 * len(readings))
    result = kopt.optimize(load("two_area"), kopt.Redispatch(100), outages="all", time_limit=150)
    assert (result.status, result.certificate, len(readings)) == ("time_limit", None, 2)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["lambda2", "least-change", "least-cost"])
def test_a_floor_with_an_outage(objective, tmp_path):
    """After this outage the start is unstable, and so is the least that mends the intact grid."""
    network, row = mistuned(tmp_path), 4
    costs = tuple(CostCurve((0, price)) for price in (32, 30, 12, 10))
    network = replace(network, stored_generators=replace(network.stored_generators, costs=costs))
    sets = [kopt.Redispatch(300), kopt.MinDamping(0.008, outages=[row])]
    result = kopt.optimize(network, sets, objective=objective)
    ratios = [least(result.network), least(result.network, row)]
    assert result.status == "optimal" and 0.008 <= min(ratios) <= 0.008 + 1e-5
    assert result.floors["value"].item() == pytest.approx(min(ratios))
    if objective == "least-change":
        intact = kopt.optimize(network, [sets[0], kopt.MinDamping(0.008)], objective=objective)
        assert least(intact.network, row) < 0 and intact.moved_mw < result.moved_mw


@pytest.mark.slow
def test_a_plan_of_lines_keeps_a_floor():
    network, lines = load("two_area"), [(7, 9, 4.0), (5, 6, 30.0), (10, 11, 30.0)]
    plans = [kopt.optimize(network, kopt.NewLines([line], 1)) for line in lines]
    ratios = [least(plan.network) for plan in plans]
    level = max(ratios) - 1e-4
    best = max(plan.lambda2 for plan, ratio in zip(plans, ratios, strict=True) if ratio > level)
    assert best < max(plan.lambda2 for plan in plans)
    result = kopt.optimize(network, [kopt.NewLines(lines, 1), kopt.MinDamping(level)])
    assert (result.status, result.lambda2) == ("optimal", pytest.approx(best))


def test_the_screen_gives_the_ratio_of_each_edited_grid(capsys):
    network = load("two_area")
    table = kopt.screen_outages(network, measure="damping")
    whole = table[table["status"] == "ok"]
    assert sorted(whole.index) == [2, 3, 4, 5] and set(table["status"]) == {"ok", "splits_grid"}
    expected = [least(network, row) for row in whole.index]
    assert whole["damping_ratio"].tolist() == pytest.approx(expected) == sorted(expected)
    case = [str(TWO_AREA[0]), "--machines", str(TWO_AREA[1])]
    assert main(["outages", *case, "--measure", "damping"]) == 0
    assert f"{expected[0]:.2%}" in capsys.readouterr().out
