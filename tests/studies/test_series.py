"""`time_series`, its command and its picture."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from edit_support import RawFile
from io_support import CASES
from load_margin import LoadMargin
from matplotlib.figure import Figure

import kopt_pyomo as kopt
from kopt_pyomo.cli import main
from kopt_pyomo.io.csv.headings import Column
from kopt_pyomo.io.csv.sheets import read_table
from kopt_pyomo.network import power_flow
from kopt_pyomo.numerics.ac import modes

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
RAW, DYR = CASES / "valley.raw", CASES / "valley.dyr"
HOURS = pd.date_range("2030-01-13", periods=3, freq="h")
GENERATION = pd.DataFrame({"W": [10.5, 50, 30], (1, "2"): [110, 0, 90]}, HOURS)
LOAD = pd.DataFrame({3: [180, 150, 170], 5: [620, 500.25, 600]}, HOURS)
COMMITMENT = pd.DataFrame({"1/2": [1, 0, 1]}, HOURS)


@pytest.fixture(scope="module")
def valley():
    return kopt.load(RAW, machines=DYR)


def test_each_hour_is_that_hour_s_file(valley, tmp_path):
    tables = {"generation": GENERATION, "load": LOAD, "commitment": COMMITMENT}
    table = kopt.time_series(valley, **tables, measures=["lambda2", "strength", kopt.MinDamping(0)])
    worst = kopt.time_series(valley, **tables, outages=[(3, 4, 1), (4, 6), (1, "2")])
    assert table.index.equals(HOURS)
    for row, hour in enumerate(HOURS):
        raw = RawFile(RAW)
        raw.generator(4, "W")[2], raw.generator(1, "2")[2] = map(str, GENERATION.iloc[row])
        raw.generator(1, "2")[14] = str(COMMITMENT.iloc[row, 0])
        for bus, megawatts in LOAD.iloc[row].items():
            raw.set_load(bus, megawatts)
        network = kopt.load(raw.save(tmp_path / "hour.raw"), machines=DYR, balance="slack")
        report, ratios = kopt.analyze(network), kopt.damping_ratios(network)["damping_ratio"]
        expected = report.lambda2, report.frequency_hz, kopt.strength(network).gscr, ratios.min()
        expected += (network.generators["p_mw"].iloc[-1],)
        assert table.loc[hour].iloc[1:-1].tolist() == pytest.approx(expected, rel=1e-6)
        screen = kopt.screen_outages(network, [(3, 4, 1), (4, 6), *[(1, "2")][: row != 1]])
        lowest = np.minimum(screen["lambda2"].to_numpy().min(), report.lambda2)
        assert worst["lambda2"][hour] == pytest.approx(lowest, nan_ok=True)
    assert worst["lambda2"].notna().any()


def test_a_new_measure_needs_nothing_more(valley):
    table = kopt.time_series(valley, load=LOAD, measures=LoadMargin())
    assert list(table) == ["status", LoadMargin.column, "slack_mw", "message"]
    last = valley.with_dispatch(load=LOAD.iloc[2])
    assert table[LoadMargin.column].iloc[2] == pytest.approx(
        LoadMargin().read(last, last.omega).value
    )


def test_bad_hours_keep_their_rows_and_each_warning_comes_once(valley):
    load = pd.DataFrame({3: [180, 3000, 180, 180, 180], 5: [620, 620, 620, 860, 870]})
    commitment = pd.DataFrame({"W": [1, 1, 0, 1, 1]})
    with pytest.warns(kopt.KoptWarning) as caught:
        table = kopt.time_series(
            valley, generation=commitment * 0 + 50, load=load, commitment=commitment
        )
    assert table["status"].tolist() == ["ok", "no_steady_state", "failed", "ok", "ok"]
    assert "'W' at bus 4 is off" in table["message"][2]
    flow, slack = (str(each.message) for each in caught)
    assert flow.startswith("In 1 of 5 hours, first at 1: The AC power flow")
    assert slack.startswith("In 3 of 5 hours, first at 1: The slack at bus 6")
    ax = kopt.plots.time_series(table, Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()][1:] == [
        "no steady state (1)",
        "failed (1)",
    ]


@pytest.mark.slow
def test_the_digits_do_not_depend_on_where_the_hours_ran(valley, monkeypatch):
    load = pd.DataFrame({5: np.random.default_rng(0).uniform(500, 650, 50)})
    assert kopt.time_series(valley, load=load, jobs=2).equals(kopt.time_series(valley, load=load))
    # On a large grid, each hour starts from the one before.
    monkeypatch.setattr(power_flow, "REUSED_FACTORS_BUSES", 1)
    monkeypatch.setattr(modes, "DENSE_MACHINES", 1)
    network = kopt.load("case39", machines="typical")
    load = pd.DataFrame({3: load[5]})
    with ThreadPoolExecutor(2) as executor:
        table = kopt.time_series(network, load=load, executor=executor)
    assert table.equals(kopt.time_series(network, load=load)) and set(table["status"]) == {"ok"}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({}, "give a table"),
        ({"load": LOAD, "generation": GENERATION[:2]}, "only load has Timestamp.'2030-01-13 02"),
        ({"load": LOAD[::-1], "generation": GENERATION}, "hour 1 is .*00:00:00'. in generation"),
        ({"load": LOAD.rename(columns={3: 9})}, "load: valley has no bus 9"),
        ({"load": LOAD.mask(LOAD == 150)}, "the load of 3 at 2030-01-13 01:00:00 must be"),
        ({"commitment": COMMITMENT * 2}, "'1/2' at 2030-01-13 00:00:00 must be 1 or 0"),
        ({"load": LOAD, "measures": ["lambda2"] * 2}, "none twice"),
    ],
)
def test_bad_tables_are_refused(valley, tables, words):
    with pytest.raises(kopt.InputError, match=words):
        kopt.time_series(valley, **tables)


def run(folder, *more):
    return main(
        [
            "time-series",
            str(RAW),
            "--machines",
            str(DYR),
            "--load",
            str(folder / "load.csv"),
            *map(str, more),
        ]
    )


def test_the_command_reads_tables_as_people_save_them(valley, tmp_path, capsys):
    (tmp_path / "load.csv").write_bytes(
        "Lastgang für 2030;;;\r\n\r\nDatum;Zeit;Bus 3 (MW);5\r\n13.01.2030;00:00;180;620\r\n"
        "13.01.2030;01:00;150;500,25\r\n13.01.2030;02:00;170;600\r\n;;;\r\n".encode("cp1252")
    )
    rows = [["Plants"], ["time", "W", "1 / 2"]]
    rows += [[datetime(2030, 1, 13, hour), *GENERATION.iloc[hour]] for hour in range(3)]
    pd.DataFrame(rows).to_excel(tmp_path / "plants.xlsx", header=False, index=False)
    (tmp_path / "on.csv").write_text(
        ",1/2\n1/13/2030 0:00,TRUE\n1/13/2030 1:00,off\n1/13/2030 2:00,1\n"
    )
    files = "--generation", tmp_path / "plants.xlsx", "--commitment", tmp_path / "on.csv"
    assert (
        run(tmp_path, *files, "--json", "-o", tmp_path / "out.csv", "--plot", tmp_path / "a.png")
        == 0
    )
    expected = kopt.time_series(valley, generation=GENERATION, load=LOAD, commitment=COMMITMENT)
    for table in (
        pd.DataFrame(json.loads(capsys.readouterr().out)["rows"]),
        pd.read_csv(tmp_path / "out.csv"),
    ):
        assert table["time"].tolist() == list(map(str, HOURS))
        assert table["lambda2"].tolist() == pytest.approx(expected["lambda2"].tolist(), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("hour,3,5\n1,180,620\n2,,600\n", "line 3: column '3' is empty"),
        ("hour,,5\n1,180,620\n", "column 2 is headed ''"),
        ("hour,33,5\n1,180,620\n", "column 2 is headed '33'"),
        ("hour,3,5 (kW)\n1,180,620\n", "column 3 is headed '5 (kW)'"),
        ("hour,3,Bus 3\n1,180,620\n", "3 appears twice"),
        ("hour,3\n1,180\n2,170\nTotal,350\n", "line 4: the time is 'Total'"),
        ("time,North,South\n2030-01-07 00:00,3,5\n2030-01-07 01:00,4,6\n", "'North', 'South'"),
        ("Hour,Load_1,Load_2\n1,3,5\n2,4,6\n", "'Load_1', 'Load_2'"),
        ("day,A,B\nMon,3,5\nTue,4,6\n", "'A', 'B'"),
        ("2030-01-07 00:00,3,5\n2030-01-07 01:00,4,6\n", "column 1 is headed '2030"),
        ("hour;3\n1;1.180\n", "give the decimal option"),
    ],
)
def test_the_command_names_the_place_of_a_fault(text, words, tmp_path, capsys):
    (tmp_path / "load.csv").write_text(text)
    assert run(tmp_path) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("head", ["time,VALLEY,CITY", "Name,Up,Down\ntime,3,5", "x,Up,Down\n,3,5"])
def test_buses_go_by_their_names_or_by_a_second_line(head, valley, tmp_path, capsys):
    (tmp_path / "load.csv").write_text(f"{head}\n1,170,600\n")
    assert run(tmp_path, "--json") == 0
    (row,) = json.loads(capsys.readouterr().out)["rows"]
    assert row["lambda2"] == pytest.approx(kopt.time_series(valley, load=LOAD)["lambda2"].iloc[2])


def test_the_output_cannot_replace_a_table(tmp_path):
    (path := tmp_path / "load.csv").write_text("3\n180\n")
    assert run(tmp_path, "--decimal", ".") == 0
    assert run(tmp_path, "-o", path) == 2 and path.read_text() == "3\n180\n"


@pytest.mark.parametrize("delimiter", ",;")
def test_a_table_may_have_a_column_for_each_bus_of_a_large_grid(tmp_path, delimiter):
    buses, path = [f"Bus {number} (MW)" for number in range(1, 15_001)], tmp_path / "wide.csv"
    path.write_text(f"{delimiter.join(['hour', *buses])}\n{delimiter.join(['1'] * 15_001)}\n")
    table = read_table(path, [Column("hour", "")], None, "hours")
    assert table.headings[1:] == buses
