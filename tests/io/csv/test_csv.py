import csv

import numpy as np
import pandas as pd
import pytest
from io_support import CASES, assert_same, edited

from kopt_pyomo import InputError, KoptWarning, Network, io

EDGES, NODES = CASES / "edges.csv", CASES / "nodes.csv"


def test_the_sample():
    net = io.load(EDGES, nodes=NODES)
    assert net.node_ids == ("North", "East", "Mühltal", "City", "Harbour", "Works")
    assert net.omega.tolist() == [2.5, 1.25, 0, -2.75, 0.5, -1.5]
    assert net.coupling == pytest.approx([20, 10, 12.5, 4, 2.5, 16, 10, 8])
    assert net.notes == () and net.limits is None
    with pytest.warns(KoptWarning, match="injections are zero"):
        assert not io.load(EDGES).omega.any()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("ü", "u\u0308", 1).encode(),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("sep=;\n" + text.replace(",", ";").replace(".", ",")).encode(),
        lambda text: text.replace("from,to,x", "FROM, To ,X").replace("id,om", "ID,Om").encode(),
        lambda text: ("Grid, as of May\n\n" + text.replace("\n", "\n,,\n\n")).encode(),
        lambda text: ("Übersicht\n" + text.replace("\n", ",\n")).encode("cp1252"),
        lambda text: text.replace("-", "−").replace("North", '"North" ').encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    for path in (EDGES, NODES):
        (tmp_path / path.name).write_bytes(save(path.read_text(encoding="utf-8")))
    assert_same(
        io.load(tmp_path / "edges.csv", nodes=tmp_path / "nodes.csv"), io.load(EDGES, nodes=NODES)
    )


@pytest.mark.filterwarnings("ignore:No table of nodes")
def test_a_number_that_reads_two_ways_needs_the_decimal_option(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text("from;to;coupling\n1;2;1.250\n")
    with pytest.raises(InputError, match=r"line 2: coupling is '1\.250'.*decimal option"):
        io.load(path)
    assert [io.load(path, decimal=mark).coupling[0] for mark in ".,"] == [1.25, 1250]
    path.write_text("from;to;coupling\n1;2;1.250\n2;007;0,5\n")
    assert io.load(path).coupling.tolist() == [1250, 0.5]
    assert io.load(path).node_ids == (1, 2, "007")


@pytest.mark.parametrize(
    ("sample", "old", "new", "message"),
    [
        ("edges.csv", "0.25", "NaN", "line 5: x is 'NaN'"),
        ("edges.csv", "0.25", "", "line 5: x is empty"),
        ("edges.csv", "0.25", "0,25", "line 5: 4 values under 3 columns"),
        ("edges.csv", "Works,0.125\n", "Wo", "line 9: 2 values.*cut short"),
        ("edges.csv", "City,Works", "City,Wharf", "line 8: unknown node 'Wharf'"),
        ("edges.csv", "City,Works", "City,City", "line 8: .*itself"),
        ("edges.csv", "City,Works", 'City,"Works', "line 8"),
        ("edges.csv", "to,x", "to,y", "coupling or x"),
        ("edges.csv", "from,", "start,", "no column from, or no header row.*'start', 'to', 'x'"),
        ("nodes.csv", "Works", "East", "line 7: node 'East' appears twice, first on line 3"),
        ("nodes.csv", "0.5,1", "0.5,-1", "line 6: damping"),
        ("nodes.csv", "damping", "omega", "line 1: the column 'omega' appears twice"),
    ],
)
def test_bad_data_names_its_file_and_line(tmp_path, sample, old, new, message):
    paths = {"edges.csv": EDGES, "nodes.csv": NODES, sample: edited(tmp_path, sample, (old, new))}
    with pytest.raises(InputError, match=f"{sample}.*{message}"):
        io.load(paths["edges.csv"], nodes=paths["nodes.csv"])


def test_an_open_quote_in_an_unread_column_cannot_hide_rows(tmp_path):
    (tmp_path / "edges.csv").write_text('from,to,x,remark\n1,2,0.1,"old\n2,3,0.1,new\n')
    with pytest.raises(InputError, match="line 2: a quote is never closed"):
        io.load(tmp_path / "edges.csv")


def test_a_node_without_branches_needs_the_island_option(tmp_path):
    nodes = edited(tmp_path, "nodes.csv", ("Works", "Farm,0,1\nWorks"))
    with pytest.raises(InputError, match=r"'Farm'.*island option"):
        io.load(EDGES, nodes=nodes)
    assert_same(io.load(EDGES, nodes=nodes, island="City"), io.load(EDGES, nodes=NODES))


def test_awkward_ids_stay_text_and_survive_a_round_trip(tmp_path):
    ids = [
        "=A1",
        "+1",
        "-2",
        -2,
        "@x",
        "12",
        12,
        "007",
        "1,0",
        "'q",
        " pad ",
        'a,"b"\nc',
        "NaN",
        "é",
        "up\r=1+1",
        "up\n=1+1",
        "up\r\n=1+1",
        "a;=1\t=2|=3",
        "a\u2028=1\x0b\x85b",
        "1e5",
    ]
    random = np.random.default_rng(0)
    omega = random.normal(size=len(ids))
    rows = list(zip(ids, ids[1:], random.uniform(1, 2, len(ids)), strict=False))
    net = Network.from_edges(rows, omega - omega.mean(), base_mva=10)
    nodes = pd.DataFrame({"omega": net.omega}, index=pd.Index(ids, name="id"))
    edges = pd.DataFrame(rows, columns=["from", "to", "coupling"]).assign(coupling_initial=1.0)
    written = io.save(tmp_path / "out.csv", net, {}, nodes, edges)
    assert [path.name for path in written] == ["out_nodes.csv", "out_edges.csv"]
    with written[0].open(encoding="utf-8-sig", newline="") as stream:
        assert [row[0] for row in csv.reader(stream)][1:5] == ["'=A1", "'+1", "'-2", "-2"]
    for delimiter in ",;\t":
        with written[0].open(encoding="utf-8-sig", newline="") as stream:
            rows = list(csv.reader(stream, delimiter=delimiter))
        assert len(rows) == len(ids) + 1
        assert not any(cell.startswith("=") for row in rows for cell in row)
    assert_same(io.load(written[1], nodes=written[0]), net)
    assert "base_mva" not in nodes


def test_a_table_above_the_size_limit_is_refused(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,omega\n" + "1,0\n" * 1_000_001)
    with pytest.raises(InputError, match="the limit is 1,000,000"):
        io.load(EDGES, nodes=tmp_path / "nodes.csv")


def test_the_size_limit_holds_without_a_table_of_nodes(tmp_path, monkeypatch):
    monkeypatch.setattr("kopt_pyomo.network.size_limit.MAX_BUSES", 10)
    (tmp_path / "e.csv").write_text("from,to,x\n" + "".join(f"{n},{n + 1},1\n" for n in range(10)))
    with pytest.raises(InputError, match=r"e\.csv has 11 buses; the limit is 10"):
        io.load(tmp_path / "e.csv")
