"""A block's true figures, from the host's values alone. No solver and no grey box has a part."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import warn
from ..numerics.flow import solve_flow
from ..numerics.outages import Survey, survey_outages
from ..numerics.point import lambda2_of
from .block import StabilityBlockData

#: The share of the supply beyond which a mismatch cannot be a grid's losses.
_MOST_LOSSES = 0.15


@dataclass(frozen=True)
class Truth:
    #: The worst case; None if a state has no steady state.
    lambda2: float | None
    worst_outage: int | None
    mismatch: float
    #: The largest loading of the intact grid, under None, and after each outage.
    loading: dict[int | None, float]


def recompute(block: StabilityBlockData) -> Truth:
    (network, omega), flow = block.physics.current(), block.physics.flow
    if block.physics.splits():
        return Truth(0.0, None, float(omega.sum()), {None: 0.0})
    state = solve_flow(network, flow, omega)
    survey, lambda2, worst = Survey({}, {}), None, None
    if state.stable:
        survey = survey_outages(
            network, block.outages, flow, omega, may_split=bool(block.physics.coupling)
        )
        lambda2, worst = survey.worst_case(lambda2_of(network, flow, omega))
    loading = dict([(None, float(np.abs(state.loading).max())), *survey.loading.items()])
    return Truth(lambda2, worst, float(omega.sum()), loading)


def warn_of_doubts(block: StabilityBlockData, lambda2: float | None) -> None:
    """Warn of a point that meets the model as written, but hardly as it was meant."""
    network, omega = block.physics.current()
    supply = max(omega[omega > 0].sum(), -omega[omega < 0].sum())
    if abs(omega.sum()) > max(_MOST_LOSSES * supply, 1e-5 * network.unit):
        warn(
            f"The injections of {block.name} sum to {omega.sum() * network.base_mva:,.4g} MW, "
            f"{abs(omega.sum()) / supply:.0%} of the power moved, which is too much to be losses: "
            "is a load, a generator or a sign missing?"
        )
    if lambda2 is not None and lambda2 < 0:
        warn(
            f"The λ₂ of {block.name} is negative ({lambda2 * block.physics.unit:.4g}): this state "
            "is unstable. If series capacitors are the cause, give the nodes at their ends "
            "damping 0, as kopt.load does."
        )
