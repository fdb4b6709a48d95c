"""Standard streams for Pyomo's output capture, in a process that has none."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout


@contextmanager
def streams_present() -> Iterator[None]:
    """Services and windowed programs run with closed streams, or with None in their place."""
    with ExitStack() as stack:
        # A new descriptor takes the lowest free number, which fills any gap among 0, 1 and 2.
        while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
            stack.callback(os.close, descriptor)
        sink = stack.enter_context(os.fdopen(descriptor, "w"))
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream is None or getattr(stream, "closed", False):
                stack.enter_context(redirect(sink))
        yield
