"""The best that a host can reach, for floors with cuts that are out of reach.

A measure that is a ratio cannot simply be maximised. Dinkelbach's method lowers the floors to what
the best point so far has, and asks how much more there is to be had. The answer is a better point,
until there is none.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ...blocks.floors.data import CutFloorData, cut_floors
from ...numerics.clock import Stop
from ...pyomo_tools.scratch import scratch_objective
from ...status import Status
from ..outcome import AnyPoint, Outcome

_MOST_STEPS = 30
#: Relative to the floor: the least gain that is worth another step.
_PRECISION = 1e-6


def may_be_a_floor(model: BlockData, outcome: Outcome[Any]) -> bool:
    """Whether a floor with cuts may be why the solve has found no point."""
    unexplained = outcome.status in (Status.INFEASIBLE, Status.FAILED) and not outcome.best
    return unexplained and bool(cut_floors(model))


def with_best_level(
    model: BlockData, outcome: Outcome[AnyPoint], solve: Callable[[], Outcome[AnyPoint]]
) -> Outcome[AnyPoint]:
    """`outcome`, with the best level and its point if a floor is out of reach.

    `solve` is the solver that gave it, and leaves its point in the model, which is used up.
    """
    search = _Search(model)
    try:
        last = search.run(solve)
    except Stop as stop:
        last = Outcome(stop.status, stop.message)
    if search.weakest is None:
        # Even without these floors there is no point, and `last` says why.
        return last if last.status == Status.INFEASIBLE else outcome
    finished = last.status == Status.OPTIMAL
    if search.shortfall <= 0 or not (finished or outcome.status == Status.INFEASIBLE):
        return outcome
    floor, best, point = search.weakest
    measure = floor.checked.measure
    message = (
        f"the floor on {floor.name} cannot be met: the best {measure.title} "
        f"{'attainable' if finished else 'found so far'} is {best:.7g}, which is "
        f"{search.shortfall:.3g} short"
    )
    found = replace(outcome, status=Status.INFEASIBLE, message=message)
    return replace(found, point=point, best={measure.column: best})


class _Search:
    """Minimises `shortfall`, the amount by which all floors must be lowered."""

    def __init__(self, model: BlockData) -> None:
        self._model, self._floors = model, cut_floors(model)
        self._levels = np.array([floor.checked.level for floor in self._floors])
        self.shortfall = self._scale = float(self._levels.max())
        #: The floor that falls shortest at the best point, its value there, and that point.
        self.weakest: tuple[CutFloorData, float, Any] | None = None

    def run(self, solve: Callable[[], Outcome[Any]]) -> Outcome[Any]:
        """Returns the outcome of the last step, which is optimal if the search was finished."""
        with scratch_objective(self._model, []) as scratch:
            scratch.gain = pyo.Var(bounds=(0, self._scale), initialize=0.0)
            scratch.links = pyo.ConstraintList()
            for floor in self._floors:
                floor.margin.setub(None)
                scratch.links.add(floor.margin == scratch.gain)
            # The constant lets a relative gap close where nothing is left to gain.
            scratch.objective = pyo.Objective(expr=-scratch.gain - 0.01 * self._scale)
            for step in range(_MOST_STEPS):
                for floor, level in zip(self._floors, self._levels.tolist(), strict=True):
                    # A little room leaves IPOPT an interior around the best point so far.
                    floor.lower_to((level - self.shortfall) * (1 - _PRECISION), first=not step)
                outcome = solve()
                if outcome.status != Status.OPTIMAL or outcome.point is None:
                    return outcome
                if not self._improved(outcome.point):
                    # Only a step that could gain nothing proves that there is no better point.
                    proven = scratch.gain.value <= 100 * _PRECISION * self._scale
                    return outcome if proven else replace(outcome, status=Status.FAILED)
        return replace(outcome, status=Status.ITERATION_LIMIT)

    def _improved(self, point: Any) -> bool:
        """Note the model's point if it is the best so far. Returns whether to go on from it."""
        values = np.array([floor.verdict().value for floor in self._floors])
        worst, is_first = int((self._levels - values).argmax()), self.weakest is None
        gain = self.shortfall - float(self._levels[worst] - values[worst])
        if gain > 0 or is_first:
            self.shortfall -= gain
            self.weakest = self._floors[worst], float(values[worst]), point
        return self.shortfall > 0 and (is_first or gain > _PRECISION * self._scale)
