"""Small grids with machines."""

import functools
import warnings

import numpy as np
import pandas as pd
from io_support import CASES

import kopt_pyomo as kopt

VALLEY = CASES / "valley.raw", CASES / "valley.dyr"


def quietly(case, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kopt.KoptWarning)
        return kopt.load(case, **options)


@functools.cache
def valley():
    return quietly(VALLEY[0], machines=VALLEY[1])


def invented(case, seed=0):
    """A table with a machine for each of the case's generators."""
    grid, rng = quietly(case).source.origin.grid, np.random.default_rng(seed)
    units, count = grid.generators, len(grid.generators.bus)
    size = np.maximum(np.abs(units.power), np.nan_to_num(units.high, posinf=3.0))
    return pd.DataFrame(
        {
            "bus": [grid.bus_ids[bus] for bus in units.bus],
            "id": units.ids,
            "h": rng.uniform(3, 7, count),
            "xd_prime": rng.uniform(0.2, 0.35, count),
            "mva": np.maximum(1.3 * size * grid.base_mva, 50.0),
        }
    )


def with_invented(case, seed=0):
    return quietly(case, machines=invented(case, seed), frequency=60)
