"""A deadline for loops deep inside a solve, such as outage screens."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..errors import KoptError

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=float("inf"))


class OutOfTime(KoptError):
    """Whoever set the deadline turns this into the status "time_limit"."""


@contextmanager
def deadline(moment: float) -> Iterator[None]:
    """Until `moment` on the clock of `time.perf_counter`."""
    token = _DEADLINE.set(moment)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    return _DEADLINE.get() - time.perf_counter()


def check_time(work: str) -> None:
    if seconds_left() < 0:
        raise OutOfTime(f"stopped at the time limit, while {work}")
