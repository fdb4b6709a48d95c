"""A bound for a large continuous host, from the tangents at a point that is already optimal.

Cutting planes alone close in slowly on such a host. But at its optimum, the tangents of λ₂, of the
binding limits and of the objective make a linear model with the same value.
"""

from __future__ import annotations

import numpy as np
from pyomo.core.base.block import BlockData

from ... import sizes
from ...blocks.swing import by_plane
from ...blocks.swing.data import stability_blocks
from ...pyomo_tools.values import active_objectives
from ...status import Status
from .epigraph import Epigraph
from .master import Master, active_objective


def is_large(model: BlockData) -> bool:
    """Whether the blocks' flow equations, or the tangents of a square cost, make for a large LP."""
    branches = sum(block.network.n_edges for block in stability_blocks(model))
    if not (branches or _is_linear(model)):
        # A dispatch has about two rows for each branch.
        branches = model.nconstraints() // 2
    return branches > sizes.IPOPT_START_BRANCHES


def has_small_blocks(model: BlockData) -> bool:
    """Whether a linear host is large only for the number of its blocks, as over many hours."""
    branches = [block.network.n_edges for block in stability_blocks(model)]
    return max(branches, default=0) <= sizes.IPOPT_START_BRANCHES < sum(branches) and _is_linear(
        model
    )


def _is_linear(model: BlockData) -> bool:
    return all(aim.polynomial_degree() in (0, 1) for aim in active_objectives(model))


def bound_at_point(master: Master) -> float:
    """Solve the master with the tangents at its present point, and return its bound.

    The master's blocks must be cut by plane.
    """
    for block in stability_blocks(master.model):
        by_plane.support(block)
    objective = active_objective(master.model)
    if master.needs_epigraph:
        Epigraph(master.model, objective).touch()
    status, _, bound = master.solve(0.0)
    return bound if status == Status.OPTIMAL else -np.inf
