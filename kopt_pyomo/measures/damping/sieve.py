"""Show that parts of the plane hold no eigenvalue, apart from those that have been located.

Arnoldi's method on T = (A − σE)⁻¹E turns a vector x into a unit vector p(T)·x, where the roots of
the polynomial p are the Ritz values. We start with a random x, and hand the last vector of each
shift σ on to the next. If r(μ) is the product of all their p(1/(μ − σ)), an eigenvalue μ with the
unit left vector w therefore has |r(μ)|·|wᴴx| ≤ 1. The chance that |wᴴx| < ε is ε², whatever w is.
So there is no eigenvalue where |r| > 1/ε, even if most of the Ritz values have not converged.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dznrm2, zgemv

from ...network import Complexes, Floats
from .cells import Cells
from .eigenpairs import noise
from .shifted import Shifts
from .wanted import Wanted

#: The ε above. The chance to miss a given mode is its square.
_FAINTEST = 1e-4
#: A cell is split if ln(ε·|r|) is above this at its probe.
_PROMISING = 1.0
_MOST_SPLITS = 8
#: The steps for one shift. A large grid has more modes to tell apart, and takes more.
_STEPS, _STATES_PER_STEP, _MOST_STEPS = 30, 180, 55
#: A Ritz value that has not converged lies this near an eigenvalue, as a share of its residual,
#: only by a chance like that above. That holds if the residual is large, or if it is explained.
_COINCIDENCE = 1e-4
#: A residual is large if it is this many tolerances.
_LARGE = 1e3


def tolerance(values: Complexes) -> Floats:
    """An eigenvalue counts as located if a Ritz value is this near."""
    return 1e-5 * np.abs(values) + 1e-7


class Sieve:
    """The rational function r of the shifts so far."""

    def __init__(self, shifts: Shifts) -> None:
        self._shifts = shifts
        start = noise(np.random.default_rng(0), shifts.n_states)
        self._vector = start / dznrm2(start)
        #: |r| is above 1/ε where the sum of ln|θ − root| over all roots is above this.
        self._needed = math.log(dznrm2(start) / _FAINTEST)
        #: Each shift, the roots of its polynomial, and the holes around them that we disregard.
        self._factors: list[tuple[complex, Complexes, Floats]] = []
        #: The Ritz values whose residual is not large, and those residuals.
        self._values, self._residuals = np.empty(0, complex), np.empty(0)

    def add(self, shift: complex) -> None:
        """The bound does not rest on an orthogonal basis, so one pass of Gram–Schmidt will do."""
        shifted, size = self._shifts.at(complex(shift)), len(self._vector)
        steps = min(_STEPS + size // _STATES_PER_STEP, _MOST_STEPS, size // 2)
        basis = np.empty((size, steps + 1), complex, order="F")
        hessenberg = np.zeros((steps + 1, steps), complex)
        basis[:, 0] = self._vector
        for step in range(steps):
            vector, known = shifted.times(basis[:, step]), basis[:, : step + 1]
            hessenberg[: step + 1, step] = along = zgemv(1.0, known, vector, trans=2)
            vector = zgemv(-1.0, known, along, 1.0, vector)
            hessenberg[step + 1, step] = length = dznrm2(vector)
            basis[:, step + 1] = vector / length
        self._vector = basis[:, -1].copy()
        self._needed += np.log(np.diag(hessenberg, -1).real).sum()

        roots, vectors = np.linalg.eig(hessenberg[:-1])
        values, residuals = shift + 1 / roots, np.abs(length * vectors[-1] / roots**2)
        allowed = tolerance(values)
        holes = np.where(residuals < allowed, allowed, _COINCIDENCE * residuals)
        self._factors.append((shift, roots, np.minimum(holes, allowed) * np.abs(roots)))
        kept = residuals < _LARGE * allowed
        self._values = np.append(self._values, values[kept])
        self._residuals = np.append(self._residuals, residuals[kept])

    def located(self, wanted: Wanted) -> Complexes:
        """Ritz values that locate each wanted eigenvalue outside the cells that `sift` leaves."""
        allowed = tolerance(self._values)
        converged, inside = self._residuals < allowed, wanted.holds(self._values, allowed)
        values, residuals = self._values[inside], self._residuals[inside]
        # An earlier and rougher estimate of a value that has since converged is explained by it.
        nearest = np.abs(values[:, None] - self._values[converged]).min(axis=1, initial=np.inf)
        rough = values[~converged[inside] & (nearest > 3 * residuals)]
        # The slack covers the change of |r| within a hole.
        rough = rough[self._excess(rough, np.zeros(len(rough))) > -3]
        return np.append(values[converged[inside]], rough)

    def sift(self, cells: Cells, wanted: Wanted) -> tuple[Cells, Floats]:
        """What is left of these cells, and ln(ε·|r|) at the probe of each."""
        left, scores = [], []
        for splits in range(_MOST_SPLITS + 1):
            cells = cells.within(wanted)
            cells = cells.at(~(self._excess(cells.centre, cells.radius) > 0))
            score = self._excess(cells.probe(wanted), np.zeros(len(cells.log)))
            split = (score > _PROMISING) & (splits < _MOST_SPLITS)
            left.append(cells.at(~split))
            scores.append(score[~split])
            if not split.any():
                break
            cells = cells.at(split).quartered()
        return Cells(*map(np.concatenate, zip(*left, strict=True))), np.concatenate(scores)

    def _excess(self, centre: Complexes, radius: Floats) -> Floats:
        """The least ln(ε·|r|) on each disc, outside the holes around the Ritz values."""
        total = np.full(len(centre), -self._needed)
        for shift, roots, holes in self._factors:
            offset = centre - shift
            # θ maps a disc to a disc, or to the outside of one if the shift lies within it.
            scale = 1 / (np.abs(offset) ** 2 - radius**2 + 1e-100)
            gaps = np.abs((offset.conj() * scale)[:, None] - roots)
            gaps = (gaps - np.abs(radius * scale)[:, None]) * np.sign(scale)[:, None]
            floors = np.outer(1 / (np.abs(offset) + radius + 1e-100), holes)
            total += np.log(np.maximum(gaps, floors)).sum(axis=1)
        return total
