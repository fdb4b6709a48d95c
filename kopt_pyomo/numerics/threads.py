"""Keep BLAS to one thread during a solve."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller(with_ipopt: bool) -> ThreadpoolController:
    """Finding the loaded libraries is slow, so it is repeated only once IPOPT brings its own."""
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """The dense work here is many small products, which threads only slow down."""
    return _controller("cyipopt" in sys.modules).limit(limits=1)
