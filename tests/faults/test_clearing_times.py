"""Clearing times against closed forms, published values, ANDES and finite differences."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import andes_support
import numpy as np
import pandas as pd
import pytest
from fault_support import case9, equal_area, one_machine
from machine_support import valley, with_invented
from marks import slow_but

import kopt_pyomo as kopt
from kopt_pyomo.measures.clearing import reduced, search
from kopt_pyomo.measures.clearing.faults import read_faults
from kopt_pyomo.measures.clearing.gradient import gradients
from kopt_pyomo.measures.clearing.measure import Clearing
from kopt_pyomo.measures.clearing.runs import Runs
from kopt_pyomo.numerics.ac.inputs import node_reactive, with_reactive


def time_of(network, bus, branch, **options):
    return kopt.clearing_times(network, [(bus, branch)], **options)["clearing_time"].iloc[0]


@pytest.mark.parametrize("seed", range(6))
def test_the_equal_area_criterion(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data = {"power": rng.uniform(0.5, 1), "lines": tuple(rng.uniform(0.2, 0.5, 2).round(4))}
    data |= {"h": rng.uniform(2, 8), "xd": rng.uniform(0.15, 0.35)}
    # Neither the base nor a transformer's vector group has a part in it.
    grid = one_machine(tmp_path, **data, base=[100, 10, 1000][seed % 3], shift=150 * (seed > 3))
    assert time_of(grid, 1, 0, damper=0) == pytest.approx(equal_area(**data), abs=1e-3)
    assert time_of(grid, 1, None, damper=0) == pytest.approx(
        equal_area(**data, opens=False), abs=1e-3
    )
    assert kopt.clearing_times(grid)["machine"].tolist()[:2] == ["1 machine 1"] * 2


def test_the_values_of_an_adaptive_integrator():
    kundur = andes_support.load("kundur")
    for grid, bus, branch, seconds in [
        (kundur, 7, (7, 8), 0.4570),
        (kundur, 8, (7, 8), 0.5531),
        (kundur, 6, (6, 7), 0.3994),
        (kundur, 9, None, 0.5714),
        (case9(), 8, (8, 9), 0.1728),
        (case9(), 6, (5, 6), 0.2246),
        (case9(), 4, (4, 5), 0.3221),
    ]:
        row = branch and grid.find_edges([branch])[0]
        assert time_of(grid, bus, row) == pytest.approx(seconds, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "bus", "branch"), [("kundur", 7, 4), ("wecc", 77, (77, 79)), ("wecc", 4, None)]
)
def test_andes_survives_just_below_and_not_above(case, bus, branch):
    """At some other buses, the voltage in ANDES stays at its false root of 0 after the fault."""
    grid = andes_support.load(case)
    row = branch and grid.find_edges([branch])[0]
    seconds = time_of(grid, bus, row)
    assert andes_support.survives(case, bus, row, seconds - 0.00075)
    assert not andes_support.survives(case, bus, row, seconds + 0.00125)


def exact(network, fault, near):
    """The boundary within 2 ms of `near`, to 1e-9 s."""
    grid, low, high = Clearing().search(network, network.omega).grid, near - 2e-3, near + 2e-3
    changes = [each.of(np.zeros(65, int)) for each in grid.changes([fault])]
    for _ in range(4):
        durations = np.linspace(low, high, 65)
        first = Runs(grid, changes, durations, traced=True).is_lost.argmax()
        assert first > 0
        low, high = durations[first - 1 : first + 1]
    return high


@pytest.mark.parametrize("lever", ["omega", "coupling", "voltage", "reactive"])
@pytest.mark.parametrize("case", slow_but(["case9", "valley"], "valley"))
def test_the_gradient_agrees_with_finite_differences(case, lever):
    grid, rng = case9() if case == "case9" else valley(), np.random.default_rng(1)
    worst = kopt.clearing_times(grid).query("clearing_time > 0").iloc[0]
    (fault,), near = read_faults(grid, [(worst["bus"], worst["branch"])]), worst["clearing_time"]
    own = Clearing().search(grid, grid.omega).grid
    slopes = getattr(gradients(own, [fault], np.array([exact(grid, fault, near)])), lever)[0]
    way = rng.normal(size=len(slopes))
    way -= way.mean()
    if lever == "coupling":
        way *= grid.is_line

    def moved(step):
        if lever == "reactive":
            nodes = np.arange(grid.n_nodes)
            return with_reactive(grid, nodes, node_reactive(grid) + step * way)
        if lever == "voltage":
            return replace(grid, ac=replace(grid.ac, held=grid.ac.held + step * way))
        return replace(grid, **{lever: getattr(grid, lever) + step * way})

    differences = (exact(moved(2e-4), fault, near) - exact(moved(-2e-4), fault, near)) / 4e-4
    assert slopes @ way == pytest.approx(differences, rel=5e-3)


def test_the_time_is_the_first_that_is_lost():
    """Some of these are survived again at a longer duration, which misleads a bisection."""
    wecc = andes_support.load("wecc")
    faults = read_faults(wecc, None)[::11]
    found = Clearing().search(wecc, wecc.omega, faults)
    times, durations = found.times(1.0), np.arange(0, 1, 0.005)
    every = np.repeat(np.arange(len(faults)), len(durations))
    changes = [each.of(every) for each in found.grid.changes(faults)]
    lost = Runs(found.grid, changes, np.tile(durations, len(faults))).is_lost
    lost = lost.reshape(len(faults), -1)
    assert (lost[:, :-1] & ~lost[:, 1:]).any()
    first = np.where(lost.any(axis=1), durations[lost.argmax(axis=1)], 1.0)
    assert ((first - 0.0056 < times) & (times <= first)).all()


def test_the_ways_of_a_large_grid_give_the_same_times(monkeypatch):
    grid = with_invented("case14")
    usual = kopt.clearing_times(grid)
    monkeypatch.setattr(reduced, "DENSE_PLANTS", 0)
    monkeypatch.setattr(search, "CLOSE_SCAN_MACHINES", 0)
    pd.testing.assert_frame_equal(kopt.clearing_times(grid), usual)


def test_the_usual_faults_and_the_table():
    grid = case9()
    table = kopt.clearing_times(grid, longest=0.25)
    ring = {(4, 5), (5, 6), (6, 7), (7, 8), (8, 9), (9, 4)}
    expected = {(bus, grid.find_edges([ends])[0]) for ends in ring for bus in ends}
    assert set(zip(table["bus"], table["branch"], strict=True)) == expected
    assert table["clearing_time"].is_monotonic_increasing
    assert table["machine"].isna().tolist() == (table["clearing_time"] == 0.25).tolist()
    assert 0 < table["machine"].isna().sum() < len(table)
    with ThreadPoolExecutor(2) as threads:
        pd.testing.assert_frame_equal(
            kopt.clearing_times(grid, longest=0.25, executor=threads), table
        )
    pd.testing.assert_frame_equal(kopt.clearing_times(grid, longest=0.25, jobs=2), table)


def test_a_radial_grid_has_its_buses_faulted(tmp_path):
    table = kopt.clearing_times(one_machine(tmp_path, lines=(0.2,)), damper=0)
    assert table["branch"].isna().all() and sorted(table["bus"]) == [1, 2]
    assert table["clearing_time"][0] == pytest.approx(equal_area(lines=(0.2,), opens=0), abs=1e-3)


def test_a_fault_without_a_way_back_keeps_its_row(tmp_path):
    table = kopt.clearing_times(case9(), [(4, (1, 4)), (4, None)])
    assert table["status"].tolist() == ["ok", "splits_grid"]
    assert np.isnan(table["clearing_time"][1])
    # One line carries 2.5 at most, and behind the machine's own reactance about 1.8.
    for power, status in ((2.6, "no_steady_state"), (2.0, "unstable")):
        row = kopt.clearing_times(one_machine(tmp_path, power), [(1, 0)]).iloc[0]
        assert (row["status"], row["clearing_time"]) == (status, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1.03, 1.06])
def test_no_steady_state_is_where_the_screen_of_outages_finds_none(scale):
    grid = andes_support.load("wecc").scaled(scale)
    faults, outages = kopt.clearing_times(grid, longest=0.01), kopt.screen_outages(grid)
    lost = outages.index[outages["status"] == "no_steady_state"]
    assert len(lost) >= 10
    assert set(faults.query("status == 'no_steady_state'")["branch"]) == set(lost)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"faults": [(99, None)]}, "no bus 99"),
        ({"faults": [("1 machine 1", None)]}, "no bus '1 machine 1'"),
        ({"faults": [(4, (4, 8))]}, r"no branch \(4, 8\)"),
        ({"faults": (4, (4, 5))}, "must be a pair"),
        ({"faults": "all"}, "list of"),
        ({"faults": []}, "empty"),
        ({"longest": 100}, "longest"),
        ({"damper": -1}, "damper"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(kopt.InputError, match=words):
        kopt.clearing_times(case9(), **options)


def test_a_grid_needs_machines_and_a_power_flow():
    with pytest.raises(kopt.InputError, match="needs machine data"):
        kopt.clearing_times(kopt.load("rts96"))
    with pytest.raises(kopt.NoSteadyStateError):
        kopt.clearing_times(case9().scaled(5))


def test_a_screen_of_outages_takes_the_measure(tmp_path):
    lines = (0.3, 0.5, 0.6)
    table = kopt.screen_outages(one_machine(tmp_path, lines=lines), measure="clearing")
    for row in range(3):
        left = one_machine(tmp_path, lines=np.delete(lines, row))
        least = kopt.clearing_times(left)["clearing_time"].min()
        assert table["clearing_time"][row] == pytest.approx(least, abs=5.1e-4)
