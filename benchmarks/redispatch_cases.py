"""Solve `Redispatch()` on each typical PGLib-OPF case, and set its verdict beside a plain LP's.

Usage: python benchmarks/redispatch_cases.py [--max-buses N] [NAME ...]
Fails if the LP finds a point within the limits, and we find no optimum.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter

import numpy as np
import scipy.sparse as sp
from all_cases import case_files
from scipy.optimize import linprog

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
        ).success
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-buses", type=int, default=11_000)
    parser.add_argument("names", nargs="*", help="only the cases whose names hold one of these")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", kopt.KoptWarning)
    endings: Counter[str] = Counter()
    for path in case_files():
        if "pglib" not in path.name or not any(n in path.name for n in arguments.names or [""]):
            continue
        if (network := kopt.load(path)).n_nodes > arguments.max_buses:
            continue
        result = kopt.optimize(network, kopt.Redispatch(), time_limit=120)
        ending = result.certificate or ("MISSED" if lp_is_feasible(network) else "no point")
        endings[ending] += 1
        cause = "" if result.status == "optimal" else f"{result.status}: {result.message}"
        print(
            f"{path.stem:<32} {ending:<8} {result.moved_mw:9,.0f} MW {result.iterations:>4} it "
            f"{result.seconds:6.1f} s {cause}",
            flush=True,
        )
    print(dict(endings))
    return int("MISSED" in endings)


if __name__ == "__main__":
    sys.exit(main())
