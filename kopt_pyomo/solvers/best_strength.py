"""The best gSCR that a host can reach, for a floor that is out of reach.

The gSCR is a ratio, so it cannot simply be maximised. Dinkelbach's method lowers the floors to what
the best point so far has, and asks by how much of that point's output the grid could be loaded on
top. The answer is a better point, until there is none.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ..blocks.floors.strength_data import strength_blocks
from ..blocks.floors.strength_physics import StrengthPhysics
from ..blocks.swing.uses import scratch_objective
from ..network import Floats
from ..numerics.clock import Stop
from ..pyomo_tools.values import restore_values
from ..status import Status
from .model_copy import ModelCopy
from .outcome import Outcome

_MOST_STEPS = 30
#: Relative to the floor: the least gain that is worth another step.
_PRECISION = 1e-6


def explained_by_strength(
    model: BlockData, outcome: Outcome[Any], run: Callable[[BlockData], Outcome[Any]]
) -> Outcome[Any]:
    """`outcome`, with the best gSCR if it has no point because of a strength floor.

    `run` is the solver that gave it.
    """
    unexplained = (
        outcome.status in (Status.INFEASIBLE, Status.FAILED) and outcome.best_lambda2 is None
    )
    if not (unexplained and model.parent_block() is None and strength_blocks(model)):
        return outcome
    search = _Search(ModelCopy(model).model)
    try:
        last = search.run(run)
    except Stop as stop:
        last = Outcome(stop.status, stop.message)
    if search.weakest is None:
        # Even without the strength floors there is no point, and `last` says why.
        return last if last.status == Status.INFEASIBLE else outcome
    finished = last.status == Status.OPTIMAL
    if search.shortfall <= 0 or not (finished or outcome.status == Status.INFEASIBLE):
        return outcome
    name, best = search.weakest
    message = (
        f"the floor on {name} cannot be met: the best gSCR "
        f"{'attainable' if finished else 'found so far'} is {best:.7g}, which is "
        f"{search.shortfall:.3g} short"
    )
    return replace(outcome, status=Status.INFEASIBLE, message=message, point=None, best_gscr=best)


def _reserve(physics: StrengthPhysics) -> Floats:
    """The present output, and a little at each idle inverter, since a better point may use it."""
    output = physics.grid.by_node(physics.power())
    fed = (physics.possible_output() > 0) & (physics.grid.unfed_islands(physics.weights()) < 0)
    return output + fed * (output == 0) * 0.05 * output.max()


class _Search:
    """Minimises `shortfall`, the amount by which all floors must be lowered, on a model's copy."""

    def __init__(self, model: BlockData) -> None:
        self._model, self._blocks = model, strength_blocks(model)
        self._floors = np.array([block.floor_value() for block in self._blocks])
        self.shortfall = self._scale = float(self._floors.max())
        #: The name and the gSCR of the block that falls shortest at the best point.
        self.weakest: tuple[str, float] | None = None

    def run(self, solve: Callable[[BlockData], Outcome[Any]]) -> Outcome[Any]:
        """Returns the outcome of the last step, which is optimal if the search was finished."""
        reserves = [block.physics.possible_output() * block.network.unit for block in self._blocks]
        with scratch_objective(self._model, []) as scratch:
            scratch.gain = pyo.Var(bounds=(0, self._scale), initialize=0.0)
            scratch.links = pyo.ConstraintList()
            for block in self._blocks:
                block.margin.setub(None)
                scratch.links.add(block.margin == scratch.gain)
            # The constant lets a relative gap close where nothing is left to gain.
            scratch.objective = pyo.Objective(expr=-scratch.gain - 0.01 * self._scale)
            for _ in range(_MOST_STEPS):
                self._lower_floors(reserves)
                outcome = solve(self._model)
                if outcome.status != Status.OPTIMAL or outcome.point is None:
                    return outcome
                restore_values(outcome.point.values)
                if not self._improved():
                    # Only a step that could gain nothing proves that there is no better point.
                    proven = scratch.gain.value <= 100 * _PRECISION * self._scale
                    return outcome if proven else replace(outcome, status=Status.FAILED)
                reserves = [_reserve(block.physics) for block in self._blocks]
        return replace(outcome, status=Status.ITERATION_LIMIT)

    def _lower_floors(self, reserves: list[Floats]) -> None:
        for block, floor, reserve in zip(self._blocks, self._floors, reserves, strict=True):
            level = float(floor) - self.shortfall
            # A little room leaves IPOPT an interior around the best point so far.
            block.restate(max(level, 0.0) * (1 - _PRECISION), reserve * (level >= 0))

    def _improved(self) -> bool:
        """Note the model's point if it is the best so far. Returns whether to go on from it."""
        values = np.array([block.physics.worst_case()[0] for block in self._blocks])
        worst, is_first = int((self._floors - values).argmax()), self.weakest is None
        gain = self.shortfall - float(self._floors[worst] - values[worst])
        if gain > 0 or is_first:
            self.shortfall -= gain
            self.weakest = self._blocks[worst].name, float(values[worst])
        return self.shortfall > 0 and (is_first or gain > _PRECISION * self._scale)
