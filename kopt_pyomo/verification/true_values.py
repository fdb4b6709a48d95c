"""A block's true figures, from the host's values alone. No solver and no grey box has a part."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..blocks.host.physics import Physics
from ..numerics.outages import Survey, survey_outages
from ..outages import Loss, State


@dataclass(frozen=True)
class TrueValues:
    """The figures of one block, recomputed from the host's values."""

    #: The lowest λ₂ of all states, or None if one of them has no steady state.
    lambda2: float | None
    worst_outage: State
    mismatch: float
    #: The largest loading of the intact grid, under None, and after each outage.
    loading: dict[State, float]
    #: The states that have no steady state.
    collapsed: tuple[State, ...] = ()


def recompute(physics: Physics, outages: tuple[Loss, ...]) -> TrueValues:
    """Solve the flow and λ₂ of each of the block's states afresh."""
    (network, omega), flow = physics.current(), physics.flow
    if physics.splits():
        return TrueValues(0.0, None, float(omega.sum()), {None: 0.0})
    state = flow.solve(network, omega)
    survey, lambda2, worst = Survey({}, {}), None, None
    # The AC flow's loadings are shares of the couplings as loaded, and may well pass 1.
    if steady := state.stable if flow.lossless else state.solved:
        survey = survey_outages(network, outages, flow, omega, may_split=bool(physics.coupling))
        lambda2, worst = survey.worst_case(flow.lambda2(network, omega))
    loading = dict([(None, float(np.abs(state.loading).max())), *survey.loading.items()])
    collapsed = tuple(lost for lost in survey.loading if lost not in survey.lambda2)
    return TrueValues(lambda2, worst, float(omega.sum()), loading, collapsed if steady else (None,))
