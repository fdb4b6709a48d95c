"""One thread at a time in Pyomo, whose writers, output capture and GC pauses are global."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo.common.gc_manager import PauseGC

PYOMO_LOCK = threading.RLock()


@contextmanager
def bulk_work() -> Iterator[None]:
    """Also pauses the collector, which would walk a model's many small objects again and again."""
    with PYOMO_LOCK, PauseGC():
        yield
