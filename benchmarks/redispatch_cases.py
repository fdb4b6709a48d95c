"""Solve `Redispatch()` on PGLib-OPF's typical and congested cases, by default and by other methods.

Usage: python benchmarks/redispatch_cases.py [--max-buses N] [--ipopt] [NAME ...]
Each time is followed by its ratio to that of "primal-dual". Fails if the default finds no optimum
where a plain LP finds a point within the limits, or if another method finds a better one.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import replace
from itertools import chain

import numpy as np
import scipy.sparse as sp
from all_cases import pglib_files
from scipy.optimize import linprog
from timing import timed

import kopt_pyomo as kopt


def lp_is_feasible(network: kopt.Network, max_loading: float = 0.99) -> bool:
    """In the potentials and the generators' outputs."""
    limits, size, rows = network.limits, network.n_nodes, np.arange(network.n_edges)
    assert limits is not None
    ends = np.append(rows, rows), np.append(network.tail, network.head)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], len(rows)), ends))
    outflow = incidence.T @ sp.diags_array(network.coupling)
    widest = np.minimum(max_loading, limits.rating / np.abs(network.coupling))
    across = sp.hstack([incidence, sp.csr_array(incidence.shape)])
    outputs = zip(limits.generation_min, limits.generation_max, strict=True)
    return bool(
        linprog(
            np.zeros(2 * size),
            A_ub=sp.vstack([across, -across]),
            b_ub=np.append(widest + network.shift, widest - network.shift),
            A_eq=sp.hstack([outflow @ incidence, -sp.eye_array(size)]),
            b_eq=outflow @ network.shift + network.omega - limits.generation,
            bounds=[(0, 0), *[(None, None)] * (size - 1), *outputs],
            method="highs-ipm",
        ).success
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-buses", type=int, default=11_000)
    parser.add_argument("--ipopt", action="store_true", help="time that method too")
    parser.add_argument("names", nargs="*", help="only the cases whose names hold one of these")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", kopt.KoptWarning)
    endings: Counter[str] = Counter()
    methods = ["primal-dual", "auto", *["ipopt"] * arguments.ipopt]
    ratios: dict[str, list[float]] = {method: [] for method in methods}
    kopt.optimize(kopt.load("rts96"), kopt.Redispatch())
    kinds = (pglib_files(arguments.max_buses, congested=each) for each in (False, True))
    for path in chain(*kinds):
        if not any(name in path.name for name in arguments.names or [""]):
            continue
        network = kopt.load(path)
        runs = {
            method: timed(kopt.optimize, replace(network), kopt.Redispatch(), method=method)
            for method in methods
        }
        result, unit = runs["auto"][0], runs["primal-dual"][1]
        ending = result.certificate or ("MISSED" if lp_is_feasible(network) else "no point")
        best = max((each.lambda2 or 0.0 for each, _ in runs.values() if each.feasible), default=0.0)
        endings["MISSED" if best > (1 + 1e-5) * (result.lambda2 or 0.0) else ending] += 1
        for method, (_, seconds) in runs.items():
            ratios[method] += [seconds / unit] * (network.n_nodes > 1000 and result.feasible)
        times = (f"{name} {s:6.2f} s ({s / unit:4.1f})" for name, (_, s) in runs.items())
        print(f"{path.stem[10:]:<24} {ending:<8} {result.method:<11}", *times, flush=True)
    print(dict(endings))
    for method in methods[1:] if ratios["auto"] else ():
        middle, most = np.median(ratios[method]), max(ratios[method])
        print(f"{method}, above 1,000 buses: a median ratio of {middle:.1f}, at most {most:.1f}")
    return int("MISSED" in endings)


if __name__ == "__main__":
    sys.exit(main())
