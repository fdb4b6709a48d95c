"""Time the clearing times, and the guard against faults. Times are processor seconds.

Usage: python benchmarks/faults.py [andes | guard | CASE.raw CASE.dyr]

`andes` compares wecc's screen with bisection in ANDES. `guard` is the default, and times an AC
redispatch with and without the check. With a case's files, all its faults are screened.
"""

from __future__ import annotations

import sys
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import andes_support
from speed import peak_mb, yardstick
from timing import timed

import kopt_pyomo as kopt


def bisected(bus: int, branch: int) -> float:
    """The clearing time in ANDES to 1 ms, with its own step of 1/30 s."""
    low, high = 0.0, 1.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        kept = False
        # Its integrator often breaks down as a machine slips.
        with suppress(AssertionError):
            kept = andes_support.survives("wecc", bus, branch, middle, step=1 / 30)
        low, high = (middle, high) if kept else (low, middle)
    return low


def against_andes() -> None:
    table, seconds = timed(partial(kopt.clearing_times, andes_support.load("wecc")))
    each = seconds / len(table)
    andes_support.survives("wecc", 4, None, 0.01, step=1 / 30)  # It first generates its code.
    print("| Fault | Ours | ANDES | Times faster |\n|---|---|---|---|")
    for row in table.query("0.1 < clearing_time < 1").sample(3, random_state=0).itertuples():
        theirs, slow = timed(partial(bisected, row.bus, row.branch))
        print(
            f"| {row.bus}, {row.opened} | {row.clearing_time} | {theirs:.4f} | {slow / each:,.0f} |"
        )


def guard() -> None:
    print("| Case | MW | Unchecked | Guarded | Ratio | Binds |\n|---|---|---|---|---|---|")
    for name, mw in (("kundur", 200), ("ieee14", 20), ("npcc", 5), ("wecc", 0.5), ("wecc", 500)):
        solve = partial(kopt.optimize, andes_support.load(name), kopt.Redispatch(mw))
        plain = min(timed(solve, check_damping=False, check_faults=False)[1] for _ in range(3))
        result, seconds = timed(solve, check_damping=False)
        binds = "yes" if len(result.floors) else "no"
        print(f"| {name} | {mw} | {plain:.2f} | {seconds:.2f} | {seconds / plain:.1f} | {binds} |")


def screen(raw: str, dyr: str) -> None:
    network = kopt.load(raw, machines=dyr)
    table, seconds = timed(partial(kopt.clearing_times, network))
    each = seconds / len(table) / yardstick(network)
    print(f"{len(table):,} faults in {seconds:.1f} s and {peak_mb():,.0f} MB", end=": ")
    print(f"each in the time of {each:.1f} factorisations")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) == 3:
        screen(*sys.argv[1:])
    else:
        {"andes": against_andes, "guard": guard}[sys.argv[1] if sys.argv[1:] else "guard"]()
