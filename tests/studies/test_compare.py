"""Comparisons of methods."""

import getpass
import json
import os
import platform
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import kopt_pyomo as kopt
from kopt_pyomo.cli import main
from kopt_pyomo.studies import runs

STRESSED = kopt.load("rts96").stressed(0.9)


@pytest.mark.slow
def test_the_command_compares_every_method(tmp_path, capsys):
    csv, plot = tmp_path / "table.csv", tmp_path / "convergence.png"
    words = ["compare", "rts96", "--stress", "0.9", "--alpha", "0.3", "--json"]
    assert main([*words, "-o", str(csv), "--plot", str(plot)]) == 0
    document = json.loads(capsys.readouterr().out)
    rows = {row["method"]: row for row in document["rows"]}
    unfit = {name for name, row in rows.items() if row["status"] == "unsuitable"}
    assert unfit == {"gradient", "newton", "exact-gradient", "projected-gradient"}
    assert (document["format_version"], len(rows)) == (1, 15)
    for name in rows.keys() - unfit:
        row = rows[name]
        assert (row["status"], row["lambda2"]) == ("optimal", pytest.approx(0.6787993, rel=1e-6))
        assert max(row["gap"], row["violation"]) < 1e-6
        assert len(document["histories"][name]) == row["iterations"] + 1
    direct = kopt.optimize(STRESSED, kopt.Box(0.3), hessian="lbfgs")
    assert rows["ipopt/lbfgs"]["iterations"] == direct.iterations != rows["ipopt"]["iterations"]
    assert list(pd.read_csv(csv)["method"]) == list(rows)
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_methods_that_hang_crash_or_mislead_are_rows():
    lock = threading.Lock()
    methods = {
        "hangs": lambda problem: threading.Event().wait(),
        "raises": lambda problem: 1 / 0,
        "stays": lambda problem: problem.network.omega,
        "cheats": lambda problem: 0 * problem.network.omega,
        "cannot be sent": lambda problem: lock,
        "dies": lambda problem: os._exit(1),
    }
    comparison = kopt.compare(STRESSED, kopt.Box(0.3), methods, time_limit=2, jobs=2)
    table = comparison.table
    assert list(table.index) == list(methods)
    assert list(table["status"]) == ["time_limit"] + ["failed"] * 5
    assert table["message"]["raises"].startswith("ZeroDivisionError")
    assert "its process ended" in table["message"]["dies"]
    assert table["lambda2"]["stays"] == pytest.approx(0.6166980, abs=1e-7)
    assert table["gap"]["stays"] >= 0.6787993 / 0.6166980 - 1
    assert table["violation"]["cheats"] == pytest.approx(0.7 * abs(STRESSED.omega).max())
    assert set(comparison.histories) == {"stays", "cheats"}
    assert json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["rows"][0]["gap"] is None
    assert "hangs: killed" in str(comparison)


@pytest.mark.slow
def test_the_command_fails_if_no_method_converges(capsys):
    words = ["compare", "rts96", "--methods", "barrier", "newton", "--max-iterations", "2"]
    assert main(words) == 1
    out, err = capsys.readouterr()
    assert "iteration_limit" in out
    assert "newton: takes Unconstrained" in out
    assert "no method reached an optimum" in err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methods": []}, "at least one"),
        ({"methods": "ipopt"}, "must be a list"),
        ({"methods": ["ipot"]}, "unknown method 'ipot'"),
        ({"methods": [3]}, "unknown method 3"),
        ({"methods": ["ipopt/fast"]}, "unknown ipopt mode 'fast'"),
        ({"methods": ["ipopt/full/lbfgs"]}, "sets the hessian twice"),
        ({"methods": ["sdp/dense"]}, "only ipopt"),
        ({"methods": [lambda p: 0, lambda p: 1]}, "a mapping gives each a label"),
        ({"time_limit": 0}, "time_limit must be above 0"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"jobs": 0}, "jobs must be"),
        ({"flow": "dc"}, "unknown flow"),
        ({"max_loading": 2}, "max_loading must be"),
        ({"repeats": 0}, "repeats must be"),
        ({"methods": ["pyomo:no_such_solver"]}, "'no_such_solver' is unknown"),
        ({"constraints": "box"}, "expected a constraint set"),
        ({"constraints": kopt.Redispatch}, "expected a constraint set"),
        ({"constraints": lambda network: None}, "expected a constraint set"),
        ({"network": {}}, "at least one case"),
        ({"network": {1: STRESSED, "1": STRESSED}}, "its own name"),
        ({"network": {"a": "rts96"}}, "the case 'a' must be a Network"),
    ],
)
@pytest.mark.parametrize("network", [STRESSED, {"a": STRESSED}], ids=["one", "many"])
def test_bad_input(network, options, words):
    with pytest.raises(kopt.InputError, match=words):
        kopt.compare(**{"network": network, "constraints": kopt.Box(0.3)} | options)


def line(power):
    """Two nodes, whose λ₂ is 2·√(1 − power²)."""
    return kopt.Network.from_edges([("a", "b", 1.0)], omega={"a": power, "b": -power})


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    marker = tmp_path_factory.mktemp("repeats") / "ran"

    def fickle(problem):
        """The optimum, but for the second call."""
        with marker.open("a") as stream:
            stream.write(".")
        return problem.network.omega * (1 if marker.read_text() == ".." else 0.5)

    cases = {"light": line(0.6), "no generators": line(0.1), "heavy": line(0.8)}
    methods = {"ipopt": "ipopt", "object": pyo.SolverFactory("highs"), "fickle": fickle}

    def sets(network):
        return kopt.Redispatch() if network is cases["no generators"] else kopt.Box(0.5)

    return kopt.compare(cases, sets, methods, repeats=3)


def test_each_case_has_a_row_for_each_method(many):
    table = many.table
    assert table.index.names == ["case", "method"]
    assert list(table.index.unique("case")) == ["light", "no generators", "heavy"]
    assert table["lambda2"]["heavy"].tolist() == pytest.approx([2 * np.sqrt(1 - 0.4**2)] * 3)
    assert table["ran"]["heavy"].tolist() == ["ipopt", "pyomo:highs (cuts)", "fickle"]
    assert table.loc["heavy", ["seconds", "cpu_seconds", "seconds_spread"]].notna().all(axis=None)
    assert list(table["status"]["no generators"]) == ["unsuitable"] * 3
    assert "no generator limits" in table["message"]["no generators", "ipopt"]
    assert repr(many) == "<Comparison of 3 methods on 3 cases: 5 optimal>"
    assert "== no generators\n" in str(many) and "Spread" in str(many)


def test_one_bad_repeat_decides_the_row(many):
    row = many.table.loc["light", "fickle"]
    assert (row["status"], row["lambda2"]) == ("failed", pytest.approx(1.6))
    assert "not an optimum" in row["message"] and "1 of 3 repeats" in row["message"]


def test_repeats_give_the_median_time_and_the_lowest_optimum():
    repeats = [
        runs.Run(
            {"status": "optimal", "message": "", "lambda2": value}
            | {"seconds": seconds, "cpu_seconds": seconds / 2}
        )
        for value, seconds in [(3.0, 1.0), (2.0, 9.0), (3.0, 2.0)]
    ]
    row = runs.summary(repeats).row
    assert [row[name] for name in ("seconds", "cpu_seconds", "seconds_spread")] == [2, 1, 8]
    assert row["lambda2"] == 2 and row["message"] == "the repeats disagree, and the best has λ₂ = 3"


@pytest.mark.skipif(os.name == "nt", reason="Windows does not count the time of children")
def test_the_processor_time_includes_that_of_a_program():
    def delegate(problem):
        work = "import time\nwhile time.process_time() < 0.2: pass"
        subprocess.run([sys.executable, "-c", work], check=True)
        return problem.network.omega

    problem = kopt.Problem.checked(line(0.6), kopt.Box(0.5))
    assert runs.timed_run(problem, 60, None, {"method": delegate}).row["cpu_seconds"] > 0.17


@pytest.mark.parametrize(
    ("error", "words"), [(TimeoutError(), "did not end"), (kopt.KoptError("lost"), "down: lost")]
)
def test_a_claim_whose_test_is_lost_is_not_verified(error, words):
    class Workers:
        def call(self, function, *arguments, timeout):
            if function is not runs.attempt:
                raise error
            return function(*arguments)

    problem = kopt.Problem.checked(STRESSED, kopt.EuclideanNorm())
    row = runs.Runner(Workers(), 60, None, 1)(problem, {"method": "barrier"}).row
    assert row["status"] == "failed" and words in row["message"] and row["lambda2"] > 0.68


def test_the_json_has_the_cases_and_an_environment_fit_to_publish(many):
    document = json.loads(json.dumps(many.to_dict(), allow_nan=False))
    assert (document["rows"][-1]["case"], document["repeats"]) == ("heavy", 3)
    assert document["cases"]["heavy"]["constraints"] == ["Box(alpha=0.5)"]
    assert document["histories"]["heavy"]["fickle"][0]["lambda2"] == pytest.approx(1.2)
    about = document["environment"]
    assert about == many.environment and about["packages"]["numpy"] == np.__version__
    assert about["solvers"]["pyomo:highs"] == about["solvers"]["highs"]
    for private in (platform.node(), getpass.getuser(), sys.prefix, str(Path.home())):
        assert f'"{private}' not in json.dumps(about)


def curves(ax):
    return {each.get_label(): each.get_xydata() for each in ax.lines}


def test_the_profile_is_the_one_computed_by_hand():
    rows = {
        ("p", "A"): ("optimal", 1.0),
        ("p", "B"): ("optimal", 2.0),
        ("q", "A"): ("optimal", 12.0),
        ("q", "B"): ("optimal", 3.0),
        # The quickest run here is not verified, and so is no yardstick either.
        ("r", "A"): ("failed", 0.1),
        ("r", "B"): ("optimal", 5.0),
        ("s", "A"): ("time_limit", 60.0),
        ("s", "B"): ("unsuitable", np.nan),
    }
    index = pd.MultiIndex.from_tuples(rows, names=["case", "method"])
    table = pd.DataFrame(list(rows.values()), index, ["status", "seconds"])
    drawn = curves(kopt.plots.profile(kopt.Comparison({}, table, {}, {}, 1), Figure().subplots()))
    assert drawn["A"].tolist() == [[1, 0.25], [4, 0.5], [6, 0.5]]
    assert drawn["B"].tolist() == [[1, 0.5], [2, 0.75], [6, 0.75]]
    unsolved = kopt.Comparison({}, table.loc["s"], {}, {}, 1)
    assert not curves(kopt.plots.profile(unsolved, Figure().subplots()))["A (none solved)"][0, 1]
    with pytest.raises(kopt.InputError, match="expected a Comparison"):
        kopt.plots.profile(table)


def test_convergence_is_the_gap_to_the_best_verified_value(many):
    boast = pd.DataFrame({"iteration": [0, 1], "lambda2": [1.6, 2.0]})
    ax = kopt.plots.convergence(many.histories["light"] | {"boast": boast}, Figure().subplots())
    best = 2 * np.sqrt(1 - 0.3**2)
    assert ax.get_yscale() == "log"
    assert curves(ax)["boast"][:, 1] == pytest.approx([1 - 1.6 / best, 2 / best - 1], rel=1e-5)
    alone = kopt.plots.convergence({"boast": boast}, Figure().subplots())
    assert (alone.get_yscale(), curves(alone)["boast"][:, 1].tolist()) == ("linear", [1.6, 2.0])


@pytest.fixture
def twins(tmp_path, monkeypatch):
    """Two cases with one file name."""
    monkeypatch.chdir(tmp_path)
    for folder, power in (("=a", 0.6), ("b", 0.8)):
        Path(folder).mkdir()
        kopt.optimize(line(power), kopt.TotalCoupling()).save(f"{folder}/grid.json")
    return ["=a/grid.json", "b/grid.json"]


@pytest.mark.slow
def test_the_command_takes_several_cases(twins, capsys):
    words = ["--alpha", "0.5", "--methods", "ipopt", "--repeats", "2", "-o", "t.csv"]
    assert main(["compare", twins[0], "missing.m", twins[1], *words, "--plot", "p.svg"]) == 2
    table = pd.read_csv("t.csv")
    assert list(table["case"]) == ["'=a/grid.json", "missing.m", "b/grid.json"]
    assert list(table["status"]) == ["optimal", "failed", "optimal"]
    assert table["lambda2"][[0, 2]].tolist() == pytest.approx(2 * np.sqrt([0.91, 0.84]))
    err = capsys.readouterr().err
    assert "b/grid.json, ipopt: optimal" in err and "could not read missing.m" in err
    assert "share of the 3 cases solved" in Path("p.svg").read_text("utf-8")


def test_an_interrupted_command_keeps_its_finished_rows(twins, monkeypatch, capsys):
    shown = threading.Event()

    def run(self, problem, entry):
        if problem.network.omega[0] > 0.7:
            shown.wait(60)
            raise KeyboardInterrupt
        return runs.timed_run(problem, 60, None, entry)

    monkeypatch.setattr(runs.Runner, "__call__", run)
    monkeypatch.setattr(kopt.cli.compare, "print", lambda *_, **__: shown.set(), raising=False)
    assert main(["compare", *twins, "--methods", "ipopt", "-o", "t.csv"]) == 130
    assert pd.read_csv("t.csv")["status"].tolist() == ["optimal"]


def test_a_command_that_fails_leaves_the_earlier_table(twins, monkeypatch):
    failed = runs.Run.without_result(kopt.status.Status.FAILED, "lost")
    monkeypatch.setattr(runs.Runner, "__call__", lambda *_: failed)
    Path("t.csv").write_text("earlier")
    assert main(["compare", *twins, "--methods", "ipopt", "-o", "t.csv"]) == 1
    assert Path("t.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("rts96 two-area --alpha 2", "alpha must be"),
        ("rts96 rts96", "given twice"),
        ("rts96 in.csv -o in.csv", "it is the input"),
    ],
)
def test_the_command_refuses_bad_flags_before_any_row(twins, capsys, words, error):
    Path("in.csv").write_text("from,to\na,b\n")
    assert main(["compare", *words.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and err.count(error) == 1
