import re

import numpy as np
import powerio
import pytest
from io_support import CASES, assert_same, edited

from kopt_pyomo import InputError, KoptWarning, io

SAMPLE = CASES / "five_bus.raw"


def test_the_sample_by_arithmetic():
    net = io.load(SAMPLE)
    assert net.node_ids == (1, 2, 3, 4, 5, "trafo3w 1 star")
    assert net.omega * 100 == pytest.approx([160, 100, -80, -150, -30, 0])
    assert net.damping.tolist() == [1, 1, 1, 1, 1, 0]
    expected = [0.05, 0.1, 0.08, 0.125 * 1.025, 0.06 * 1.05, 0.04, 0.12]
    assert 1 / net.coupling == pytest.approx(expected)
    assert np.degrees(net.shift) == pytest.approx([0, 0, 0, 2, 0, 0, 0])
    assert net.limits.rating * 100 == pytest.approx([300, 250, 250, 150, 200, 160, 60])


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_sections_need_no_comments(tmp_path, encoding):
    path = edited(tmp_path, "five_bus.raw", ("CITY", "KÖLN"), ("2, 3,'1'", "2, -3,'1'"))
    text = re.sub(r"(?m)^0 /.*", "0\n", path.read_text(encoding="utf-8"))
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_same(io.load(path), io.load(SAMPLE))


@pytest.mark.parametrize("revision", ["psse34", "psse35"])
def test_later_revisions_and_their_switches(tmp_path, revision):
    text, path = powerio.emit(powerio.parse(SAMPLE), revision).text, tmp_path / "case.raw"
    path.write_text(text)
    assert_same(io.load(path), io.load(SAMPLE))
    end = "0 / END OF SYSTEM SWITCHING"
    path.write_text(text.replace(end, f"1, 2, 'S', 1e-4, {'0, ' * 12}1, 1, 1, 2, 'B'\n{end}"))
    assert dict(io.load(path).merged) == {2: 1}


def test_winding_bases_and_a_winding_out_of_service(tmp_path):
    changes = (
        ("3, 4, 5,'1', 1, 1", "3, 4, 5,'1', 1, 2"),
        ("0.10, 100.0, 0.0, 0.16, 100.0", "0.20, 200.0, 0.0, 0.08, 50.0"),
    )
    assert_same(io.load(edited(tmp_path, "five_bus.raw", *changes)), io.load(SAMPLE))
    net = io.load(edited(tmp_path, "five_bus.raw", ("'THREE', 1", "'THREE', 2")))
    assert net.edge_names[-2:] == ("trafo3w 1 winding 1", "trafo3w 1 winding 3")


def test_vsc_links_inject_and_unread_sections_warn(tmp_path):
    link = "'V',1,0.5\n1,1,1,400,1\n2,2,1,30,1\n0 / END OF VSC"
    machine = "3,'1',1,1,1,1,1,1,1,1,10,400,1,5\n0 / END OF IND"
    path = edited(tmp_path, "five_bus.raw", ("0 / END OF VSC", link), ("0 / END OF IND", machine))
    with pytest.warns(KoptWarning, match="INDUCTION MACHINE"):
        assert io.load(path).omega[:2] * 100 == pytest.approx([130, 130])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2,'EAST'", "1,'EAST'", "line 5: bus 1 appears twice"),
        ("2, 3,'1'", "2, 9,'1'", "line 24: unknown bus 9"),
        ("0.0, 0.125", "0.0, NaN", "line 27: 'NaN' is not a finite number"),
        ("100.00, 33", "100.00, 30", "line 1: the RAW revision is '30'"),
    ],
)
def test_bad_data_names_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        io.load(edited(tmp_path, "five_bus.raw", (old, new)))


def test_a_cut_anywhere_in_the_data_is_refused(tmp_path):
    data = SAMPLE.read_bytes()
    for size in range(1, data.index(b"0 / END OF SWITCHED"), 11):
        (tmp_path / "cut.raw").write_bytes(data[:size])
        with pytest.raises(InputError, match=r"cut\.raw, line \d+"):
            io.load(tmp_path / "cut.raw")
