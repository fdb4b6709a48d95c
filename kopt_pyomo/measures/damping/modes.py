"""The electromechanical modes of the detailed model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ... import sizes
from ...detailed.pencil import Pencil
from ...errors import InputError, check_number, counted, some_of
from ...network import Complexes, Floats, Ints, Mask
from .eigenpairs import Eigenpairs, dense
from .search import FIRST_SHIFTS, Search
from .wanted import GROWING, Band, Wanted, damping_ratio

__all__ = ["BAND", "ROTOR_SHARE", "Band", "Modes", "check_band", "damping_ratio"]

#: Electromechanical modes lie between these frequencies, in hertz.
BAND: Band = (0.1, 2.5)
#: A mode is electromechanical if the rotors' angles and speeds hold this share of it. One that
#: grows counts whatever its share.
ROTOR_SHARE = 0.2


def check_band(band: object) -> Band:
    if not isinstance(band, tuple | list | np.ndarray) or len(band) != 2:
        raise InputError(f"band must be two frequencies in Hz, such as {BAND}, got {band!r}")
    low = check_number("the band's lower end", band[0], at_least=0)
    return low, check_number("the band's upper end", band[1], above=low)


def instability(growing: Complexes) -> str:
    """The modes that grow, in words."""
    each = (
        f"at {value.real:.3g}/s "
        + (f"and {value.imag / math.tau:.3f} Hz" if value.imag else "without swinging")
        for value in growing
    )
    return f"{counted(len(growing), 'unstable mode')}, growing {some_of(each, 3)}"


class Modes:
    """The electromechanical modes of a pencil within a band, least damped first.

    With `below`, they are those whose ratio is below it, and in any case the least damped one.
    `near` may hold the modes of a similar point, which can only save time.
    """

    def __init__(
        self, pencil: Pencil, band: Band, below: float | None = None, *, near: Modes | None = None
    ) -> None:
        self.pencil, self._band = pencil, Wanted(band, 1.0)
        #: A sentence, if the search cannot be sure that it has missed no mode.
        self.doubt = ""
        #: The shifts that a search at a similar point should start with.
        self.shifts: Sequence[complex] = near.shifts if near else FIRST_SHIFTS
        most_dense = sizes.DENSE_BAND_STATES if below is None else sizes.DENSE_STATES
        below = 1.0 if below is None else min(below, 1.0)
        if len(pencil.states) <= most_dense:
            pairs = dense(pencil, self._band)
        else:
            search = Search(pencil, band, below, self._counts, self.shifts)
            pairs = Eigenpairs.joined(search.found, len(pencil.states))
            self.doubt = _doubt(search.unsure)
            # Along a chain of points, the list would otherwise only grow.
            self.shifts = self.shifts if near else search.shifts

        grows = np.flatnonzero(pairs.values.real > GROWING)
        self.growing_pairs = pairs.at(grows[np.argsort(-pairs.values[grows])])
        #: The eigenvalues that grow, of any kind and frequency, fastest first. A pair counts once.
        self.growing = self.growing_pairs.values
        kept = np.flatnonzero(self._counts(pairs))
        ratios = damping_ratio(pairs.values[kept])
        kept = kept[np.argsort(ratios, kind="stable")][: max(1, (ratios < below).sum())]
        self.pairs = pairs = pairs.at(kept)
        self.eigenvalues, self.ratios = pairs.values, damping_ratio(pairs.values)
        #: Each rotor's part in each mode, and its complex speed. A column of parts sums to 1.
        self.shares: Floats = (shares := self._shares(pairs)) / shares.sum(axis=0)
        self.speeds: Complexes = pairs.right[self._of_rotors("speed")]

    @cached_property
    def _whole(self) -> tuple[Complexes, Complexes]:
        return self.pairs.whole(self.pencil)

    @property
    def left(self) -> Complexes:
        """The left eigenvectors w of the whole pencil, with a column for each mode and wᵀEv = 1."""
        return self._whole[0]

    @property
    def right(self) -> Complexes:
        return self._whole[1]

    def cautions(self) -> list[str]:
        """What the user must know, as sentences. Raises `ControlsError` for a broken limit."""
        plants, linearised = self.pencil.plants, self.pencil.linearised
        found = plants.cautions(linearised)
        if substituted := plants.substituted(linearised):
            count = counted(len(substituted), "substitution")
            found.append(f"The detailed model has {count}. The first is at {substituted[0]}.")
        return found + [self.doubt] * bool(self.doubt)

    def _of_rotors(self, wire: str) -> Ints:
        """The place among the states of this wire in each rotor."""
        pencil, plants = self.pencil, self.pencil.plants
        return np.searchsorted(pencil.states, pencil.place[plants.wire(wire)[plants.rotors]])

    def _shares(self, pairs: Eigenpairs) -> Floats:
        """The participation of each rotor's angle and speed, as a share of that of all states."""
        parts = np.abs(pairs.left * pairs.right)
        of_rotors = parts[self._of_rotors("rotor_angle")] + parts[self._of_rotors("speed")]
        return np.asarray(of_rotors / parts.sum(axis=0))

    def _counts(self, pairs: Eigenpairs) -> Mask:
        swings = self._shares(pairs).sum(axis=0) >= ROTOR_SHARE
        return self._band.in_band(pairs.values) & (swings | (pairs.values.real > GROWING))


def _doubt(unsure: list[complex]) -> str:
    if not unsure:
        return ""
    worst = np.array(unsure)[damping_ratio(np.array(unsure)).argmin()]
    return (
        "The search for modes did not settle everywhere, so it may have missed some. The least "
        f"damped of those would be near {worst.imag / math.tau:.3f} Hz, with a ratio of about "
        f"{damping_ratio(worst):.1%}."
    )
