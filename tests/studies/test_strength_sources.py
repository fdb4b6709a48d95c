"""What counts as an inverter or as a source, in `strength` and in a `StrengthBlock`."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from machine_support import quietly
from raw_support import LINES, raw_case
from strength_support import Case

import kopt_pyomo as kopt

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
BRANCHES = [(a - 1, b - 1, x) for a, b, _, x in LINES]
MACHINES = [(0, 350, 0.3), (1, 250, 0.27)]
TWO = "1 'GENCLS' 1 4 0 /\n2 'GENCLS' 1 5 0 /\n"
LINK = "'V',1,0\n1,1,2,400,1\n4,2,2,60,1,0,0,0,90"


def grid(folder, changes=None, dyr=TWO, link=None):
    path = raw_case(folder, changes)[0]
    if link:
        lines = path.read_text().splitlines()
        path.write_text("\n".join([*lines[:-11], link, *lines[-11:]]))
    (folder / "made.dyr").write_text(dyr)
    return quietly(path, machines=folder / "made.dyr", balance="slack")


def reloaded(network, folder):
    kopt.io.save(folder / "net.json", network, kopt.io.to_document(network), None, None)
    return kopt.load(folder / "net.json")


@pytest.mark.parametrize("seed", range(4))
def test_step_ups_converters_and_formers_against_dense_algebra(tmp_path, seed):
    x, tap, zx = np.random.default_rng(seed).uniform([0.05, 0.95, 0.1], [0.2, 1.05, 0.3])
    units = {
        (3, "1"): {"XT": x, "GTAP": tap},
        (3, "2"): {"PG": 20},
        (4, "G"): {"PG": 30, "ZX": zx, "XT": 0.1, "MBASE": 80},
        (5, "I"): {"PG": 15},
    }
    dyr = f"{TWO}4 'REGFMA1' G 1 0.02 /\n5 'WT1G1' I 0.8 /\n"
    network = grid(tmp_path, units, dyr, LINK)
    lines, sources = [*BRANCHES, (2, 5, x * tap**2 / 1.5)], [*MACHINES, (3, 80, zx + 0.1)]
    case = Case(6, lines, sources, [(5, 0.95), (2, 0.2), (3, 0.6)])
    for each in (network, reloaded(network, tmp_path)):
        report = kopt.strength(each, outages="all")
        assert report.gscr_intact == pytest.approx(case.gscr(), rel=1e-6)
        assert report.gscr == pytest.approx(min(case.after_each_loss()[len(lines) :]), rel=1e-6)
        assert report.mode.index.tolist() == [1, 2, 3, 4, 5] and len(report.branches) == 4
    assert kopt.strength(network.scaled(0.5)).gscr == pytest.approx(2 * case.gscr(), rel=1e-6)
    lost = kopt.strength(network, outages=[(4, "G")])
    assert lost.gscr == pytest.approx(case.gscr(on=[1, 1, 0]), rel=1e-6)
    assert "'G' at bus 4" in str(lost) and "'G' at bus 4" in kopt.plots.network(lost).get_title()


@pytest.mark.parametrize("solver", ["kopt.cuts", "kopt"])
def test_a_host_curtails_a_converter_and_an_inverter_behind_its_step_up(tmp_path, solver):
    network = grid(tmp_path, {(3, "1"): {"XT": 0.15}}, link=LINK)
    case = Case(6, [*BRANCHES, (2, 5, 0.1)], MACHINES, [(5, 0.95), (3, 0.6)])
    for name, row in (((3, "1"), 0), ("dc V 2", 1)):
        m = pyo.ConcreteModel()
        m.power = pyo.Var(bounds=(0, 9))
        m.most = pyo.Objective(expr=m.power, sense=pyo.maximize)
        m.strong = kopt.StrengthBlock(network=network, floor=2, generation={name: m.power})
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
        power = np.where(np.arange(2) == row, m.power.value, [0.95, 0.6])
        assert case.gscr(power=power) == pytest.approx(2, rel=1e-5)


def test_converters_are_no_generators_that_a_redispatch_could_move(tmp_path):
    linked, plain = grid(tmp_path, link=LINK), grid(tmp_path)
    assert linked.generators[["bus", "id"]].equals(plain.generators[["bus", "id"]])
    np.testing.assert_array_equal(linked.limits.generation_max[3], 0)


@pytest.mark.parametrize("h", [4, 0])
def test_one_machine_gives_a_strength_but_no_swing(tmp_path, h):
    network = grid(tmp_path, dyr=f"1 'GENCLS' 1 {h} 0 /\n")
    expected = Case(5, BRANCHES, MACHINES[:1], [(1, 1.6), (2, 0.95)]).gscr()
    for each in (network, reloaded(network, tmp_path)):
        assert kopt.strength(each).gscr == pytest.approx(expected)
    m = pyo.ConcreteModel()
    m.strong = kopt.StrengthBlock(network=network, floor=0.1)
    assert kopt.check(m)["gscr"].iloc[0] == pytest.approx(expected)
    optimize = partial(kopt.optimize, constraints=kopt.Redispatch())
    for study in (kopt.analyze, kopt.simulate, kopt.screen_outages, kopt.damping_ratios, optimize):
        with pytest.raises(kopt.InputError, match="at least two machines"):
            study(network)
