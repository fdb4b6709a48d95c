import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import kopt_pyomo as kopt
from kopt_pyomo.cli import main

CASES = Path(__file__).parents[2] / "cases"


@pytest.fixture
def run(capfd):
    def run(*words):
        status = main([str(word) for word in words])
        return (status, *capfd.readouterr())

    return run


def test_json_is_the_whole_of_standard_output(run, stressed):
    status, out, _ = run("analyze", "rts96", "--stress", 0.9, "--json")
    assert (status, json.loads(out)) == (0, kopt.analyze(stressed).to_dict())


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--stress 0.9", 0.6527229),
        ("--stress 0.9 --problem fixed-demand --alpha 0.3", 0.6511337),
        ("--stress 0.9 --problem norm", 0.688926),
        ("--stress 0.9 --problem unconstrained --flow exact", 0.6889374),
        ("--problem coupling --alpha 0.2", 0.816250),
        ("--scale 0 --outages 318-223 325:121", None),
    ],
)
def test_problems(run, rts96, flags, expected):
    status, out, _ = run("optimize", "rts96", *flags.split(), "--json")
    expected = expected or kopt.screen_outages(rts96.scaled(0))["lambda2"].min()
    assert (status, json.loads(out)["lambda2"]) == (0, pytest.approx(expected, abs=1e-6))


def test_the_report_tells_the_gain_the_cut_and_the_moves(run):
    _, out, _ = run("optimize", "rts96", "--stress", 0.9, "--alpha", 0.3)
    for words in ("+10.07%", "86% of it", "global optimum", "318–223", "Most loaded", "(-888.0)"):
        assert words in out


def test_no_solution_exits_with_1_and_writes_no_case(run, tmp_path):
    target = tmp_path / "out.pp.json"
    status, out, err = run("optimize", "rts96", "--stress", 3, "--json", "-o", target)
    assert (status, json.loads(out)["status"], target.exists()) == (1, "infeasible", False)
    assert "312–323" in err


@pytest.mark.parametrize("name", ["out.json", "out.pp.json", "out.m", "out.csv"])
def test_every_output_loads_as_the_optimised_grid(run, tmp_path, name):
    _, out, _ = run("optimize", CASES / "six_bus.m", "--json", "--output", tmp_path / name)
    again = [tmp_path / name]
    if name == "out.csv":
        again = [tmp_path / "out_edges.csv", "--nodes", tmp_path / "out_nodes.csv"]
    status, report, _ = run("analyze", *again, "--json")
    assert (status, json.loads(report)["lambda2"]) == (0, pytest.approx(json.loads(out)["lambda2"]))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("optimize rts69", "rts96"),
        ("optimize rts96 --alpha 1.5", "alpha must be above 0 and at most 1"),
        ("optimize rts96 --stress nan", "stress must be a finite number"),
        ("optimize rts96 --fraction 0.5", "--fraction applies to"),
        ("optimize rts96 --outages 101-999", "no branch"),
        ("optimize rts96 --output nowhere/out.json", "does not exist"),
        ("analyze missing.m", "missing.m"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, words, cause):
    status, out, err = run(*words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("a,b,1\nc,d,1", "island"), ("a,b,NaN", "line 2"), ("a,a,1", "two nodes|itself")],
)
def test_bad_graphs_are_status_2(run, tmp_path, rows, cause):
    (tmp_path / "edges.csv").write_text(f"from,to,coupling\n{rows}\n")
    status, _, err = run("optimize", tmp_path / "edges.csv")
    assert status == 2
    assert any(words in err for words in cause.split("|"))


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "kopt_pyomo", "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "pandas", "pyomo", "matplotlib", "pandapower"}


@pytest.mark.parametrize(
    "order", ["kopt_pyomo, pyomo.environ as pyo", "pyomo.environ as pyo, kopt_pyomo"]
)
def test_the_solvers_register_in_either_import_order(order):
    code = f"import {order}; print(*(pyo.SolverFactory(n).name for n in ('kopt', 'kopt.cuts')))"
    assert python("-c", code).stdout.split() == ["kopt", "kopt.cuts"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_long_solve_shows_progress_and_ends_cleanly_on_ctrl_c():
    command = [
        sys.executable,
        "-m",
        "kopt_pyomo",
        "optimize",
        "case2869pegase",
        "--problem",
        "coupling",
        "--starts",
        "99",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, **pipes, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        seen = b""
        while b"lambda2 = " not in seen and (more := process.stderr.read1()):
            seen += more
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    assert (process.returncode, out) == (130, b"")
    assert b"interrupted" in err
    assert b"Traceback" not in err
