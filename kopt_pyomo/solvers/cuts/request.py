"""What the search asks of a subsolver, and what it gets back."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TextIO

import numpy as np
from pyomo.core.base.var import VarData

from ...status import Status


@dataclass(frozen=True)
class Log:
    """Where the subsolver's output goes."""

    tee: bool = False
    path: str | None = None

    @contextmanager
    def streams(self) -> Iterator[list[TextIO]]:
        with ExitStack() as stack:
            files: list[TextIO] = (
                [] if self.path is None else [stack.enter_context(open(self.path, "a"))]
            )
            yield [sys.stdout, *files] if self.tee and sys.stdout else files


@dataclass(frozen=True)
class Request:
    """What is asked of the subsolver in one solve. `gap` is None for a continuous model."""

    seconds: float | None
    gap: float | None
    #: Whether the variables hold a feasible point to start from.
    warm: bool
    #: Whether the solve is only a heuristic, which may stop early.
    brief: bool
    #: The variables whose bounds or domains have changed since the last solve.
    changed: list[VarData]
    #: A bound that closes the whole search's gap, so that an integer solve may stop there.
    enough: float


@dataclass(frozen=True)
class Reply:
    """How one solve ended. It is "unbounded" also where the subsolver cannot tell infeasible."""

    status: Status
    #: Whether the model's variables now hold the subsolver's point.
    loaded: bool = False
    #: A bound on the optimum, where the point's own value is none.
    bound: float = -np.inf
    #: The subsolver's own words for a failure.
    cause: str = ""
    #: Whether the point keeps its rows only to the loose tolerance of an integer solve.
    is_rough: bool = False
