"""One thread at a time in Pyomo, whose writers, output capture and GC pauses are global."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo.common.gc_manager import PauseGC

PYOMO_LOCK = threading.RLock()


@contextmanager
def exclusive_pyomo() -> Iterator[None]:
    """Hold the lock, and pause the collector, which would walk a model's objects many times."""
    with PYOMO_LOCK, PauseGC():
        yield
