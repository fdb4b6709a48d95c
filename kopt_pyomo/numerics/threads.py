"""Keep BLAS to one thread during a solve."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """The dense work here is many small products, which threads only slow down."""
    return _controller().limit(limits=1)
