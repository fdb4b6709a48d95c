"""A linear program as we read it, to judge the duals that HiGHS returns for it.

HiGHS drops small coefficients and has absolute tolerances, so its "optimal" alone is no bound.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...network import Floats

#: A reduced cost below this share of its terms is rounding.
_ROUNDING = 1e-13
#: A variable or a row with more room than so many times its own size is taken to move that far.
_FARTHEST = 100.0


class LinearProgram:
    """Minimise costs·x. `sides` and `bounds` have a row of lower and one of upper limits."""

    def __init__(self) -> None:
        self.matrix, self.costs = sp.csr_array((0, 0)), np.zeros(0)
        self.sides, self.bounds = np.zeros((2, 0)), np.zeros((2, 0))

    def widen(self, size: int) -> None:
        """Add free variables without a cost, until there are `size`."""
        more = size - len(self.costs)
        self.matrix.resize((self.matrix.shape[0], size))
        self.costs = np.append(self.costs, np.zeros(more))
        self.bounds = np.hstack([self.bounds, np.outer([-np.inf, np.inf], np.ones(more))])

    def add_rows(self, matrix: sp.csr_array, sides: Floats) -> None:
        self.matrix = sp.vstack([self.matrix, matrix], format="csr")
        self.sides = np.hstack([self.sides, sides])

    def gap(self, x: Floats, duals: Floats) -> float:
        """How much lower than at x the objective may be, as far as these duals show."""
        reduced = self.costs - self.matrix.T @ duals
        terms = np.abs(self.costs) + abs(self.matrix).T @ np.abs(duals)
        reduced[np.abs(reduced) <= _ROUNDING * terms] = 0.0
        return _gain(reduced, x, self.bounds) + _gain(duals, self.matrix @ x, self.sides)


def _gain(prices: Floats, values: Floats, limits: Floats) -> float:
    room = np.where(prices > 0, values - limits[0], limits[1] - values)
    size = np.abs(values) + 1
    # A value that rounding has left just off its limit stands on it.
    return float(np.abs(prices) @ np.clip(room - 1e-12 * size, 0.0, _FARTHEST * size))
