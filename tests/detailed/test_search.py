"""The sparse search for modes, against the dense eigensolver."""

import json

import detailed_support as judge
import numpy as np
import pytest
import scipy.linalg
from detailed_support import edited, load
from tiled_cases import tiled

import kopt_pyomo as kopt
from kopt_pyomo import sizes
from kopt_pyomo.cli import main
from kopt_pyomo.detailed.pencil import LOADS, Pencil
from kopt_pyomo.detailed.plants import Plants
from kopt_pyomo.measures.damping import eigenpairs, search
from kopt_pyomo.measures.damping.modes import BAND, Modes
from kopt_pyomo.network.power_flow import Circuit
from kopt_pyomo.numerics.clock import Clock, Stop

CASE = [str(judge.TWO_AREA[0]), "--machines", str(judge.TWO_AREA[1])]
STABILISER = "4 'IEEEST' 1 1 0 0 0 0 0 0 0 0.5 0.02 0.5 0.02 10 10 {} 0.1 -0.1 999 -999 /"
NO_EXCITERS = [(judge.EXCITER.replace("2 ", f"{bus} ", 1), "") for bus in "1234"]


@pytest.fixture(autouse=True)
def always_sparse(monkeypatch):
    """Only `below=None` is then left to the dense solver."""
    monkeypatch.setattr(sizes, "DENSE_STATES", 0)


def pencil_of(network, loads=LOADS):
    return Pencil(Plants(network), Circuit(network).solve(network.omega), loads)


def check_search(pencil, *ratios, band=BAND, near=None):
    dense = Modes(pencil, band)
    for below in ratios:
        found, count = Modes(pencil, band, below, near=near), max(1, (dense.ratios < below).sum())
        assert not found.doubt
        assert found.eigenvalues == pytest.approx(dense.eigenvalues[:count], rel=1e-7)
        assert found.growing == pytest.approx(dense.growing, rel=1e-7)
    return dense


def repeats(values):
    return (np.abs(values[:, None] - values) < 1e-8).sum(axis=1).max()


@pytest.mark.parametrize("spread", [0, 1e-5, 1e-3, 0.2])
def test_clusters_of_equal_and_nearly_equal_areas(spread, tmp_path):
    network = load(tiled(tmp_path, judge.TWO_AREA, 4, hub=8, spread=spread))
    dense = check_search(pencil_of(network), 0, 0.06, 0.1)
    assert len(dense.ratios) == 15
    assert repeats(dense.eigenvalues) == (1 if spread else 2)


def test_a_mode_that_is_repeated_many_times(tmp_path):
    whole = " 2,'1', 700.0, 0.0, 450.0, -300.0, 1.01, 0, 900.0,"
    rest = " 0.0025, 0.25, 0.0, 0.0, 1.0, 1, 100.0, 900.0, 20.0, 1, 1.0\n"
    units = [f" 2,'{name}', 70, 0.0, 45.0, -30.0, 1.01, 0, 90.0," for name in "1ABCDEFGHI"]
    records = "".join(judge.MACHINE.replace("' 1 ", f"' '{name}' ") + "\n" for name in "ABCDEFGHI")
    network = load(edited(tmp_path, raw=[(whole, rest.join(units))], more=records))
    assert repeats(check_search(pencil_of(network), 0.5).eigenvalues) == 8


@pytest.mark.parametrize(
    ("changes", "loads", "hertz"),
    [
        ({"more": STABILISER.format(-60)}, LOADS, BAND),
        ({"more": STABILISER.format(3000)}, LOADS, (BAND[1], np.inf)),
        ({"dyr": NO_EXCITERS}, (0.5, 0.5), (0, 0)),
    ],
    ids=["in the band", "above it", "real"],
)
def test_modes_that_grow(changes, loads, hertz, tmp_path):
    network = load(tiled(tmp_path, edited(tmp_path, **changes), 4, hub=8, spread=0))
    found = check_search(pencil_of(network, loads), 0, 0.08).growing.imag / (2 * np.pi)
    assert ((hertz[0] <= found) & (found <= hertz[1])).any()


def test_a_repeated_real_mode_that_grows_counts_each_time(tmp_path):
    """Each copy has its own, in an exciter whose KE is negative and whose regulator is too weak."""
    exciter = "2 'IEEET1' 1 0 0.01 0.05 99 -99 -0.5 0.4 0 1 0 0 0 0 0 /"
    case = edited(tmp_path, dyr=[(judge.EXCITER, "")], more=exciter)
    growing = check_search(pencil_of(load(tiled(tmp_path, case, 4, 8, spread=0))), 0).growing
    assert growing.imag.tolist() == [0] * 4
    assert repeats(growing) == 2


@pytest.mark.parametrize("band", [(0, 0.3), (0.8, 2), (3, 4)])
def test_other_bands_and_all_of_a_band(band, tmp_path):
    """The lowest band also holds modes of the controls, which do not count."""
    dense = check_search(pencil_of(load(tiled(tmp_path, judge.TWO_AREA, 2, 8))), 0, 1, band=band)
    assert (len(dense.ratios) > 0) == (band != (3, 4))


@pytest.mark.parametrize(
    ("case", "count"),
    [("two_area", 3), *(pytest.param(c, 8, marks=pytest.mark.slow) for c in ("npcc", "wecc"))],
)
def test_outages_with_the_intact_grid_as_a_hint(case, count):
    if case != "two_area":
        pytest.importorskip("andes")
    network, checked = load(case), 0
    intact = Modes(pencil_of(network), BAND, 0)
    for branch in np.random.default_rng(0).permutation(np.flatnonzero(network.is_line)):
        try:
            lost = network.with_values(
                coupling=network.coupling * (np.arange(network.n_edges) != branch)
            )
            state = Circuit(lost).solve(lost.omega)
        except kopt.KoptError:
            continue
        check_search(Pencil(intact.pencil.plants, state, LOADS), 0, 0.05, near=intact)
        if (checked := checked + 1) == count:
            break
    assert checked == count


def test_a_hint_from_another_grid_changes_nothing(tmp_path):
    other = Modes(pencil_of(load(tiled(tmp_path, judge.TWO_AREA, 3, 8))), (3, 4), 1)
    assert len(check_search(pencil_of(load("two_area")), 0, 0.1, near=other).ratios) == 3


def test_the_vectors_are_those_of_the_whole_pencil():
    pencil = pencil_of(load("two_area"))
    found, dense = Modes(pencil, BAND, 0.1), Modes(pencil, BAND)
    a, e, values = pencil.a.toarray(), pencil.e.toarray(), found.eigenvalues
    assert np.abs(values[:, None] - scipy.linalg.eigvals(a, e)).min(axis=1).max() < 1e-8
    assert a @ found.right == pytest.approx(e @ found.right * values, abs=1e-8)
    assert a.T @ found.left == pytest.approx(e.T @ found.left * values, abs=1e-7)
    assert found.left.T @ e @ found.right == pytest.approx(np.eye(3), abs=1e-8)
    assert found.shares == pytest.approx(dense.shares, abs=1e-8)
    assert found.speeds / found.speeds[0] == pytest.approx(dense.speeds / dense.speeds[0])


@pytest.mark.parametrize(
    ("module", "limit", "value"), [(search, "_MOST_SHIFTS", 0), (eigenpairs, "_MOST_STEPS", 0)]
)
def test_a_search_that_is_cut_short_says_so(module, limit, value, monkeypatch, tmp_path):
    monkeypatch.setattr(module, limit, value)
    network = load(tiled(tmp_path, judge.TWO_AREA, 12, hub=8))
    with pytest.warns(kopt.KoptWarning, match="may have missed some"):
        kopt.damping_ratios(network, below=0.9)


def test_the_search_keeps_a_time_limit():
    pencil = pencil_of(load("two_area"))
    with Clock(0.0).enforced(), pytest.raises(Stop, match="finding the modes"):
        Modes(pencil, BAND, 0.1)


def test_below_cuts_the_table(capsys):
    network = load("two_area")
    whole = kopt.damping_ratios(network)
    for below, count in ((0.03, 0), (0.09, 2), (1, 3)):
        table = kopt.damping_ratios(network, below=below)
        assert judge.eigenvalues(table) == pytest.approx(judge.eigenvalues(whole)[:count])
    assert main(["damping", *CASE, "--below", "0.03"]) == 0
    assert "5.39%\n\nNo mode is below 3.00%." in capsys.readouterr().out
    assert main(["damping", *CASE, "--below", "0.09", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["rows"]) == 2


@pytest.mark.parametrize("below", [5, -0.1, "0.1", float("nan")])
def test_a_bad_ratio_is_refused(below):
    with pytest.raises(kopt.InputError, match="below, a damping ratio"):
        kopt.damping_ratios(load("two_area"), below=below)


def test_a_large_grid_lists_its_weak_modes_and_says_so(monkeypatch, tmp_path):
    network = load(edited(tmp_path, more=STABILISER.format(10)))
    ratios = kopt.damping_ratios(network)["damping_ratio"]
    monkeypatch.setattr(sizes, "LISTED_BAND_STATES", 10)
    with pytest.warns(kopt.KoptWarning, match="only those below 10%"):
        listed = kopt.damping_ratios(network)["damping_ratio"]
    assert 0 < len(listed) < len(ratios)
    assert listed.tolist() == pytest.approx(ratios[ratios < 0.1].tolist())
