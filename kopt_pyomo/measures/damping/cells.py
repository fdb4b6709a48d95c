"""A tiling of the upper half-plane, which is made finer where that is needed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...network import Complexes, Floats, Mask
from .wanted import FASTEST, GROWING, Wanted


class Cells(NamedTuple):
    """Squares in the plane of ln μ, so that slow and fast modes are resolved alike."""

    log: Complexes
    half_side: Floats

    @classmethod
    def everywhere(cls) -> Cells:
        """The imaginary axis runs between cells, since many stable modes lie close to it."""
        half = math.pi / 8
        sizes = np.arange(math.log(GROWING) + half, math.log(FASTEST) + half, 2 * half)
        log = np.add.outer(sizes, 1j * np.arange(half, math.pi, 2 * half)).ravel()
        return cls(log, np.full(len(log), half))

    @property
    def centre(self) -> Complexes:
        return np.exp(self.log)

    @property
    def radius(self) -> Floats:
        """That of a disc around the centre which holds the cell. An outer corner is furthest."""
        return np.abs(self.centre * np.expm1((1 + 1j) * self.half_side))

    def probe(self, wanted: Wanted) -> Complexes:
        """The centre, or where that is damped too well, the nearest point that is not."""
        return np.exp(self.log.real + 1j * np.minimum(self.log.imag, math.acos(-wanted.ratio)))

    def at(self, chosen: Mask) -> Cells:
        return Cells(self.log[chosen], self.half_side[chosen])

    def within(self, wanted: Wanted) -> Cells:
        """The cells that may hold a wanted point."""
        least_ratio = -np.cos(self.log.imag - self.half_side)
        weak = wanted.in_band(self.centre, self.radius) & (least_ratio <= wanted.ratio)
        return self.at(weak | (self.log.imag < math.pi / 2))

    def quartered(self) -> Cells:
        half = self.half_side / 2
        log = self.log[:, None] + np.outer(half, [1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
        return Cells(log.ravel(), half.repeat(4))
