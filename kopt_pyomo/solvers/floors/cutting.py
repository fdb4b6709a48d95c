"""Keep the floors whose cuts are valid everywhere, with a solver that knows nothing of them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from pyomo.core.base.block import BlockData

from ...blocks.floors.data import cut_floors
from ...numerics.clock import Stop
from ...status import Status
from ..outcome import AnyPoint, Outcome

_MOST_ROUNDS = 300


def keep_cut_floors(model: BlockData, solve: Callable[[], Outcome[AnyPoint]]) -> Outcome[AnyPoint]:
    """Solve, add the cuts that the point breaks, and repeat. `solve` leaves it in the model."""
    floors = cut_floors(model)
    with ExitStack() as stack:
        for floor in floors:
            stack.enter_context(floor.managed())
        for _ in range(_MOST_ROUNDS):
            run = solve()
            try:
                if run.status != Status.OPTIMAL or not sum(floor.separate() for floor in floors):
                    return run
            except Stop as stop:
                return replace(run, status=stop.status, message=stop.message)
    message = f"the floors are still not met after {_MOST_ROUNDS} rounds of cuts"
    return replace(run, status=Status.ITERATION_LIMIT, message=message)
