"""The electromechanical modes of the detailed model."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...detailed.pencil import Pencil
from ...detailed.plants import ControlsError
from ...errors import InputError, check_number
from ...network import Complexes, Floats

Band = tuple[float, float]
#: Electromechanical modes lie between these frequencies, in hertz.
BAND: Band = (0.1, 2.5)
#: A mode is electromechanical if the rotors' angles and speeds hold this share of it. One that
#: grows counts whatever its share.
ROTOR_SHARE = 0.2
#: A mode grows if its real part is above this, in 1/s. The turning of all rotors together has an
#: eigenvalue of 0, which rounding moves a little.
_GROWING = 1e-4
#: The σ of (A − σE)⁻¹E. No eigenvalue of a working grid is near it.
_SHIFT = 3.0
#: The dense eigenproblem needs about 60 bytes for each pair of states.
MOST_STATES = 10_000
_COLUMNS_AT_ONCE = 200


def check_band(band: object) -> Band:
    if not isinstance(band, tuple | list | np.ndarray) or len(band) != 2:
        raise InputError(f"band must be two frequencies in Hz, such as {BAND}, got {band!r}")
    low = check_number("the band's lower end", band[0], at_least=0)
    return low, check_number("the band's upper end", band[1], above=low)


def damping_ratio(eigenvalues: Complexes) -> Floats:
    """ζ = −Re μ/|μ|."""
    return -eigenvalues.real / np.abs(eigenvalues)


class Modes:
    """The electromechanical modes of a pencil within a band, least damped first.

    The eigenvalues θ of (A − σE)⁻¹E give those of A·v = μ·E·v, as μ = σ + 1/θ. Only the states take
    part, which are the variables with a column in E.
    """

    def __init__(self, pencil: Pencil, band: Band) -> None:
        self.pencil, plants = pencil, pencil.plants
        states = np.flatnonzero(np.diff(pencil.e.indptr))
        if len(states) > MOST_STATES:
            raise InputError(
                f"the detailed model has {len(states):,} states, and damping ratios are found for "
                f"at most {MOST_STATES:,}: reduce the distant parts of the grid to equivalents"
            )
        try:
            factors = splu(sp.csc_matrix(pencil.a - _SHIFT * pencil.e))
        except RuntimeError as error:
            raise ControlsError(f"the detailed model's equations are singular: {error}") from error
        e, parts = pencil.e[:, states], range(0, len(states), _COLUMNS_AT_ONCE)
        reduced = [factors.solve(e[:, i : i + _COLUMNS_AT_ONCE].toarray())[states] for i in parts]
        everything, values, left, right = _eigenpairs(np.hstack(reduced), band)
        #: The eigenvalues that grow, of any kind and frequency, fastest first. A pair counts once.
        self.growing: Complexes = np.sort(everything[everything.real > _GROWING])[::-1]

        angle, speed = (
            np.searchsorted(states, pencil.place[plants.wire(name)[plants.rotors]])
            for name in ("rotor_angle", "speed")
        )
        participation = np.abs(left * right)
        shares = (participation[angle] + participation[speed]) / participation.sum(axis=0)
        kept = np.flatnonzero((shares.sum(axis=0) >= ROTOR_SHARE) | (values.real > _GROWING))
        kept = kept[np.argsort(damping_ratio(values[kept]), kind="stable")]
        self.eigenvalues: Complexes = values[kept]
        self.ratios = damping_ratio(self.eigenvalues)
        #: Each rotor's part in each mode, and its complex speed. A column of parts sums to 1.
        self.shares: Floats = shares[:, kept] / shares[:, kept].sum(axis=0)
        self.speeds: Complexes = right[speed][:, kept]

        def solve(columns: Complexes, transpose: str) -> Complexes:
            real, imaginary = (factors.solve(x, transpose) for x in (columns.real, columns.imag))
            return (real + 1j * imaginary) * (self.eigenvalues - _SHIFT)

        #: The eigenvectors of the whole pencil, with a column for each mode, and with wᵀEv = 1.
        self.left = solve(sp.eye_array(e.shape[0], format="csc")[:, states] @ left[:, kept], "T")
        self.right = solve(e @ right[:, kept], "N")


def _eigenpairs(reduced: Floats, band: Band) -> tuple[Complexes, Complexes, Complexes, Complexes]:
    """All μ with Im μ ≥ 0. Then those in the band, with their left and right vectors."""
    theta, left, right = scipy.linalg.eig(reduced, left=True, overwrite_a=True)
    # A θ of 0 stands for an algebraic relation between states, not for a mode.
    finite = np.flatnonzero((np.abs(theta) > 1e-5) & (theta.imag <= 0))
    values = _SHIFT + 1 / theta[finite]
    hertz = values.imag / math.tau
    # Rounding can turn a repeated real eigenvalue into a pair, which is no swing.
    inside = (hertz >= max(band[0], 1e-3)) & (hertz <= band[1])
    left, right = (each[:, finite[inside]].astype(complex) for each in (left, right))
    # Equal machines have repeated modes, whose left and right vectors must first be paired.
    left = np.linalg.solve(left.conj().T @ right, left.conj().T).T
    return values, values[inside], left, right
