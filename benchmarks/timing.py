"""The stopwatch of the benchmarks."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


def timed(work: Callable[..., Value], *arguments: Any, **options: Any) -> tuple[Value, float]:
    """What the call returns, and its processor seconds."""
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start
