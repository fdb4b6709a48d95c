"""Reading machines, and what loading makes of them."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from io_support import CASES, assert_same, edited, shipped
from machine_support import VALLEY, invented, quietly, valley, with_invented
from raw_support import raw_case

import kopt_pyomo as kopt
from kopt_pyomo.io.machines.dyr import read_dyr
from kopt_pyomo.io.machines.match import match
from kopt_pyomo.numerics.ac.point import AcPoint

TABLE = CASES / "valley_machines.csv"
CLASSICAL = "2 'GENCLS' 1   4.0  0.0 /"


def with_dyr(folder, *changes):
    return quietly(VALLEY[0], machines=edited(folder, "valley.dyr", *changes))


def test_machines_are_nodes_behind_their_reactance():
    network = valley()
    names = ("1 machine 1", "1 machine 2", "2 machine 1", "6 machine 1")
    assert network.node_ids == (1, 2, 3, 4, 5, 6, *names)
    inertia = 2 * np.array([3.6 * 250, 3.1 * 160, 4.0 * 200, 5.2 * 700]) / (100 * 2 * np.pi * 50)
    assert network.damping == pytest.approx([0] * 6 + list(inertia))
    assert network.is_line.tolist() == [True] * 8 + [False] * 4
    assert network.omega[6:9] == pytest.approx([1.7, 1.1, 1.3])
    assert network.limits.generation_max == pytest.approx(
        [0, 0, 0, 0.5, 0, 0, 2.25, 1.45, 1.8, 6.3]
    )
    assert network.limits.generation[6:] == pytest.approx(network.omega[6:])


def test_nothing_is_left_out_in_silence():
    with pytest.warns(kopt.KoptWarning, match="1 generator without machine data.*bus 4"):
        notes = " ".join(kopt.load(VALLEY[0], machines=VALLEY[1]).notes)
    assert "1 SEXS, 1 TGOV1" in notes
    assert "1 machine out of service" in notes


@pytest.mark.parametrize(
    "table", [TABLE, pd.read_csv(TABLE).astype(float).rename(columns=str.upper)]
)
def test_a_table_gives_the_same_network(table):
    assert_same(quietly(VALLEY[0], machines=table), valley())


@pytest.mark.parametrize(
    "changes",
    [
        [(CLASSICAL, "2,'gencls ','1 ',\n 0.4D1,\n0.0,/")],
        [(CLASSICAL, "@! a remark\n# another\n// and one more\n2 GENCLS 1 4 0/")],
        [("'GENSAL'", "'GENSAE'"), ("'GENROU'", '"GENROE"')],
        [("'GENROU' 1", "'GENTPJ1' 1"), ("0.13  0.10  0.40 /", "0.13 0.1 0.1 0.4 0 /")],
        [("'GENROU' 1", "'USRMDL' 1 'GENTPJU1' 1 1 0 16 6 0"), ("0.13  0.10  0.40", "0 0 0 0 0")],
        [("0.55  0.06 6.0", "0.55  0.06 0.0")],
        [("'GENROU' 1", "'GENDCO' 1"), ("0.13  0.10  0.40", "0.13 0.1 0.4 0.2")],
        [("'GENROU' 1", "'GENQEC' 1 1"), ("0.13  0.10  0.40", "0.2 0.13 0.1 0.4 0.1")],
        [("'GENROU' 1", "'USRMDL' 1 'GENQEJU' 1 1 1 16 6 1 0"), ("0.13  0.10  0.40", "0 0 0 0 0")],
    ],
)
def test_dyr_files_as_people_write_them(tmp_path, changes):
    assert_same(with_dyr(tmp_path, *changes), valley())


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_dyr_encodings(tmp_path, encoding):
    text = "/ Süd\n" + VALLEY[1].read_text()
    (tmp_path / "a.DYR").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_same(quietly(VALLEY[0], machines=tmp_path / "a.DYR"), valley())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (CLASSICAL, "1 'GENCLS' 2 4 0 /", "line 7: .*appears twice, first at line 5"),
        (CLASSICAL, "2 'GENCLS' 1 -1 0 /", "line 7: H of machine '1' at bus 2 must be above 0"),
        (CLASSICAL, "2,'GENCLS',1,,0 /", "line 7: H of GENCLS is missing"),
        (CLASSICAL, "2 'GENCLS' 1 4 /", "line 7: GENCLS takes an id and 2 numbers"),
        ("'GENSAL'", "'GENSAL", "line 2: the quote"),
        (CLASSICAL, "B 'GENCLS' 1 4 0 /", "line 7: .*not a bus number"),
        ("0.32", "-0.32", "line 2: x′d of machine '1' at bus 1 must be above 0"),
        ("0.32", "O.32", "line 2: x′d of GENSAL is 'O.32'"),
        ("4.0 /", "4.0", "line 4: this record has no / before the next"),
        ("3.6  0.0", "3.6  0.0 /", "line 2: GENSAL takes"),
        ("0.12  0.10  0.40 /", "0.12", "line 11: the record has no closing /"),
    ],
)
def test_a_bad_record_gets_the_file_and_the_line(tmp_path, old, new, cause):
    with pytest.raises(kopt.InputError, match=rf"valley\.dyr, {cause}"):
        with_dyr(tmp_path, (old, new))


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("9 'GENCLS' 1 4 0 /", "line 8: valley has no generator for machine '1' at bus 9"),
        ("2 'GENCLS' 7 0 0 /", "line 8: .*those at that bus are '1'"),
    ],
)
def test_a_dyr_file_may_cover_more_plants_than_the_case(tmp_path, extra, words):
    path = edited(tmp_path, "valley.dyr", (CLASSICAL, f"{CLASSICAL}\n{extra}"))
    with pytest.warns(kopt.KoptWarning) as caught:
        assert_same(kopt.load(VALLEY[0], machines=path), valley())
    assert any(re.search(f"1 machine that the case lacks.*{words}", str(w.message)) for w in caught)


def test_the_dyr_file_of_another_case_is_refused(tmp_path):
    (tmp_path / "other.dyr").write_text("71 'GENCLS' 1 4 0 /\n72 'GENCLS' 1 4 0 /\n")
    with pytest.raises(kopt.InputError, match="line 1: valley has no generator for machine"):
        quietly(VALLEY[0], machines=tmp_path / "other.dyr")


def test_subtransient_reactances_are_those_that_andes_reads():
    andes = pytest.importorskip("andes")
    raw, dyr = (shipped("andes", "cases", "npcc", name) for name in ("npcc.raw", "npcc_full.dyr"))
    system = andes.load(str(raw), addfile=str(dyr), setup=False, no_output=True)
    expected = {
        bus: x
        for model, column in ((system.GENROU, "xd2"), (system.GENCLS, "xd1"))
        for bus, x in zip(model.bus.v, getattr(model, column).v, strict=True)
    }
    grid = quietly(raw).source.origin.grid
    records = match(read_dyr(dyr, None), grid, np.arange(len(grid.bus_ids)), []).values()
    assert {record.bus: record.xd_subtransient for record in records} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.assign(h=t.h * t.mva), "row 0: h .* is 900.* MW·s"),
        (lambda t: t.assign(xd_prime=[0.32, 0.35, 0.28, 27]), "row 3: xd_prime .* is 27.*percent"),
        (lambda t: t.assign(mva=t.mva * 1000), "row 0: mva .* kVA"),
        (lambda t: t.assign(mva=t.mva / 100), "row 0: mva .* per unit"),
        (lambda t: t.assign(xd_subtransient=0.3), "row 2: xd_subtransient .* above its x′d"),
    ],
)
def test_values_that_cannot_be_in_their_unit_are_refused_until_it_is_stated(change, words):
    table = change(pd.read_csv(TABLE))
    with pytest.raises(kopt.InputError, match=words) as caught:
        kopt.load(VALLEY[0], machines=table)
    heading, name = re.search(r"as '((\w+) .*)' if", str(caught.value)).groups()
    found = quietly(VALLEY[0], machines=table.rename(columns={name: heading})).generators
    assert found[name].dropna().tolist() == table[name].tolist()


def test_one_heavy_machine_may_be_the_equivalent_of_a_grid():
    with pytest.warns(kopt.KoptWarning, match="row 0: h .* is 1000|without machine data"):
        network = kopt.load(VALLEY[0], machines=pd.read_csv(TABLE).assign(h=[1000, 4, 4, 4]))
    assert network.generators.h[0] == 1000
    assert any("is 1000" in note for note in network.notes)


def test_a_dyr_machine_that_may_only_have_the_wrong_id_is_refused(tmp_path):
    (tmp_path / "a.dyr").write_text("1 'GENCLS' 1 4 0 /\n2 'GENCLS' 1 4 0 /\n3 'GENCLS' G 4 0 /\n")
    with pytest.raises(kopt.InputError, match=r"line 3.*'G' at bus 3; those at that bus are '1'"):
        kopt.load(raw_case(tmp_path)[0], machines=tmp_path / "a.dyr")


def test_machines_on_the_system_base_get_no_warning_about_units():
    table = pd.read_csv(TABLE)
    size = table.mva / 100
    table = table.assign(h=table.h * size, xd_prime=table.xd_prime / size, mva=100)
    assert quietly(VALLEY[0], machines=table).notes == quietly(VALLEY[0], machines=TABLE).notes


def test_an_unknown_machine_model_is_refused_only_where_it_counts(tmp_path):
    with pytest.raises(kopt.InputError, match=r"line 7: .* 'GENXYZ'"):
        kopt.load(VALLEY[0], machines=edited(tmp_path, "valley.dyr", ("GENCLS", "GENXYZ")))
    idle = edited(tmp_path, "valley.dyr", ("'GENROU' 2", "'GENXYZ' 2"), ("SEXS", "GENOF"))
    assert_same(quietly(VALLEY[0], machines=idle), valley())


def test_gentra_and_commas_at_the_ends_of_lines(tmp_path):
    record = "2, 'GENTRA' , 1, 7.0, \n 4.5 ,\t\n 1.5, 1.1, 0.7, 0.31, 0.1, 0.4, 0.2 , /"
    path = edited(tmp_path, "valley.dyr", ("2 'GENCLS' 1   4.0  0.0 /", record))
    found = quietly(VALLEY[0], machines=path).generators.set_index("bus").loc[2]
    assert found[["h", "d", "xd_prime"]].tolist() == [4.5, 1.5, 0.31]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.drop(columns="mva"), "no column mva"),
        (lambda t: t.assign(h=[3, None, 4, 5]), "row 1: h is missing"),
        (lambda t: t.assign(xd_prime=[0.3, 0.3, "big", 0.3]), "row 2: x′d .* finite number"),
        (lambda t: t.assign(d=-1), "row 0: D .* at least 0"),
        (lambda t: t.assign(bus=[1, 1, 3, 6]), "row 2: valley has no generator for machine"),
        (lambda t: t.to_dict(), "must be a DYR file, a CSV file or a DataFrame"),
    ],
)
def test_a_bad_table_is_refused(change, cause):
    with pytest.raises(kopt.InputError, match=cause):
        quietly(VALLEY[0], machines=change(pd.read_csv(TABLE)))


@pytest.mark.parametrize(
    ("case", "options", "cause"),
    [
        ("rts96", {"frequency": 50}, "needs the machines option"),
        ("two-area", {"frequency": 0}, "frequency must be above 0"),
        ("two-area", {"voltages": True}, "does not apply with machines"),
        (VALLEY[1], {}, "holds machines and no grid"),
        (VALLEY[0], {"machines": "absent.dyr"}, "cannot read absent.dyr"),
    ],
)
def test_bad_options_are_refused(case, options, cause):
    with pytest.raises(kopt.InputError, match=cause):
        kopt.load(case, **options)


def test_the_frequency_is_the_cases_or_is_told(tmp_path):
    at_50, at_60 = (kopt.analyze(kopt.load("two-area", frequency=f)) for f in (50, None))
    assert at_60.lambda2 / at_50.lambda2 == pytest.approx(1.2)
    case = shipped("matpower", "data", "case9.m")
    machines, plain = invented(case), kopt.load(case)
    swinging = kopt.load(case, machines=machines, frequency=60)
    # A net needs an f_hz, but one that we made up says nothing of the grid.
    pp.to_json(kopt.io.to_pandapower(plain), tmp_path / "net.json")
    for unknown in (case, tmp_path / "net.json", replace(plain, source=None)):
        with pytest.raises(kopt.InputError, match=r"states no frequency.*frequency=.*--frequency"):
            kopt.load(unknown, machines=machines)
    again = kopt.load(kopt.io.to_pandapower(swinging), machines=machines)
    assert again.generator_table.frequency == 60


def test_a_machine_on_a_section_of_a_split_bus_keeps_its_bus_number():
    grid = valley().source.origin.grid
    split = replace(grid, bus_ids=[1, "2 node 3", 3, 4, 5, 6], all_generators=[(6, "2")])
    with pytest.warns(kopt.KoptWarning, match="without machine data"):
        found = match(read_dyr(VALLEY[1], None), split, np.arange(6), [])
    assert [found[2].bus, found[2].xd_prime] == [2, pytest.approx(0.28)]


@pytest.mark.slow
def test_formats_agree():
    table = invented("case9").assign(bus=lambda t: t.bus + 1)
    from_file = quietly(shipped("matpower", "data", "case9.m"), machines=table, frequency=60)
    import pandapower as pp

    net = pp.networks.case9()
    net.gen["vm_pu"], net.ext_grid["vm_pu"] = 1.025, 1.04
    from_net = quietly(net, machines=invented("case9"), frequency=60)
    assert AcPoint(from_net).values == pytest.approx(AcPoint(from_file).values, rel=1e-6)


def test_two_machines_on_a_plain_graph_have_the_closed_form():
    pair = kopt.Network.from_edges([("a", "b", 2.0)])
    table = pd.DataFrame({"bus": ["a", "b"], "id": 1, "h": [4, 6], "xd_prime": 0.25, "mva": 100})
    with pytest.warns(kopt.KoptWarning, match="AC power flow lacks all resistances"):
        report = kopt.analyze(kopt.load(pair, machines=table, frequency=50))
    expected = np.pi * 50 * (1 / 4 + 1 / 6) / (0.25 + 0.5 + 0.25)
    assert (report.lambda2, report.lambda2_ac) == pytest.approx((expected, expected))


@pytest.mark.parametrize("case", ["rts96", CASES / "six_bus.m"])
def test_generation_covers_the_demand_and_the_losses(case):
    network, plain = with_invented(case), quietly(case)
    surplus = network.limits.generation.sum() - plain.limits.generation.sum()
    assert surplus == pytest.approx(network.ac.losses.sum(), abs=1e-9)
    assert AcPoint(network).state.extra == pytest.approx(0, abs=1e-8)


def test_a_case_without_an_ac_power_flow_loads_with_a_warning(tmp_path):
    case = edited(tmp_path, "valley.raw", ("620.0, 130.0", "620.0, 3000.0"))
    with pytest.warns(kopt.KoptWarning) as caught:
        report = kopt.analyze(kopt.load(case, machines=TABLE), flow="cutset")
    assert any("the lossless model has 1 pu" in str(each.message) for each in caught)
    assert (report.status, report.lambda2_ac) == ("ok", None)


def saved(folder, network):
    path = folder / "saved.json"
    path.write_text(json.dumps(kopt.analyze(network).to_dict(), allow_nan=False))
    return path


def test_json_keeps_the_machines_and_the_ac_data(tmp_path):
    again = kopt.load(saved(tmp_path, valley()))
    assert kopt.analyze(again, flow="ac").to_dict() == kopt.analyze(valley(), flow="ac").to_dict()
    with pytest.raises(kopt.InputError, match="has its machines already"):
        kopt.load(tmp_path / "saved.json", machines=TABLE)


@pytest.mark.parametrize(
    ("key", "value"), [("link", [0, 1, 2, 3]), ("h", [1, 1, 1, 0]), ("ac", {}), ("frequency", "50")]
)
def test_damaged_machines_in_json_are_refused(tmp_path, key, value):
    document = json.loads((path := saved(tmp_path, valley())).read_text())
    document["machine_model"][key] = value
    path.write_text(json.dumps(document))
    with pytest.raises(kopt.InputError, match=r"saved\.json: machine_model"):
        kopt.load(path)


def test_the_machine_file_is_never_overwritten(tmp_path):
    table = shutil.copy(TABLE, tmp_path / "out_machines.csv")
    result = kopt.optimize(quietly(VALLEY[0], machines=table), kopt.FixedDemand(0.1))
    with pytest.raises(kopt.InputError, match="it is the input"):
        result.save(tmp_path / "out.csv")
    assert table.read_bytes() == TABLE.read_bytes()
