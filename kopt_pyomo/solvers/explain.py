"""Words for why a model has no solution."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import some_of
from ..modeling.floors import Usage
from ..numerics.flow import loading_at


def overload_message(tight: list[tuple[Any, Any]], worst: float, proven: bool) -> str:
    """`tight` holds (state, limit row) for the limits that are used `worst` times over at best."""
    places, loading = [], 0.0
    for state, row in tight:
        network = state.physics.network
        after = "" if state.lost is None else f" after losing {network.edge_label(state.lost)}"
        member = state.parent_block()
        owner = f" in {member.name}" if member.parent_component().is_indexed() else ""
        places.append(network.edge_label(row.index()) + after + owner)
        if row.parent_component() is state.loading_limit:
            loading = max(loading, float(loading_at(np.array(abs(row())), state.physics.flow)))
    nothing = "no feasible point" if proven else "no feasible point that a local search can reach"
    where = some_of(dict.fromkeys(places))
    if loading >= 1:
        aim, best = "has a steady state", f"loading is {loading:.4g}"
    elif loading:
        limit = tight[0][0].physics.max_loading
        aim, best = f"meets max_loading = {limit:g}", f"loading is {loading:.4g}"
    else:
        aim, best = "meets the branch ratings", f"flow is {worst:.1%} of the rating"
    return f"{nothing} {aim}: at best, the {best} on branch {where}"


def floor_message(usage: list[Usage]) -> tuple[str, float]:
    """The message and the best λ₂, for a model that holds the point of least shortfall."""
    worst = max(usage, key=Usage.shortfall)
    variable = worst.block.lambda2
    message = (
        f"the floor on {variable.name} cannot be met: the best λ₂ attainable is "
        f"{variable.value:.7g}, which is {worst.shortfall():.3g} short"
    )
    return message, float(variable.value)
