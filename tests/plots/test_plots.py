"""The pictures show the data that they are given, and --plot writes them safely."""

import io
import os
import subprocess
import sys
import tracemalloc
from xml.etree import ElementTree

import matplotlib as mpl
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform

import kopt_pyomo as kopt
from kopt_pyomo.cli import main
from kopt_pyomo.plots.layout import place_nodes

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
ODD = ["_a", "$x_1$", r"$\oops{$"]


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="module")
def result():
    return kopt.optimize(kopt.load("rts96").stressed(0.9), kopt.Box(0.3))


def words(ax):
    """The text of the picture as it is rendered."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image := io.BytesIO(), format="svg")
    texts = ElementTree.fromstring(image.getvalue()).findall(".//{*}text")
    return "\n".join("".join(text.itertext()) for text in texts)


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_the_weak_cut_is_drawn_on_the_bridge(ax):
    graph = nx.barbell_graph(4, 0)
    grid = kopt.Network.from_networkx(graph, {0: 0.5, 7: -0.5})
    assert kopt.plots.network(grid, ax, positions={n: (n, n**2) for n in graph}) is ax
    cut, branches = ax.child_axes[0].collections[:2]
    assert np.array(cut.get_segments()).tolist() == [[[3, 9], [4, 16]]]
    darkest = branches.get_colors()[:, :3].sum(axis=1).argmin()
    assert branches.get_segments()[darkest].tolist() == [[3, 9], [4, 16]]
    assert "3–4 at 0.50" in words(ax)


def test_before_and_after_share_their_layout(result, ax):
    kopt.plots.before_after(result, ax)
    before, after = (np.array(panel.collections[0].get_segments()) for panel in ax.child_axes[:2])
    assert before.shape == (2, 2, 2) and (before == after).all()
    assert {"Before: λ₂ = 0.6167", "After: λ₂ = 0.6788 (+10.1%)"} <= set(words(ax).splitlines())


def test_an_unfinished_solve_is_not_shown_as_an_optimum(result):
    stopped = kopt.optimize(result.problem.network, kopt.Box(0.3), max_iterations=1)
    for draw in (kopt.plots.before_after, kopt.plots.convergence):
        text = words(draw(stopped, Figure().subplots()))
        assert "iteration limit" in text and "After" not in text


def test_a_grid_without_a_steady_state_is_drawn(ax):
    grid = kopt.Network.from_edges([(0, 1)], {0: 2, 1: -2})
    assert "no steady state" in words(kopt.plots.network(grid, ax))


def test_layout_keeps_the_distances_of_the_graph():
    graph = nx.grid_2d_graph(25, 20)
    grid = kopt.Network.from_networkx(graph)
    points = place_nodes(grid)
    assert np.corrcoef(pdist(points), pdist(np.array(grid.node_ids)))[0, 1] > 0.98
    assert (points == place_nodes(grid)).all()
    star = place_nodes(kopt.Network.from_networkx(nx.star_graph(6)))
    assert (squareform(pdist(star)) + np.eye(7)).min() > 0.3


@pytest.mark.slow
def test_a_large_grid_needs_no_dense_matrix(ax):
    grid = kopt.Network.from_networkx(nx.grid_2d_graph(100, 60))
    tracemalloc.start()
    try:
        kopt.plots.network(grid, ax)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * grid.n_nodes**2 / 4
    assert len(ax.child_axes[0].collections[1].get_segments()) == grid.n_edges


def test_convergence_draws_each_history(result, ax):
    slow = pd.DataFrame({"iteration": range(1000), "lambda2": np.linspace(0.6, 0.67, 1000)})
    kopt.plots.convergence({"ipopt": result, "slow": slow, "broken": slow[:0]}, ax, gap=False)
    assert (curve(ax, "ipopt") == result.history[["iteration", "lambda2"]].to_numpy()).all()
    assert ax.get_xscale() == "symlog"
    assert "broken (no iterates)" in words(ax)


def test_sweep_marks_the_points_that_failed(ax):
    table = kopt.sweep(kopt.load("rts96"), kopt.Box(0.1), stress=[3.0, 0.9])
    untouched = table.copy()
    kopt.plots.sweep(table, ax)
    expected = np.array([[0.9, 0.6527229], [3.0, np.nan]])
    assert curve(ax, "optimum") == pytest.approx(expected, nan_ok=True)
    assert curve(ax, "no solution")[:, 0].tolist() == [3.0]
    pd.testing.assert_frame_equal(table, untouched)


def test_outages_show_the_worst_and_count_the_rest(ax):
    kopt.plots.outages(kopt.screen_outages(kopt.load("rts96")), ax, most=3)
    widths = [bar.get_width() for bar in ax.patches]
    assert widths == pytest.approx([0.308784, 0.320169, 0.324099], abs=1e-6)
    assert [t.get_text() for t in ax.get_yticklabels()] == ["318–223", "325–121", "323–325"]
    assert "splits grid: 2" in words(ax)


def test_response_draws_epsilon_and_says_how_each_run_ended(ax):
    pair = kopt.Network.from_edges([(0, 1)], {0: 0.6, 1: -0.6})
    runs = {
        "small": kopt.simulate(pair),
        "large": kopt.simulate(pair, disturbance={0: 2}),
        "heavy": kopt.simulate(pair.scaled(2)),
    }
    kopt.plots.response(runs, ax)
    assert (curve(ax, "small: decay rate 1.600")[:, 1] == runs["small"].epsilon).all()
    assert {"large: lost synchronism", "heavy: no steady state"} <= set(words(ax).splitlines())


def test_names_stay_text_and_settings_stay_as_they_were(result):
    settings = dict(mpl.rcParams.copy())
    grid = kopt.Network.from_edges([ODD[:2], ODD[1:]], name=ODD[2])
    for draw, subject in (
        (kopt.plots.network, grid),
        (kopt.plots.convergence, dict.fromkeys(ODD, result.history)),
        (kopt.plots.response, dict.fromkeys(ODD, kopt.simulate(grid))),
        (kopt.plots.outages, pd.DataFrame({"from": ODD, "to": ODD, "lambda2": [1, 2, 3]})),
    ):
        text = words(draw(subject, Figure().subplots()))
        assert all(name in text for name in ODD)
    assert dict(mpl.rcParams.copy()) == settings


@pytest.mark.parametrize(
    ("name", "subject", "cause"),
    [
        ("network", "rts96", "Network or Report"),
        ("before_after", None, "Result"),
        ("convergence", {"mine": pd.DataFrame({"iteration": [0]})}, "'mine' has no column lambda2"),
        ("sweep", pd.DataFrame({"lambda2": [1]}), "alpha, stress or max_mw"),
        ("outages", pd.DataFrame({"from": [1], "to": [2], "lambda2": ["x"]}), "must hold numbers"),
        ("response", [], "Simulation"),
    ],
)
def test_bad_subjects_are_refused(name, subject, cause, ax):
    with pytest.raises(kopt.InputError, match=cause):
        getattr(kopt.plots, name)(subject, ax)


@pytest.mark.parametrize("positions", [{0: (0, 0)}, {0: (0, 0), 1: (1, np.nan)}, {0: (0, 0), 1: 1}])
def test_bad_positions_are_refused(positions, ax):
    with pytest.raises(kopt.InputError, match="node 1"):
        kopt.plots.network(kopt.Network.from_edges([(0, 1)]), ax, positions=positions)


@pytest.mark.parametrize(
    ("command", "name", "start"),
    [
        ("analyze", "a.PNG", b"\x89PNG"),
        ("optimize", "a.pdf", b"%PDF"),
        ("analyze", "a.svg", b"<?xml"),
    ],
)
def test_commands_write_the_picture(command, name, start, tmp_path):
    assert main([command, "rts96", "--plot", str(tmp_path / name)]) == 0
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.txt", "end its name in"),
        ("", "end its name in"),
        ("missing/a.png", "does not exist"),
        ("folder.png", "not a regular file"),
        ("case.svg", "it is the input"),
    ],
)
def test_a_bad_path_is_refused_before_the_case_is_read(name, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder.png").mkdir()
    (tmp_path / "case.svg").write_text("no case")
    assert main(["optimize", "case.svg", "--plot", name]) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / "case.svg").read_text() == "no case"


def test_a_failed_solve_leaves_the_old_picture(tmp_path, capsys):
    (path := tmp_path / "a.png").write_bytes(b"old")
    assert main(["optimize", "rts96", "--max-iterations", "1", "--plot", str(path)]) == 1
    assert path.read_bytes() == b"old"
    assert "did not write" in capsys.readouterr().err


@pytest.mark.slow
def test_matplotlib_loads_only_for_a_picture_and_needs_no_display():
    script = """
import sys, kopt_pyomo as kopt, kopt_pyomo.cli
assert "matplotlib" not in sys.modules
assert kopt.plots.network(kopt.load("rts96")).figure.number == 1
"""
    environment = {k: v for k, v in os.environ.items() if "DISPLAY" not in k}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment)
    assert run.returncode == 0, run.stderr


def test_a_mode_shape_has_a_bar_per_machine(ax, tmp_path):
    report = kopt.analyze(kopt.load("two-area"), flow="ac")
    kopt.plots.mode_shape(report, ax, mode=2, most=2)
    assert {label.get_text() for label in ax.get_yticklabels()} == {"1 machine 1", "2 machine 1"}
    assert [bar.get_width() for bar in ax.patches] == sorted(report.machines["shape_2"][:2])
    assert "1.1485 Hz" in ax.get_title()
    with pytest.raises(kopt.InputError, match="no mode 4"):
        kopt.plots.mode_shape(report, ax, mode=4)
    with pytest.raises(kopt.InputError, match="has no machines"):
        kopt.plots.mode_shape(kopt.analyze(kopt.load("rts96")), ax)
    assert main(["analyze", "two-area", "--plot-mode", "3", "--plot", str(tmp_path / "a.svg")]) == 0
    assert "mode 3" in (tmp_path / "a.svg").read_text()


def test_machines_need_no_positions_of_their_own():
    points = place_nodes(kopt.load("two-area"), {bus: (bus, 0) for bus in range(1, 12)})
    assert np.linalg.norm(points[11:] - points[:4], axis=1) == pytest.approx(0.3)


def test_new_lines_are_drawn_with_their_worth(ax):
    result = kopt.optimize(kopt.load("two-area"), kopt.NewLines(budget=1))
    before, after = kopt.plots.before_after(result, ax).child_axes[:2]
    assert (len(before.lines), len(after.lines)) == (0, 1)
    assert f"{result.lines['worth'].item():+.2g}" in [text.get_text() for text in after.texts]


def test_a_sweep_of_the_budget_draws_the_gain_against_the_power_moved(ax):
    table = pd.DataFrame({"max_mw": [10, 90], "moved_mw": [10, 60], "status": "optimal"})
    kopt.plots.sweep(table.assign(lambda2=[2.02, 2.1], lambda2_initial=2.0), ax)
    assert ax.lines[0].get_xydata()[-2:] == pytest.approx(np.array([[10, 1], [60, 5]]))
