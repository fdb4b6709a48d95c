"""`strength` and `kopt strength`, against closed forms and dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
from io_support import CASES
from machine_support import VALLEY, quietly, valley
from matplotlib.figure import Figure
from strength_support import Case, compensated, ring

import kopt_pyomo as kopt
from kopt_pyomo.cli import main

ARGUMENTS = ["strength", str(VALLEY[0]), "--machines", str(VALLEY[1])]
PAIR = [(0, 200, 0.2), (0, 100, 0.25)]


def test_one_inverter_has_its_short_circuit_ratio():
    network = Case(2, [(0, 1, 0.15)], PAIR, [(1, 0.8)]).network()
    expected = 1 / (0.8 * (0.15 + 1 / 14))
    report = kopt.strength(network)
    assert report.gscr == pytest.approx(expected)
    assert report.inverters[["p_mw", "scr", "share"]].iloc[0].tolist() == pytest.approx(
        [80, expected, 1]
    )
    assert kopt.strength(network, rated=True).gscr == pytest.approx(expected / 2)
    assert kopt.strength(network.scaled(0.5)).gscr == pytest.approx(expected * 2)
    after = kopt.strength(network, outages="all")
    assert (after.gscr, after.gscr_intact) == pytest.approx((1 / (0.8 * (0.15 + 1 / 4)), expected))
    assert "leaves out the branches that split" in " ".join(after.notes)


def test_inverters_on_a_star_share_the_source():
    leaves = range(1, 6)
    star = Case(6, [(0, k, 0.2) for k in leaves], PAIR, [(k, 0.5) for k in leaves])
    report = kopt.strength(star.network())
    assert report.gscr == pytest.approx(1 / (0.5 * (0.2 + 5 / 14)))
    assert report.inverters["scr"].to_numpy() == pytest.approx(1 / (0.5 * (0.2 + 1 / 14)))
    assert report.inverters["share"].to_numpy() == pytest.approx(0.2)


@pytest.mark.parametrize("case", [ring(0), ring(1), compensated(), ring(2, 330, 60, 400)])
def test_figures_equal_dense_algebra(case):
    report, output = kopt.strength(case.network()), case.output()
    inverse, buses = np.linalg.inv(case.matrix()), [bus for bus, _ in case.inverters]
    standard = np.linalg.eigh(np.sqrt(np.outer(output, output)) * inverse)[1][:, -1]
    table = report.inverters.sort_index()
    assert report.gscr == pytest.approx(case.gscr(), rel=1e-9)
    assert table["scr"].to_numpy() == pytest.approx(
        1 / (output * np.diag(inverse))[buses], rel=1e-9
    )
    shares = np.bincount(buses, table["share"], case.size)
    assert shares == pytest.approx(standard**2, abs=1e-8)


def test_sensitivities_equal_finite_differences():
    case, step = ring(3), 1e-6
    report = kopt.strength(case.network())
    for table, name in ((report.machines, "on"), (report.branches, "closed")):
        nudges = step * np.eye(len(table))
        slopes = [
            (case.gscr(**{name: 1 + d}) - case.gscr(**{name: 1 - d})) / (2 * step) for d in nudges
        ]
        assert table["sensitivity"].sort_index().to_numpy() == pytest.approx(slopes, abs=1e-7)
        assert table.index[0] == np.argmax(slopes)


@pytest.mark.parametrize("case", [ring(4), ring(5, 8, 2), compensated(), ring(6, 70, 12, 110)])
def test_the_worst_outages_equal_enumeration(case):
    report, expected = kopt.strength(case.network(), outages="all"), case.after_each_loss()
    assert report.outages["gscr"].to_numpy() == pytest.approx(sorted(expected)[:10], rel=1e-8)
    assert (report.gscr, expected[report.worst_outage]) == pytest.approx([min(expected)] * 2)


def test_outages_by_name():
    case = ring(7)
    network, expected = case.network(), case.after_each_loss()
    bus = case.machines[1][0]
    for name in ("m1", (bus, "m1"), f"{bus} machine m1"):
        report = kopt.strength(network, outages=[name, "line 2"])
        assert report.outages["gscr"].to_dict() == pytest.approx({2: expected[2], 11: expected[11]})
    for outages, cause in (
        (["m9"], "no branch 'm9'.* Nor is that one generator"),
        ("m1", 'must be "all", "generators", or a list'),
        (3, 'must be "all", "generators", or a list'),
    ):
        with pytest.raises(kopt.InputError, match=cause):
            kopt.strength(network, outages=outages)


def test_an_outage_may_split_the_grid():
    case = Case(4, [(0, 1, 0.1), (1, 2, 0.1), (1, 3, 0.1)], PAIR, [(2, 1.0)])
    assert kopt.strength(case.network(), outages=[(1, 3)]).gscr == pytest.approx(case.gscr())
    stranded = kopt.strength(case.network(), outages=[(1, 3), (1, 2)])
    assert (stranded.gscr, stranded.worst_outage, stranded.inverters["scr"].item()) == (0, 1, 0)
    assert "no path to a running machine" in str(stranded)


def test_grids_without_machines_or_without_inverters():
    with pytest.raises(kopt.InputError, match=r"no machine data.*machines option"):
        kopt.strength(kopt.load("rts96"), outages="all")
    with pytest.warns(kopt.KoptWarning, match="No inverter has any output"):
        report = kopt.strength(kopt.load("two-area"), outages="all")
    assert report.gscr == np.inf and report.to_dict()["gscr"] is None
    assert "No inverter has any output" in str(report)
    assert "no inverter output" in kopt.plots.network(report, Figure().subplots()).get_title()
    with pytest.raises(kopt.InputError, match="has no generators"):
        kopt.strength(kopt.Network.from_edges([(1, 2)]))


def test_the_transient_reactance_stands_in_with_a_note():
    table = pd.read_csv(CASES / "valley_machines.csv")
    cautious = kopt.strength(quietly(VALLEY[0], machines=table))
    same = kopt.strength(quietly(VALLEY[0], machines=table.assign(xd_subtransient=table.xd_prime)))
    assert (
        cautious.gscr == pytest.approx(same.gscr) and cautious.gscr < kopt.strength(valley()).gscr
    )
    assert ["x′d for the missing x″d" in " ".join(r.notes) for r in (cautious, same)] == [
        True,
        False,
    ]


@pytest.mark.parametrize("x", [0.0, 0.1])
def test_an_infinite_bus_is_a_source_that_is_never_lost(x):
    case = Case(3, [(0, 1, 0.2), (1, 2, 0.1)], [(0, 100, x or 1e-7), (2, 100, 0.3)], [(1, 1.0)])
    table = pd.DataFrame(
        {"bus": [0, 2], "id": ["m0", "m1"], "h": [np.inf, 4], "xd_prime": [x, 0.3]}
    )
    network = quietly(case.network().source.pandapower, machines=table.assign(mva=100))
    report = kopt.strength(network, outages="all")
    assert (report.gscr_intact, report.gscr) == pytest.approx((1 / (0.2 + x) + 2.5, 1 / (0.2 + x)))


def test_a_slack_without_a_machine_gets_a_warning():
    table = pd.read_csv(CASES / "valley_machines.csv").head(3)
    with pytest.warns(kopt.KoptWarning, match="slack at bus 6 has no machine"):
        kopt.strength(quietly(VALLEY[0], machines=table))


def test_the_strength_does_not_depend_on_the_base_and_survives_saving(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(kopt.analyze(valley()).to_dict()))
    for network in (valley().rebased(64), kopt.load(tmp_path / "a.json")):
        assert kopt.strength(network).gscr == pytest.approx(kopt.strength(valley()).gscr)


def test_the_command(tmp_path, capsys):
    files = ["-o", str(tmp_path / "i.csv"), "--plot", str(tmp_path / "s.png")]
    assert main([*ARGUMENTS, "--json", "--rated", "--outages", "6/1", "3-4", *files]) == 0
    document = json.loads(capsys.readouterr().out)
    expected = kopt.strength(valley(), rated=True, outages=[(6, "1"), (3, 4)])
    assert document == expected.to_dict() and len(document["outages"]) > 1
    assert pd.read_csv(tmp_path / "i.csv")["bus"].tolist() == [4]
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert main([*ARGUMENTS, "--outages", "4/X"]) == 2
    assert "Nor is that one generator" in capsys.readouterr().err
