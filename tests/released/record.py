"""Store a release's results: `PYTHONPATH=CHECKOUT python tests/released/record.py FOLDER`."""

import sys
from pathlib import Path

import kopt_pyomo as kopt

CASES = Path(__file__).parents[2] / "cases"


def results():
    valley = kopt.load(CASES / "valley.raw", machines=CASES / "valley.dyr")
    plain = kopt.load(CASES / "six_bus.m")
    detailed = kopt.load(CASES / "two_area.raw", machines=CASES / "two_area.dyr")
    ends = plain.node_ids[0], plain.node_ids[-1]
    offers = [(*ends, 8.0, 1, 150), (*plain.node_ids[1:3], 5.0, 1)]
    return {
        "machines": kopt.optimize(valley, kopt.Redispatch(30), flow="ac"),
        "lines": kopt.optimize(plain, kopt.NewLines(offers, budget=2)),
        "machines_lines": kopt.optimize(kopt.load("two-area"), kopt.NewLines(budget=2)),
        "damping": kopt.optimize(detailed, kopt.Voltages(0.02), flow="ac", check_damping=True),
        "couplings": kopt.optimize(plain, kopt.TotalCoupling(0.2), outages=[0]),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, result in results().items():
        result.save(folder / f"{name}.json")
        result.save(folder / f"{name}.csv")
