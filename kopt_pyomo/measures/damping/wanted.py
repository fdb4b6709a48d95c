"""Which eigenvalues matter: those that grow, and the poorly damped swings within a band."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...network import Complexes, Floats, Mask

Band = tuple[float, float]
#: A mode grows if its real part is above this, in 1/s. The turning of all rotors together has an
#: eigenvalue of 0, which rounding moves a little.
GROWING = 1e-4
#: An eigenvalue beyond this size stands for an algebraic relation between states, not for a mode.
FASTEST = 1e5


def damping_ratio(eigenvalues: Complexes) -> Floats:
    """ζ = −Re μ/|μ|."""
    return -eigenvalues.real / np.abs(eigenvalues)


class Wanted(NamedTuple):
    """A part of the upper half-plane: all that grows, and the band up to a damping ratio."""

    band: Band
    ratio: float

    def in_band(self, values: Complexes, reach: Floats | float = 0.0) -> Mask:
        # Rounding can turn a repeated real eigenvalue into a pair, which is no swing.
        low, high = math.tau * max(self.band[0], 1e-3), math.tau * self.band[1]
        return (values.imag + reach >= low) & (values.imag - reach <= high)

    def holds(self, values: Complexes, reach: Floats | float = 0.0) -> Mask:
        """True for at least those values that are within `reach` of this part."""
        right = values.real + reach
        weak = self.in_band(values, reach) & (-right <= self.ratio * (np.abs(values) + reach))
        return (weak | (right > GROWING)) & (values.imag + reach >= 0)
