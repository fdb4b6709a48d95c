"""Warn of a host's point that is hardly what its author meant."""

from __future__ import annotations

from ...errors import warn
from .data import StabilityBlockData

#: The share of the supply beyond which a mismatch cannot be a grid's losses.
_MOST_LOSSES = 0.15


def warn_if_implausible(block: StabilityBlockData, lambda2: float | None) -> None:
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
