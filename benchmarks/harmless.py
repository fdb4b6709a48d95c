"""What the default of doing no harm costs, on PGLib's cases that have a steady state.

Usage: python benchmarks/harmless.py [--max-buses N] [--only lines|coupling] [--congested]
Each problem is solved by default and with respect_limits=False. Fails if a default answer is
infeasible, is worse than the start, or overloads a branch by a DC power flow of this script's own.
"""

from __future__ import annotations

import argparse
import sys
import warnings

import numpy as np
import scipy.sparse as sp
from all_cases import pglib_files
from scipy.sparse.linalg import spsolve
from timing import timed

import kopt_pyomo as kopt

PROBLEMS = {"lines": kopt.NewLines(budget=3), "coupling": kopt.TotalCoupling(0.2)}
TIME_LIMIT = 60.0


def shares_of_ratings(network: kopt.Network) -> np.ndarray:
    ends = sp.eye_array(network.n_nodes, format="csr")
    incidence = (ends[network.tail] - ends[network.head])[:, 1:]
    outflow = incidence.T * network.coupling
    angles = spsolve((outflow @ incidence).tocsc(), network.omega[1:] + outflow @ network.shift)
    assert network.limits is not None
    return np.abs(network.coupling * (incidence @ angles - network.shift)) / network.limits.rating


def does_harm(result: kopt.Result) -> bool:
    after = shares_of_ratings(result.network)
    before = shares_of_ratings(result.problem.network)
    before = np.pad(before, (0, len(after) - len(before)))
    overloads = after > np.where(before > 1, before + 0.01, 1) + 1e-5
    return bool(overloads.any() or (result.lambda2 or 0) < (result.lambda2_initial or 0))


def solved(network: kopt.Network, name: str, respect: bool | None) -> tuple[kopt.Result, float]:
    limit = TIME_LIMIT if name == "coupling" else None
    return timed(kopt.optimize, network, PROBLEMS[name], respect_limits=respect, time_limit=limit)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-buses", type=int, default=3000)
    parser.add_argument("--only", choices=PROBLEMS)
    parser.add_argument("--congested", action="store_true", help="take the cases of PGLib's api")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", kopt.KoptWarning)
    ratios: dict[str, list[float]] = {
        name: [] for name in PROBLEMS if arguments.only in (None, name)
    }
    wrong = 0
    solved(kopt.load("rts96"), "coupling", None)
    for path in pglib_files(arguments.max_buses, congested=arguments.congested):
        if kopt.analyze(network := kopt.load(path)).lambda2 is None:
            continue
        for name in ratios:
            runs = [solved(network, name, respect) for respect in (False, None)]
            (_, free), (result, kept) = runs
            ratios[name].append(kept / free)
            wrong += (bad := result.status == "infeasible" or does_harm(result))
            each = (
                f"{r.certificate or r.status:<10} {r.lambda2!s:<9.9} {s:6.2f} s" for r, s in runs
            )
            print(f"{path.stem[10:]:<18} {name:<9}", *each, "WRONG" * bad, sep=" | ", flush=True)
    for name, found in ratios.items():
        print(f"{name}: the median time is {np.median(found):.2f} times that without the limits")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
