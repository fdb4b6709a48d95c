"""The check of a result's damping, and the floor on it."""

import copy
import json
import pickle

import detailed_support as judge
import numpy as np
import pyomo.environ as pyo
import pytest
from detailed_support import edited, fresh_system, least_ratio, load, spectrum
from matplotlib.figure import Figure

import kopt_pyomo as kopt
from kopt_pyomo.cli import main

pytest.importorskip("andes")
pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
CASE = [str(judge.TWO_AREA[0]), "--machines", str(judge.TWO_AREA[1])]
WEAK_GOVERNOR = ("4 'TGOV1'  1  0.05 0.35 1.05", "4 'TGOV1'  1  0.05 0.35 0.82")


def least(network, **options):
    return kopt.damping_ratios(network, **options)["damping_ratio"].iloc[0]


def test_the_check_warns_of_a_fall():
    network = load("two_area")
    with pytest.warns(kopt.KoptWarning, match=r"damping ratio falls from 5.39% to 5.08%"):
        result = kopt.optimize(network, kopt.Redispatch(100), flow="ac", check_damping=True)
    confirmed = least_ratio(spectrum(fresh_system("two_area", result.network)))
    assert result.damping_ratio == pytest.approx(confirmed, rel=1e-5)
    assert result.damping_ratio_initial == pytest.approx(least(network))
    assert "5.39% → 5.08%  (checked and kept" in str(result)
    assert "; it may fall to 3%)" in str(result)
    assert pickle.loads(pickle.dumps(result.damping)).ratios == result.damping.ratios


def test_the_check_warns_when_a_mode_turns_unstable(tmp_path):
    """A stabiliser of the wrong sign does more harm once its machine makes more."""
    harmful = "4 'IEEEST' 1 1 0 0 0 0 0 0 0 0.5 0.02 0.5 0.02 10 10 -31 0.1 -0.1 999 -999 /"
    network = load(edited(tmp_path, more=harmful))
    result = kopt.optimize(network, kopt.Redispatch(200), respect_limits=False)
    assert result.damping_ratio_initial > 0 > result.damping_ratio
    assert any(each.startswith("A mode turns unstable") for each in result.warnings)


@pytest.mark.slow
def test_the_check_reports_a_result_beyond_an_exciter_and_the_floor_keeps_within_it(tmp_path):
    weak = judge.EXCITER.replace("2 ", "4 ", 1)
    network = load(case := edited(tmp_path, dyr=[(weak, weak.replace("5.0", "2.15"))]))
    result = kopt.optimize(network, kopt.Redispatch(100), respect_limits=False)
    assert (result.status, result.damping_ratio) == ("optimal", None)
    assert any("no damping ratio" in each and "EMAX" in each for each in result.warnings)
    kept = kopt.optimize(network, kopt.Redispatch(100))
    assert kept.status == "optimal" and kept.damping_ratio > 0.04
    assert fresh_system(case, kept.network).GENROU.vf.v[3] == pytest.approx(2.15, abs=1e-4)


@pytest.mark.slow
def test_a_lenient_floor_widens_a_limit_to_the_start_and_no_further(tmp_path):
    weak = judge.EXCITER.replace("2 ", "4 ", 1)
    case = edited(tmp_path, dyr=[(weak, weak.replace("5.0", "1.5"))], more="3 'MINE' 1 7 /")
    with pytest.raises(kopt.InputError, match="'MINE'"):
        kopt.optimize(load(case), [kopt.Redispatch(100), kopt.MinDamping(0.05)], flow="ac")
    floor = kopt.MinDamping(0.05, strict=False)
    result = kopt.optimize(load(case), [kopt.Redispatch(100), floor], flow="ac")
    assert result.status == "optimal" and result.damping_ratio >= 0.05
    assert any("2 substitutions" in each for each in result.warnings)
    before, after = (fresh_system("two_area", n).GENROU.vf.v[3] for n in (None, result.network))
    assert after == pytest.approx(before, abs=1e-4)


@pytest.mark.slow
def test_each_floor_holds_with_its_own_loads():
    floors = [kopt.MinDamping(0.03), kopt.MinDamping(0.06, loads=(1, 2))]
    result = kopt.optimize(load("two_area"), [kopt.Redispatch(100), *floors], flow="ac")
    assert result.status == "optimal"
    assert least(result.network, loads=(1, 2)) == pytest.approx(0.06, abs=1e-5)
    assert result.damping_ratio == pytest.approx(least(result.network))


@pytest.mark.slow
def test_a_floor_mends_a_start_beyond_a_governor(tmp_path):
    network = load(edited(tmp_path, dyr=[(WEAK_GOVERNOR[0], WEAK_GOVERNOR[1].replace("82", "75"))]))
    result = kopt.optimize(network, [kopt.Redispatch(100), kopt.MinDamping(0.03)], flow="ac")
    assert (result.status, result.damping_ratio_initial) == ("optimal", None)
    assert result.damping_ratio > 0.03
    assert any(each.startswith("The start has no damping ratio") for each in result.warnings)


def test_a_result_says_whether_it_was_checked():
    result = kopt.optimize(load("two_area"), kopt.Redispatch(100), check_damping=False)
    assert "not asked for: damping" in str(result)
    assert (result.to_dict()["damping_ratio"], result.damping_ratio_initial) == (None, None)
    assert "Damping" not in str(kopt.optimize(kopt.load("two-area"), kopt.Redispatch(100)))
    with pytest.raises(kopt.InputError, match="not checked"):
        kopt.plots.damping(result)


@pytest.mark.slow
def test_a_plan_of_lines_is_checked_with_its_lines():
    plan = kopt.optimize(load("two_area"), kopt.NewLines(budget=1), check_damping=True)
    assert plan.damping_ratio == pytest.approx(least(plan.network))
    assert abs(plan.damping_ratio - plan.damping_ratio_initial) > 1e-3


@pytest.mark.parametrize(
    ("case", "movers", "ratio", "gain"),
    [
        ("two_area", [kopt.Redispatch(100)], 0.052, 0.01),
        pytest.param("two_area", [kopt.Voltages(0.03)], 0.055, 0.01, marks=pytest.mark.slow),
        pytest.param("kundur", [kopt.Redispatch(500)], 0.05, 0.0, marks=pytest.mark.slow),
    ],
)
def test_andes_confirms_a_floor_that_binds(case, movers, ratio, gain, tmp_path):
    case = judge.without_speed_factor(tmp_path) if case == "kundur" else case
    result = kopt.optimize(load(case), [*movers, kopt.MinDamping(ratio)], flow="ac")
    assert (result.status, result.certificate) == ("optimal", "local")
    assert result.frequency_hz > (1 + gain) * result.frequency_hz_initial
    assert ratio <= result.damping_ratio <= ratio + 1e-5
    values = spectrum(fresh_system(case, result.network))
    assert ratio <= least_ratio(values) <= 1.001 * ratio


@pytest.mark.slow
def test_a_floor_that_binds_in_a_grid_with_many_controls():
    result = kopt.optimize(load("wecc"), [kopt.Redispatch(500), kopt.MinDamping(0.0134)], flow="ac")
    assert result.status == "optimal" and result.frequency_hz > 1.05 * result.frequency_hz_initial
    assert 0.0134 <= least(result.network) <= 0.01341


@pytest.mark.slow
def test_the_system_base_does_not_change_the_answer(tmp_path):
    sets, found = [kopt.Redispatch(300), kopt.MinDamping(0.06)], []
    for base in (100, 10, 1):
        result = kopt.optimize(load(edited(tmp_path, raw=judge.on_base(base))), sets, flow="ac")
        assert (result.status, result.damping_ratio) == ("optimal", pytest.approx(0.06, abs=1e-5))
        found.append(result.frequency_hz)
    assert found[1:] == pytest.approx(found[:1] * 2, rel=1e-6)


@pytest.mark.slow
def test_a_floor_that_does_not_bind_changes_nothing():
    network = load("two_area")
    free = kopt.optimize(network, kopt.Redispatch(100), flow="ac")
    floors = [kopt.MinDamping(0.03), kopt.MinDamping(0.07, band=(0.8, 2.0))]
    floored = kopt.optimize(network, [kopt.Redispatch(100), *floors], flow="ac")
    assert (floored.status, floored.lambda2) == ("optimal", pytest.approx(free.lambda2))


@pytest.mark.slow
def test_a_floor_out_of_reach_gives_the_best_ratio():
    network = load("two_area")
    result = kopt.optimize(network, [kopt.Redispatch(50), kopt.MinDamping(0.08)], flow="ac")
    assert (result.status, result.lambda2) == ("infeasible", None)
    assert "8.00% is out of reach" in result.message
    assert result.message.endswith(f"{result.damping_ratio:.2%}")
    moves = 0.5 * np.eye(network.n_nodes)[network.machine_nodes]
    corners = [network.with_values(omega=network.omega + a - b) for a in moves for b in moves]
    assert result.damping_ratio == pytest.approx(max(map(least, corners)), abs=1e-4)


@pytest.mark.slow
def test_a_control_that_no_dispatch_can_mend(tmp_path):
    network = load(edited(tmp_path, dyr=[(WEAK_GOVERNOR[0], WEAK_GOVERNOR[1].replace("82", "5"))]))
    result = kopt.optimize(network, [kopt.Redispatch(50), kopt.MinDamping(0.03)], flow="ac")
    assert (result.status, result.damping_ratio) == ("infeasible", None)
    assert "above the 0.5 that VMAX allows" in result.message


@pytest.mark.slow
def test_the_start_keeps_a_floor_at_its_own_ratio():
    network = load("two_area")
    result = kopt.optimize(
        network, [kopt.Redispatch(0), kopt.MinDamping(least(network))], flow="ac"
    )
    assert result.status == "optimal"


@pytest.mark.slow
def test_a_sweep_shows_the_damping():
    network, options = load("two_area"), {"max_mw": [0, 100], "flow": "ac"}
    table = kopt.sweep(network, kopt.Redispatch, **options)
    assert table["damping_ratio"].round(4).tolist() == [0.0539, 0.0508]
    assert "damping_ratio" not in kopt.sweep(
        network, kopt.Redispatch, check_damping=False, **options
    )


def test_a_stopped_solve_claims_nothing():
    sets = [kopt.Redispatch(300), kopt.MinDamping(0.06)]
    result = kopt.optimize(load("two_area"), sets, flow="ac", max_iterations=3)
    assert (result.status, result.certificate) == ("iteration_limit", None)


@pytest.mark.slow
def test_a_copy_of_the_model_keeps_the_floor():
    sets = [kopt.Redispatch(300), kopt.MinDamping(0.06)]
    model = copy.deepcopy(kopt.build_model(load("two_area"), sets))
    pyo.assert_optimal_termination(pyo.SolverFactory("kopt").solve(model))
    assert kopt.check(model.sync)["damping_ratio"].item() == pytest.approx(0.06, abs=1e-5)


@pytest.mark.parametrize(
    ("sets", "options", "words"),
    [([], {}, "moves nothing itself"), ([kopt.Redispatch(100)], {"method": "slsqp"}, "slsqp")],
)
def test_what_a_floor_does_not_go_with(sets, options, words):
    with pytest.raises(kopt.InputError, match=words):
        kopt.optimize(load("two_area"), [*sets, kopt.MinDamping(0.05)], **options)


@pytest.mark.parametrize("ratio", [5, 1, -0.01, float("nan"), "0.05", None])
def test_a_bad_ratio(ratio):
    with pytest.raises(kopt.InputError, match=r"0.05 is 5%"):
        kopt.MinDamping(ratio)


def test_missing_data_are_told_before_the_solve():
    def method(problem, budget):
        pytest.fail("the solve began")

    with pytest.raises(kopt.InputError, match="DYR file"):
        kopt.optimize(kopt.load("rts96"), kopt.Box(0.1), method=method, check_damping=True)


def test_the_plot_has_both_points_and_both_criteria():
    result = kopt.optimize(load("two_area"), kopt.Redispatch(100), flow="ac", check_damping=True)
    ax = kopt.plots.damping(result, Figure().subplots())
    lowest = {line.get_label(): min(line.get_ydata()) for line in ax.lines}
    assert lowest["before"] == result.damping_ratio_initial
    assert lowest["after"] == result.damping_ratio
    assert (lowest["3%"], lowest["5%"]) == (0.03, 0.05)


@pytest.mark.slow
def test_the_commands(tmp_path, capsys):
    saved, table, picture = (str(tmp_path / name) for name in ("r.json", "m.csv", "m.png"))
    floor = ["--flow", "ac", "--problem", "redispatch", "--max-mw", "100", "--min-damping", "0.04"]
    assert main(["optimize", *CASE, *floor, "-o", saved, "--json"]) == 0
    ratio = json.loads(capsys.readouterr().out)["damping_ratio"]
    assert ratio == pytest.approx(0.0508, abs=1e-4)
    assert (
        main(["damping", saved, "--band", "0.2", "1", "--json", "-o", table, "--plot", picture])
        == 0
    )
    document = json.loads(capsys.readouterr().out)
    assert [row["damping_ratio"] for row in document["rows"]] == [pytest.approx(ratio)]
    assert (tmp_path / "m.csv").read_text("utf-8-sig").startswith("mode,frequency_hz,damping_ratio")
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")
    assert main(["damping", "two-area"]) == 2
    assert "DYR file" in capsys.readouterr().err


@pytest.mark.slow
def test_a_floor_is_not_met_by_letting_another_mode_grow():
    floor = kopt.MinDamping(0.11, loads=(0, 2))
    assert kopt.optimize(load("two_area"), [kopt.Redispatch(), floor]).status != "optimal"


def test_a_mode_that_grows_is_listed_though_the_rotors_take_little_part():
    with pytest.warns(kopt.KoptWarning, match="1 unstable mode"):
        assert kopt.damping_ratios(load("two_area"), loads=(0, 0))["damping_ratio"].iloc[0] < 0


def test_a_control_at_a_bus_that_the_grid_lacks_is_reported(tmp_path):
    with pytest.warns(kopt.KoptWarning, match="1 control with nothing to act on"):
        kopt.damping_ratios(load(edited(tmp_path, more="101 'SEXS' 1 0.1 10 20 0.05 0 5 /\n")))
