import os

# The tests run two at a time, and BLAS threads would only fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

import kopt_pyomo as kopt


@pytest.fixture(scope="session")
def rts96():
    return kopt.load("rts96")


@pytest.fixture(scope="session")
def stressed(rts96):
    return rts96.stressed(0.9)
