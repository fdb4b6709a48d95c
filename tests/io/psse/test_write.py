"""Results in a copy of the RAW file. pypowsybl, a second load and the bytes are the judges."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from io_support import CASES, edited, flows_mw, moved, shipped
from marks import slow_but
from raw_support import powsybl_voltages, psse_sample, raw_case, voltages
from test_old_files import OLD
from test_revisions import REVISIONS, plain, records, untidy, write

import kopt_pyomo as kopt
from kopt_pyomo import io
from kopt_pyomo.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
MACHINES = pd.DataFrame({"bus": [1, 2], "id": ["1", "G1"], "h": 4, "xd_prime": 0.3, "mva": 150})
DYR = CASES / "two_area.dyr"


def saved(network, path):
    return io.save(path, network, {}, None, None)[0]


def changed(network, seed, new_line, off=()):
    """Other injections and reactances, a twin of each branch, a new line, and branches `off`."""
    for candidates in (None, [new_line]):
        network = network.with_branches(kopt.NewLines(candidates, 1).branches(network))
    network = moved(network, seed, where=~network.is_star, size=0.1)
    factors = np.random.default_rng(seed).uniform(0.8, 1.2, network.n_edges)
    factors[network.find_edges(off)] = 0.0
    return network.with_values(coupling=network.coupling * np.where(network.is_line, factors, 1))


def assert_same_state(network, again):
    first, second = kopt.analyze(network), kopt.analyze(again)
    assert second.lambda2 == pytest.approx(first.lambda2, rel=1e-7)
    for column in ("angle", "voltage") if network.machines else ("angle",):
        ours, theirs = (each.nodes[column][again.buses.index] for each in (first, second))
        np.testing.assert_allclose(theirs - theirs.iloc[0], ours - ours.iloc[0], atol=1e-7)


@pytest.mark.parametrize(
    "levers",
    [kopt.Box(0.1), kopt.Voltages(0.02), kopt.NewLines([(1, 5, 9.0, 1, 250)], 1)],
    ids=["box", "voltages", "line"],
)
def test_pypowsybl_finds_the_state_of_an_optimum(tmp_path, levers):
    path, machines = raw_case(tmp_path, {(2, "1"): {"IREG": 5}, (3, "1"): {"QT": 10}})
    result = kopt.optimize(kopt.load(path, machines=machines), levers)
    assert result.lambda2 > 1.0001 * result.lambda2_initial
    (written,) = result.save(tmp_path / "new.raw")
    np.testing.assert_allclose(powsybl_voltages(written, True), voltages(result.report), atol=1e-7)
    again = kopt.load(written, machines=machines)
    assert kopt.analyze(again).lambda2 == pytest.approx(result.lambda2, rel=1e-8)
    pd.testing.assert_frame_equal(
        *(
            each.branches.drop(columns="name").reset_index(drop=True)
            for each in (again, result.network)
        )
    )


@pytest.mark.parametrize("machines", [None, MACHINES], ids=["dc", "ac"])
@pytest.mark.parametrize("seed", slow_but(range(3), 0, 1))
@pytest.mark.parametrize("revision", REVISIONS)
def test_every_revision_and_style_loads_as_the_network(tmp_path, revision, seed, machines):
    random = np.random.default_rng([seed, revision])
    style = (lambda fields: untidy(fields, random)) if seed else plain
    path = write(tmp_path, revision, records(revision, seed), style)
    network = changed(kopt.load(path, machines=machines), seed, (1, 3, 7.0), [(1, 2, 1), (3, 6)])
    written = saved(network, tmp_path / "new.raw")
    assert_same_state(network, kopt.load(written, machines=machines))
    notes = [re.findall(r"(?m)(?://|@!).*|^  / 0", each.read_text()) for each in (path, written)]
    assert notes[0] == notes[1]


def test_revision_23(tmp_path):
    (path := tmp_path / "old.raw").write_text(OLD)
    options = {"machines": MACHINES.assign(id="1"), "frequency": 50}
    network = changed(kopt.load(path, **options), 0, (1, 2, 5.0), [(1, 3, 1)])
    network = network.with_values(omega={1: network.omega[0] - 0.1, 3: network.omega[2] + 0.1})
    assert_same_state(network, kopt.load(saved(network, tmp_path / "new.raw"), **options))


@pytest.mark.parametrize("with_machines", [False, True])
def test_psses_sample_with_hvdc_and_three_windings(tmp_path, with_machines):
    path = psse_sample(tmp_path)
    units = kopt.load(path).generators.query("p_mw > 100")[["bus", "id"]]
    machines = units.assign(h=4, xd_prime=0.3, mva=1000) if with_machines else None
    options = {"machines": machines, "frequency": 60} if with_machines else {}
    start = kopt.load(path, **options)
    factors = np.random.default_rng(0).uniform(0.95, 1.05, start.n_edges)
    network = moved(start, where=~start.is_star, size=0.01).with_values(
        coupling=start.coupling * np.where(start.is_line, factors, 1)
    )
    assert_same_state(network, kopt.load(saved(network, tmp_path / "new.raw"), **options))


@pytest.mark.parametrize("options", [{"taps": False}, {"voltages": True}])
def test_the_options_of_loading_stay_out_of_the_reactances(tmp_path, options):
    network = changed(kopt.load(write(tmp_path, 33, records(33, 0)), **options), 0, (1, 3, 7.0))
    with pytest.warns(kopt.KoptWarning, match="which its own data do not show"):
        again = kopt.load(saved(network, tmp_path / "new.raw"), **options)
    rows = again.find_edges([(2, 5, 1), (2, 3, 1)])
    np.testing.assert_allclose(
        again.coupling[rows], network.coupling[network.find_edges([(2, 5, 1), (2, 3, 1)])]
    )


def test_a_scaled_grid_with_loads_that_follow_the_voltage(tmp_path):
    loads = {4: (130, 30, 60, 10, 40, -10), 5: (170, 45, 0, 0, 0, 0)}
    path, machines = raw_case(tmp_path, {(3, "W"): {"PG": 20, "WMOD": 3, "WPF": 0.9}}, loads=loads)
    network = kopt.load(path, machines=machines).scaled(0.9)
    assert_same_state(network, kopt.load(saved(network, tmp_path / "a.raw"), machines=machines))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "codec"), [("", "cp1252"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-be")]
)
def test_every_other_byte_stays(tmp_path, mark, codec, end):
    head = "0, 100, 33 / Süd\n\n\n1, NORTH 2, 220, 3\n2,'Côte' 220\n0\n2,,,,,\t'50.0' / MW\n0\n0\n"
    tail = "0\n1 2 1 0 {}  / old\n{}0\nQ\nfree text\x1a"

    def file(output, x, more):
        text = mark + head + f"1,'1',{output}\n" + tail.format(x, more)
        return text.replace("\n", end).encode(codec)

    (path := tmp_path / "a.raw").write_bytes(file("5.0E1", "1.0E-1", ""))
    network = kopt.load(path)
    path.write_text("since changed")
    assert saved(network, tmp_path / "b.raw").read_bytes() == file("5.0E1", "1.0E-1", "")
    network = network.with_branches(kopt.NewLines(budget=1).branches(network))
    written = saved(network.with_values(coupling=[8, 10]), tmp_path / "b.raw")
    assert written.read_bytes() == file("5.0E1", "0.125", "1 2 '2' 0 1.0E-1\n")


def test_only_the_fields_that_change_are_rewritten(tmp_path):
    path = shipped("andes", "cases/kundur/kundur.raw")
    result = kopt.optimize(
        kopt.load(path, machines=path.with_name("kundur_full.dyr")), kopt.Redispatch(50)
    )
    old, new = (each.read_bytes().split(b"\n") for each in (path, *result.save(tmp_path / "a.raw")))
    rows = [(a.split(b","), b.split(b",")) for a, b in zip(old, new, strict=True)]
    fields = {(len(a), i) for a, b in rows for i in range(len(b)) if a[i] != b[i]}
    # VM and VA of the buses, and PG and QG of the generators.
    assert fields == {(9, 7), (9, 8), (20, 2), (20, 3)}


@pytest.mark.parametrize(
    ("before", "after"),
    [({}, {(1, "1"): {"STAT": 0}}), ({(3, "1"): {"STAT": 0}}, {}), ({}, {(4, "N"): {"PG": 40}})],
    ids=["swing gone", "started", "new"],
)
def test_generators_that_differ_from_the_file(tmp_path, before, after):
    source = kopt.load(raw_case(tmp_path, before)[0]).source
    gone = (1, "1") in after
    path, machines = raw_case(tmp_path, after, swings={2 if gone else 1: 0.0})
    network = replace(kopt.load(path, machines=machines), source=source)
    written = saved(network, tmp_path / "new.raw")
    again = kopt.load(written, machines=machines)
    assert_same_state(network, again)
    pd.testing.assert_frame_equal(again.generators, network.generators, atol=1e-5)
    if not gone:
        np.testing.assert_allclose(
            powsybl_voltages(written), voltages(kopt.analyze(network)), atol=1e-7
        )


def test_a_bus_without_a_load_gets_one(tmp_path):
    network = kopt.load(CASES / "two_area.raw")
    network = network.with_values(omega={8: -0.5, 7: network.omega[6] + 0.5})
    with pytest.warns(kopt.KoptWarning, match="got a load at 1 bus"):
        again = kopt.load(saved(network, tmp_path / "a.raw"))
    np.testing.assert_allclose(flows_mw(again), flows_mw(network), atol=1e-5)


def test_what_cannot_be_written_is_refused(tmp_path):
    path = edited(tmp_path, "two_area.raw")
    with pytest.raises(kopt.InputError, match="it is the input"):
        saved(kopt.load(path), path)
    with pytest.raises(kopt.InputError, match="rts96 was not loaded from one"):
        saved(kopt.load("rts96"), tmp_path / "a.raw")
    network = kopt.load(write(tmp_path, 33, records(33, 0)))
    star = kopt.NewLines([(1, "trafo3w 1 star", 5.0)], 1).branches(network)
    with pytest.raises(kopt.InputError, match="is the star point"):
        saved(network.with_branches(star), tmp_path / "a.raw")
    with pytest.raises(kopt.InputError, match="cannot hold a load at 'trafo3w 1 star'"):
        saved(kopt.optimize(network, kopt.EuclideanNorm(0.1)).network, tmp_path / "a.raw")
    assert not (tmp_path / "a.raw").exists()


def test_the_command(tmp_path, capsys):
    case, output = [str(CASES / "two_area.raw"), "--machines", str(DYR)], tmp_path / "new.RAW"
    assert main(["optimize", *case, "--problem", "lines", "--budget", "1", "-o", str(output)]) == 0
    assert len(kopt.load(output).branches) == 13
    capsys.readouterr()
    assert main(["optimize", "rts96", "-o", str(output)]) == 2
    assert not capsys.readouterr().out


def test_a_swing_bus_that_is_cut_off(tmp_path):
    path, machines = raw_case(tmp_path)
    source = kopt.load(path).source
    raw_case(tmp_path, swings={2: 0.0})
    path.write_text(path.read_text().replace("1,'B1',230,2", "1,'B1',230,4"))
    network = replace(kopt.load(path, machines=machines), source=source)
    again = kopt.load(written := saved(network, tmp_path / "new.raw"), machines=machines)
    assert_same_state(network, again)
    assert re.findall(r"'B\d',230,(\d)", written.read_text()) == list("43211")
    assert "\n1,4,'1',0.006,0.06,0.04, 0, 0, 0, 0, 0, 0, 0, 0\n" in written.read_text()


def test_two_swing_buses_deliver_their_new_outputs(tmp_path):
    path, machines = raw_case(tmp_path, swings={1: 0.0, 2: -1.0})
    for options in ({}, {"machines": machines}):
        network = moved(kopt.load(path, balance="slack", **options), size=0.1)
        again = kopt.load(saved(network, tmp_path / "new.raw"), balance="slack", **options)
        assert_same_state(network, again)


def test_a_bus_that_an_open_switch_splits(tmp_path):
    nodes = [[1, "'S'"], [1, "'A'", 3], [2, "'B'", 3], [0], [1, 2, "'1'", "''", 2, 0], [0]]
    terminals = [[3, 2, "'L'", "'1'"], [3, 2, "'B'", 2, "'1'"], [0]]
    path = write(tmp_path, 35, records(35, 0, substation=nodes + terminals))
    start = kopt.load(path, machines=MACHINES)
    assert "3 node 2" in start.node_ids
    network = moved(start, where=~start.is_star, size=0.1)
    assert_same_state(network, kopt.load(saved(network, tmp_path / "a.raw"), machines=MACHINES))
    with pytest.raises(kopt.InputError, match="split by open switches"):
        saved(
            start.with_branches(kopt.NewLines([(1, 3, 5.0)], 1).branches(start)), tmp_path / "a.raw"
        )
