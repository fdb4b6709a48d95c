"""RAW revision 23, and end marks in quotes."""

import re

import pytest
from io_support import assert_same
from machine_support import VALLEY, quietly, valley

import kopt_pyomo as kopt

GENERATORS = """1,'1', 80, 0, 99, -99, 1.02, 0, 120, 0, 0.25
2,'1', 60, 0, 99, -99, 1.01, 0, 90, 0, 0.3
0
"""
OLD = f"""0 100.0
A title

1, 3, 0, 0, 0, 0, 1, 1.0, 0.0, 'WEST', 220, 1
2, 2, 10, 2, 0, 0, 1, 1.0, 0.0, 'EAST', 220, 1
3, 1, 130, 30, 1, 12, 1, 1.0, 0.0, 'TOWN', 110, 1
0
{GENERATORS}1, -2, '1', 0.01, 0.1, 0.04, 150, 0, 0, 0, 0, 0, 0.01, 0, 0.02, 1
1, 3, '1', 0.002, 0.08, 0, 200, 0, 0, 0.975, 3.0, 0, 0, 0, 0, 1
2, 3, '1', 0.003, 0.09, 0, 180, 0, 0, 1.025, 0, 0, 0, 0, 0, 1
2, 3, '2', 0.003, 0.09, 0, 180, 0, 0, 1.025, 0, 0, 0, 0, 0, 0
0
2, 3, '1', 3, 1.1, 0.9, 1.05, 0.95, 0.00625, 1
0
0
0
3, 1, 1.05, 0.95, 0, 15.0, 2, 15.0
0
1, 0.9, 0.8, 1.1, 1.2
0
"""
NEW = f"""0, 100.0, 33
A title

1, 'WEST', 220, 3
2, 'EAST', 220, 2
3, 'TOWN', 110, 1
0
2, '1', 1, 1, 1, 10, 2
3, '1', 1, 1, 1, 130, 30
0
3, '1', 1, 1, 27
0
{GENERATORS}1, 2, '1', 0.01, 0.1, 0.04, 150, 0, 0, 0, 0.01, 0, 0.02, 1
0
1, 3, 0, '1'
0.002, 0.08
0.975, 0, 3.0, 200
1.0
2, 3, 0, '1'
0.00315, 0.0945
1.025, 0, 0, 180
1.0
Q
"""


@pytest.mark.parametrize("header", ["0 100.0", "0, 100.0, 23"])
def test_revision_23_gives_the_network_of_revision_33(tmp_path, header):
    (tmp_path / "m.dyr").write_text("1 'GENCLS' 1 4 0 /\n2 'GENCLS' 1 3 0 /\n")
    reports = []
    for text in (OLD.replace("0 100.0", header), NEW):
        (tmp_path / "case.raw").write_text(text)
        network = quietly(tmp_path / "case.raw", machines=tmp_path / "m.dyr", frequency=50)
        reports.append(kopt.analyze(network, flow="ac"))
    old, new = reports
    assert old.lambda2 == pytest.approx(new.lambda2, rel=1e-9)
    assert old.network.coupling == pytest.approx(new.network.coupling, rel=1e-9)
    assert old.network.limits.rating == pytest.approx(new.network.limits.rating)


def test_a_fault_in_revision_23_gets_its_line(tmp_path):
    (tmp_path / "case.raw").write_text(OLD.replace("130, 30", "13O, 30"))
    with pytest.raises(kopt.InputError, match="line 6: '13O' is not a finite number"):
        kopt.load(tmp_path / "case.raw")


@pytest.mark.parametrize("mark", ["'0'", '"0"', "' 0 '"])
def test_an_end_mark_may_stand_in_quotes(tmp_path, mark):
    text, count = re.subn(r"(?m)^0(?= */|$)", mark, VALLEY[0].read_text())
    (tmp_path / "valley.raw").write_text(text)
    assert count > 5
    assert_same(quietly(tmp_path / "valley.raw", machines=VALLEY[1]), valley())


def test_a_transformer_of_revision_23_keeps_its_charging_and_shunts(tmp_path):
    old, new = "0, 200, 0, 0, 0.975, 3.0, 0, 0, 0, 0,", "0.3, 200, 0, 0, 0.975, 3.0, 1, 2, 3, 4,"
    (tmp_path / "case.raw").write_text(OLD.replace(old, new))
    found = kopt.load(tmp_path / "case.raw").source.origin.grid.branches
    assert (found.charging[1], found.tail_shunt[1], found.head_shunt[1]) == (0.3, 1 + 2j, 3 + 4j)
