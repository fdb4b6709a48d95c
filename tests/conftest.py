import gc
import os
import sys

# The tests run two at a time, and BLAS threads would only fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

import kopt_pyomo as kopt

# Imports make a large heap, and walking it again and again took a tenth of the time.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()
    net = getattr(sys.modules.get("pandapower"), "pandapowerNet", None)
    if hasattr(net, "create_dataframes"):
        net.create_dataframes = staticmethod(_made_once(net.create_dataframes))


def _made_once(create):
    """pandapower makes the empty tables of every net anew, and copies are 20 times as fast."""
    tables = {}

    def table(columns):
        if (key := repr(columns)) not in tables:
            tables[key] = create({"table": columns})["table"].copy()
        return tables[key].copy()

    return lambda parts: {
        name: table(part) if isinstance(part, dict) else part for name, part in parts.items()
    }


@pytest.fixture(scope="session")
def rts96():
    return kopt.load("rts96")


@pytest.fixture(scope="session")
def stressed(rts96):
    return rts96.stressed(0.9)
