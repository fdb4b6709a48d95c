"""Share each plant's output among its generators as usual, unless another way is of use."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..network import Ints
from ..numerics.clock import Stop
from ..problem.outputs import shared_nodes
from ..problem.problem import Problem
from ..problem.region import Point


def with_usual_shares(problem: Problem, point: Point) -> Point:
    """A solver leaves any shares that do not matter wherever they happen to be."""
    if point.output is None or not len(nodes := shared_nodes(problem)):
        return point
    usual, at = problem.outputs(point.omega), problem.network.generator_table.supplier_node
    best = point

    def reset(chosen: Ints, least: float) -> None:
        nonlocal best
        trial = replace(best, output=np.where(np.isin(at, chosen), usual, np.asarray(best.output)))
        if problem.score(trial) >= least and problem.is_feasible(trial):
            best = trial
        elif len(chosen) > 1:
            for half in np.array_split(chosen, 2):
                reset(half, least)

    with suppress(Stop):
        score = problem.score(point)
        reset(nodes, score - 1e-8 * abs(score))
    return best
