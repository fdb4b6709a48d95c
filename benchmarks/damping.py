"""Time the damping ratios and a floor on them, on the cases that come with ANDES.

Usage: python benchmarks/damping.py [floors | least | gradient | outages | scale | dense]

`floors` is the default, and times the guard too. `least` finds wecc's least redispatch for more
damping. `outages` and `dense` compare the sparse search with the dense solver, and `scale` runs it
on copies of wecc. Times are processor seconds.
"""

from __future__ import annotations

import resource
import sys
import tempfile
import warnings
from functools import partial
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from tiled_cases import tiled
from timing import timed

import kopt_pyomo as kopt
from kopt_pyomo import sizes
from kopt_pyomo.detailed.pencil import LOADS, Pencil
from kopt_pyomo.detailed.plants import Plants
from kopt_pyomo.measures.damping.modes import BAND, Modes
from kopt_pyomo.measures.damping.sensitivity import Sensitivity
from kopt_pyomo.network.power_flow import Circuit

#: Each case's DYR file, and the floor to keep in a redispatch of 500 MW.
CASES = {
    "kundur": ("kundur_full", 0.05),
    "ieee14": ("ieee14", 0.21),
    "npcc": ("npcc_full", 0.0167),
    "wecc": ("wecc_full", 0.0134),
}


def gain(result: kopt.Result) -> str:
    if not (result.frequency_hz and result.frequency_hz_initial):
        return result.status
    ratio = "no ratio" if result.damping_ratio is None else f"{result.damping_ratio:.2%}"
    return f"{result.frequency_hz / result.frequency_hz_initial - 1:+.1%} Hz, {ratio}"


def load(name: str, copies: int = 1, **options: Any) -> kopt.Network:
    folder = Path(str(distribution("andes").locate_file(f"andes/cases/{name}")))
    raw, dyr = folder / f"{name}.raw", folder / f"{CASES[name][0]}.dyr"
    with tempfile.TemporaryDirectory() as scratch:
        if copies > 1:
            raw, dyr = tiled(scratch, (raw, dyr), copies, hub=80)
        return kopt.load(raw, machines=dyr, **options)


def pencil_of(grid: kopt.Network) -> Pencil:
    return Pencil(Plants(grid), Circuit(grid).solve(grid.omega), LOADS)


def agree(sparse: Modes, every: Modes, below: float) -> bool:
    count = max(1, (every.ratios < below).sum())
    pairs = (sparse.eigenvalues, every.eigenvalues[:count]), (sparse.growing, every.growing)
    return not sparse.doubt and all(a.shape == b.shape and np.allclose(a, b) for a, b in pairs)


def gradient() -> None:
    modes = Modes(pencil_of(load("wecc")), BAND)
    limits = np.flatnonzero(Sensitivity(modes, 0).margin_scales > 1e-6)
    seconds = timed(lambda: Sensitivity(modes, 12).gradients(limits))[1]
    print(f"wecc: the gradients of 12 ratios and {len(limits)} margins in {seconds:.3f} s.")


def outages() -> None:
    grid = load("wecc")
    intact, times, same = Modes(pencil_of(grid), BAND, 0), [], 0

    def screened(lost: kopt.Network) -> Modes:
        state = Circuit(lost).solve(lost.omega, intact.pencil.state)
        return Modes(Pencil(intact.pencil.plants, state, LOADS), BAND, 0, near=intact)

    for branch in np.flatnonzero(grid.is_line):
        try:
            lost = grid.with_values(coupling=grid.coupling * (np.arange(grid.n_edges) != branch))
            sparse, quick = timed(screened, lost)
            every, slow = timed(lambda lost: Modes(pencil_of(lost), BAND), lost)
        except kopt.KoptError:
            continue
        times.append((quick, slow))
        same += agree(sparse, every, 0)
    quick, slow = np.mean(times, axis=0)
    print(
        f"wecc: {quick:.3f} s for each outage, and {slow:.3f} s with the dense solver, which is "
        f"{slow / quick:.1f} times as long. They agree on {same} of {len(times)}."
    )


def scale() -> None:
    small, large = (pencil_of(load("wecc", copies)) for copies in (6, 61))
    for below in (0, 0.02):
        times = []
        for pencil in (small, large):
            modes, seconds = timed(Modes, pencil, BAND, below)
            times.append(seconds)
            print(f"{len(pencil.states):,} states: {len(modes.ratios)} modes in {seconds:.2f} s.")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"Below {below:.0%}: {times[1] / times[0]:.0f} times as long, in {peak:.0f} MB.")


def dense() -> None:
    pencil = pencil_of(load("wecc", 12))
    sizes.DENSE_BAND_STATES = len(pencil.states)
    every, slow = timed(Modes, pencil, BAND)
    for below in (0, 0.05, 0.1):
        sparse, quick = timed(Modes, pencil, BAND, below)
        print(
            f"{len(pencil.states):,} states, below {below:.0%}: {len(sparse.ratios)} modes in "
            f"{quick:.1f} s. The dense solver takes {slow:.0f} s, or {slow / quick:.0f} times as "
            f"long, and {'agrees' if agree(sparse, every, below) else 'DISAGREES'}."
        )


def least() -> None:
    """The first outage has no power flow with reactive limits, so these runs leave them out."""
    grid = load("wecc", reactive_limits=False)
    one = min(timed(lambda: Modes(pencil_of(grid), BAND))[1] for _ in range(3))
    for outages, more in (([], 0.005), ([12, 155, 248], 0.007)):
        ratios = kopt.screen_outages(grid, outages, measure="damping")["damping_ratio"]
        start = min([kopt.damping_ratios(grid)["damping_ratio"].min(), *ratios])
        sets = [kopt.Redispatch(), kopt.MinDamping(start + more, outages=outages)]
        work = partial(kopt.optimize, objective="least-change", flow="cutset")
        result, seconds = timed(work, grid, sets)
        print(
            f"wecc with {len(outages)} outages, from {start:.3%} to {start + more:.3%}: "
            f"{result.status}, {result.moved_mw or np.nan:.0f} MW in {seconds:.1f} s, which is the "
            f"time of {seconds / one:.0f} dense evaluations."
        )


def floors() -> None:
    for name, (_, floor) in CASES.items():
        grid, moves = load(name), kopt.Redispatch(500)
        print(f"{name}: {kopt.damping_ratios(grid)['damping_ratio'].min():.4%}")
        solve = partial(kopt.optimize, grid, check_faults=False)
        runs = {
            "unchecked": partial(solve, moves, check_damping=False),
            "guarded": partial(solve, moves),
            f"floor of {floor:.2%}": partial(solve, [moves, kopt.MinDamping(floor)]),
        }
        for label, run in runs.items():
            result, seconds = timed(run)
            print(f"  {label}: {gain(result)} in {seconds:.1f} s.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", kopt.KoptWarning)
    parts = {part.__name__: part for part in (floors, least, gradient, outages, scale, dense)}
    for chosen in sys.argv[1:] or ["floors"]:
        parts[chosen]()
