"""The RAW files that ANDES and MATPOWER ship, against other programs."""

import numpy as np
import pypowsybl
import pytest
from io_support import flows_mw, powsybl_flows_mw, shipped, tables
from raw_support import psse_sample

from kopt_pyomo import io

SAMPLES = shipped("matpower", "lib", "t")
FILES = sorted(shipped("andes", "cases").glob("*/*.raw"))
pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_flows_are_powsybls(tmp_path, path):
    # It rounds a ratio to a tap position that is near, so its copy has few positions.
    (copy := tmp_path / path.name).write_bytes(path.read_bytes().replace(b", 127, 0,", b", 2, 0,"))
    network = io.load(path, balance="slack")
    theirs = powsybl_flows_mw(pypowsybl.network.load(copy), network)
    np.testing.assert_allclose(flows_mw(network), theirs, 0, 1e-6)


@pytest.mark.parametrize("name", ["t_psse_case2", "t_psse_case3"])
def test_revisions_29_and_30_are_as_matpower_converts_them(tmp_path, name):
    path = psse_sample(tmp_path) if name == "t_psse_case3" else SAMPLES / f"{name}.raw"
    grid, case = io.load(path).source.origin.grid, tables(SAMPLES / f"{name}.m")
    bus, gen = (case[key][case[key][:, 0] < 100_000] for key in ("bus", "gen"))
    real, units = grid.damping > 0, grid.generators
    np.testing.assert_allclose(grid.voltage[real], bus[:, 7])
    # MATPOWER moves the shunts of lines to their buses, and drops magnetising admittances.
    shunt, lines = grid.shunt.copy(), grid.branches
    own = [n[0] == "b" and case["branch"][int(n[7:]) - 1, 8] == 0 for n in lines.names]
    np.add.at(shunt, lines.tail[own], lines.tail_shunt[own])
    np.add.at(shunt, lines.head[own], lines.head_shunt[own])
    np.testing.assert_allclose(shunt[real] * 100, bus[:, 4] + 1j * bus[:, 5])
    ours = [units.power, units.reactive, units.machine_base, units.high, units.low]
    np.testing.assert_allclose(100 * np.array(ours).T[: len(gen)], gen[:, [1, 2, 6, 8, 9]])
    loads, drawn = grid.loads, np.zeros(len(bus), complex)
    level = grid.voltage[loads.bus]
    change = loads.by_current * (level - 1) + loads.by_impedance * (level**2 - 1)
    np.add.at(drawn, loads.bus, loads.power + 1j * loads.reactive + change)
    np.testing.assert_allclose(100 * drawn, bus[:, 2] + 1j * bus[:, 3], 1e-6)
    # MATPOWER applies no correction tables, which three transformers of the larger case have.
    branches, rows = grid.branches, [int(n[7:]) - 1 for n in grid.branches.names if n[0] == "b"]
    same = np.isclose(1 / branches.susceptance[: len(rows)], case["branch"][rows, 3])
    assert np.count_nonzero(~same) == (3 if name == "t_psse_case3" else 0)


def test_the_converters_draw_what_psse_solved(tmp_path):
    grid = io.load(psse_sample(tmp_path)).source.origin.grid
    drawn = 100 * grid.fixed_power[grid.bus_ids.index(301)]
    # Three machines feed only the rectifiers. One of those has a series capacitor that we omit.
    assert drawn.real == pytest.approx(3 * 996.883, abs=0.01)
    assert drawn.imag == pytest.approx(3 * 299.542, rel=0.03)


def test_machine_data(tmp_path):
    grid = io.load(psse_sample(tmp_path)).source.origin.grid
    units, rows = grid.generators, slice(4, 7)
    assert units.ids[rows].tolist() == ["1", "2", "3"] and units.ids[-2] == "W3"
    source = [0.0109 + 0.23j, 0.011 + 0.24j, 0.008 + 0.25j]
    assert (units.impedance * units.machine_base)[rows] == pytest.approx(source)
    assert grid.frequency is None
    assert io.load(shipped("andes", "cases/kundur/kundur.raw")).source.origin.grid.frequency == 60
