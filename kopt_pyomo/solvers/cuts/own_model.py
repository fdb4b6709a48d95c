"""A search by cuts on a model of our own, which it may change, and the proof that this gives."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...blocks.cuts import convex_uses
from ...blocks.floors.data import cut_floors
from ...blocks.swing import by_plane
from ...blocks.swing.data import stability_blocks
from ...numerics.clock import Stop
from ...pyomo_tools.rows import evaluate
from ...pyomo_tools.values import saved_values
from ..budget import Budget
from .master import Master
from .request import Log
from .search import CutSearch
from .subsolver import Subsolver

#: Within this gap, an optimum counts as global.
GAP = 5e-7


def search_of(
    model: pyo.ConcreteModel, size: float, budget: Budget, options: Mapping[str, Any], tee: bool
) -> tuple[CutSearch, Master, float]:
    """The search, its master, and what 1 in its objective stands for, which is ± `size`."""
    for block in stability_blocks(model):
        by_plane.linearize(block)
    for floor in cut_floors(model):
        floor.linearize()
    factor = int(model.objective.sense) * size
    model.objective.set_value(model.objective.expr / factor)
    model.objective.sense = pyo.minimize
    master = Master(model, Subsolver("highs", options, Log(tee)), budget)
    return CutSearch(master, convex_uses(model), budget, GAP), master, factor


def proven_bound(model: pyo.ConcreteModel, budget: Budget) -> float | None:
    """A bound on the objective of a convex model that holds its optimum.

    The tangents at that point usually make a linear model with the same value.
    """
    own = Budget(budget.time_limit, started=budget.started)
    size = abs(evaluate(model.objective.expr)) / 100 or 1.0
    search, _, factor = search_of(model, size, own, {}, False)
    search.best, search.values = evaluate(model.objective.expr), saved_values(model)
    with suppress(Stop):
        for block in stability_blocks(model):
            by_plane.support(block)
        search.run(planes_only=True)
    return factor * search.bound if np.isfinite(search.bound) else None
