"""A sparse search for the wanted eigenvalues, which goes on until no part of the plane is left."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...detailed.pencil import Pencil
from ...network import Complexes, Mask
from .cells import Cells
from .eigenpairs import Eigenpairs, around
from .shifted import Shifts
from .sieve import Sieve, tolerance
from .wanted import GROWING, Band, Wanted, damping_ratio

#: These shifts leave little of the plane for a usual grid. Later ones go where cells are left.
FIRST_SHIFTS = (0.06 + 0.15j, 0.4 + 4.35j, -0.4 + 8.5j, 33 + 16j)
_MOST_SHIFTS = 500


class Search:
    """Finds all that grows, and the band's modes below a ratio or else its least damped one.

    `counts` tells which of some eigenpairs are modes of the kind that the band is searched for.
    """

    def __init__(
        self,
        pencil: Pencil,
        band: Band,
        below: float,
        counts: Callable[[Eigenpairs], Mask],
        first_shifts: Sequence[complex],
    ) -> None:
        self._factored, self._below, self._counts = Shifts(pencil), below, counts
        #: What is still of interest. It shrinks as less damped modes are confirmed.
        self._wanted = Wanted(band, 1.0)
        #: The centres and radii of the discs whose eigenvalues are known.
        self._centres, self._radii = np.empty(0, complex), np.empty(0)
        self.found: list[Eigenpairs] = []
        #: Points near which an eigenvalue may have been missed.
        self.unsure: list[complex] = []
        self.shifts, self._sieve = list(first_shifts), Sieve(self._factored)
        for shift in self.shifts:
            self._sieve.add(shift)
        while True:
            covered, left = self._cover()
            values = self._new_values()
            while len(values):
                self._take(values[0])
                values = self._still_open(values[1:])
            # The mode that set the ratio may prove to be of another kind. We then go further.
            if len(left) or self._wanted.ratio <= covered:
                self.unsure += left.tolist()
                return

    def _cover(self) -> tuple[float, Complexes]:
        """Add shifts until no cell is left. Returns the ratio reached, and any cells' centres."""
        cells, wanted = Cells.everywhere(), self._wanted
        while True:
            values = self._new_values()
            values = values[wanted.in_band(values)]
            least = damping_ratio(values - 3 * tolerance(values)).min(initial=1.0)
            wanted = wanted._replace(ratio=min(wanted.ratio, max(self._below, least)))
            cells, scores = self._sieve.sift(cells, wanted)
            if not len(scores) or len(self.shifts) >= _MOST_SHIFTS:
                return wanted.ratio, cells.centre
            # A less damped mode would spare us the cells behind it, so those come last.
            probes = cells.probe(wanted)
            behind = np.maximum(damping_ratio(probes) - max(self._below, 0.1), 0)
            # Scores level off towards 0 and ∞, and a shift does most where that sets in.
            scores += np.abs(cells.log.real - 2) / 2
            self.shifts.append(complex(probes[np.lexsort([scores, behind.round(1)])[0]]))
            self._sieve.add(self.shifts[-1])

    def _new_values(self) -> Complexes:
        """The located eigenvalues that have not been taken, least damped first."""
        values = self._still_open(self._sieve.located(self._wanted))
        return values[np.argsort(damping_ratio(values))]

    def _still_open(self, values: Complexes) -> Complexes:
        reach = tolerance(values)
        furthest = np.abs(values[:, None] - self._centres) + reach[:, None]
        is_known = (furthest < self._radii).any(axis=1)
        return np.asarray(values[~is_known & self._wanted.holds(values, reach)])

    def _take(self, value: Complexes) -> None:
        """Add the eigenpairs that this Ritz value locates."""
        radius = float(2 * tolerance(value))
        if (pairs := around(self._factored, complex(value), radius)) is None:
            self.unsure.append(complex(value))
        else:
            is_new = (np.abs(pairs.values[:, None] - self._centres) >= self._radii).all(axis=1)
            pairs = pairs.at(is_new & self._wanted.holds(pairs.values))
            counts = self._counts(pairs)
            least = damping_ratio(pairs.values[counts]).min(initial=self._wanted.ratio)
            self._wanted = self._wanted._replace(ratio=max(self._below, least))
            self.found.append(pairs.at(counts | (pairs.values.real > GROWING)))
        self._centres = np.append(self._centres, value)
        self._radii = np.append(self._radii, radius)
