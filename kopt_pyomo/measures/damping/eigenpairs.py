"""Eigenvalues of A·v = μ·E·v with their vectors: all at once, or those around one point."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...detailed.pencil import Pencil
from ...network import Complexes, Ints, Mask
from ...numerics.clock import check_time
from .shifted import WORK, Shifts
from .wanted import FASTEST, Wanted

#: The σ of the dense solve. No eigenvalue of a working grid is near it.
_SHIFT = 3.0
_COLUMNS_AT_ONCE = 200
#: A block must reach this many times beyond its disc, which sets the pace of its convergence.
_GUARD = 5.0
_MOST_STEPS, _RESIDUAL, _FADED = 60, 1e-8, 1e-4


class Eigenpairs(NamedTuple):
    """Eigenvalues, with a column for each one's Eᵀw and v over the states, where wᵀEv = 1."""

    values: Complexes
    left: Complexes
    right: Complexes

    @classmethod
    def paired(cls, values: Complexes, left: Complexes, right: Complexes) -> Eigenpairs:
        """Equal machines have repeated modes, whose left and right vectors must be matched."""
        return cls(values, np.linalg.solve(left.T @ right, left.T).T, right)

    @classmethod
    def joined(cls, parts: Iterable[Eigenpairs], states: int) -> Eigenpairs:
        nothing = np.empty((states, 0), complex)
        return cls(*map(np.hstack, zip((nothing[0], nothing, nothing), *parts, strict=True)))

    def at(self, chosen: Ints | Mask) -> Eigenpairs:
        return Eigenpairs(self.values[chosen], self.left[:, chosen], self.right[:, chosen])

    def whole(self, pencil: Pencil) -> tuple[Complexes, Complexes]:
        """w and v over all the pencil's variables."""
        stretch = self.values - _SHIFT
        return Shifts(pencil).at(complex(_SHIFT)).whole(self.left * stretch, self.right * stretch)


def noise(rng: np.random.Generator, *shape: int) -> Complexes:
    """Complex normal numbers with a variance of 1."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def dense(pencil: Pencil, wanted: Wanted) -> Eigenpairs:
    """All that are wanted, from a dense matrix over the states."""
    shifted, size = Shifts(pencil).at(_SHIFT), len(pencil.states)
    parts = range(0, size, _COLUMNS_AT_ONCE)
    reduced = [shifted.times(np.eye(size, min(_COLUMNS_AT_ONCE, size - i), -i)) for i in parts]
    theta, left, right = scipy.linalg.eig(np.hstack(reduced), left=True, overwrite_a=True)
    kept = np.flatnonzero(np.abs(theta) > 1 / FASTEST)
    values = _eigenvalues(_SHIFT, theta[kept])
    inside = wanted.holds(values)
    kept, values = kept[inside], values[inside]
    left, right = (each[:, kept].astype(complex) for each in (left, right))
    return Eigenpairs.paired(values, left.conj(), right)


def around(shifts: Shifts, centre: complex, radius: float) -> Eigenpairs | None:
    """All within a small disc, each as often as it is repeated. None if they do not converge."""
    # The centre may be an eigenvalue to the last digit, and the factors would then be singular.
    shift = centre + radius / 100
    shifted, disc = shifts.at(shift), (shifts.n_states, shift - centre, radius)
    left = right = _dominant(shifted.times, *disc)
    if right is not None and len(right[0]):
        left = _dominant(shifted.transposed_times, *disc)
    if right is None or left is None or len(left[0]) != len(right[0]):
        return None
    return Eigenpairs.paired(_eigenvalues(shift, right[0]), left[1], right[1])


def _eigenvalues(shift: complex, theta: Complexes) -> Complexes:
    """Rounding can leave a trace of a frequency on a real eigenvalue, above all a repeated one."""
    values = shift + 1 / theta
    return np.where(np.abs(values.imag) < 1e-7 * np.abs(values) + 1e-9, values.real, values)


def _dominant(
    apply: Callable[[Complexes], Complexes], size: int, offset: complex, radius: float
) -> tuple[Complexes, Complexes] | None:
    """The θ with |offset + 1/θ| < radius, and their vectors, by subspace iteration.

    The block doubles until it reaches well beyond the disc.
    """
    rng = np.random.default_rng(0)
    image, faded = apply(noise(rng, size, 2)), 1.0
    for _ in range(_MOST_STEPS):
        check_time(WORK)
        basis, triangle = scipy.linalg.qr(image, mode="economic", check_finite=False)
        # This is how far the last column has fallen behind any eigenvector within the disc.
        faded *= abs(triangle[-1, -1]) * radius
        image = apply(basis)
        theta, turn = np.linalg.eig(basis.conj().T @ image)
        if np.abs(theta).min() * _GUARD * radius > 1:
            image, faded = apply(noise(rng, size, min(2 * len(theta), size))), 1.0
            continue
        inside = np.abs(1 + theta * offset) < radius * np.abs(theta)
        theta, turn = theta[inside], turn[:, inside]
        vectors = image @ (turn / theta)
        if faded < _FADED and (np.linalg.norm(vectors - basis @ turn, axis=0) < _RESIDUAL).all():
            return theta, vectors
    return None
