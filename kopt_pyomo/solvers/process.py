"""The state of the whole process that a solve through Pyomo changes while it runs.

Beside what `solving` sets, building a model pauses the garbage collector (`pyomo_lock.py`), and a
run of IPOPT holds back Ctrl-C until it returns (`callbacks.py`).
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from ..numerics.threads import one_thread
from ..pyomo_tools.lock import PYOMO_LOCK


@contextmanager
def solving() -> Iterator[None]:
    """Let one solve run at a time, with one BLAS thread."""
    with PYOMO_LOCK, one_thread(), _young_garbage_only():
        yield


@contextmanager
def _young_garbage_only() -> Iterator[None]:
    """A full collection walks every object of the model, and would take a third of a solve."""
    usual = gc.get_threshold()
    gc.set_threshold(*usual[:2], 1_000_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
