"""The operator T = (A − σE)⁻¹E. Its eigenvalues θ give those of A·v = μ·E·v, as μ = σ + 1/θ."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...detailed.pencil import Pencil
from ...detailed.plants import ControlsError
from ...network import Complexes, Ints
from ...numerics.clock import check_time

WORK = "finding the modes of the detailed model"


class Shifted(NamedTuple):
    """T for one σ, on the states. The other variables follow from them."""

    #: Those of the transpose of A − σE, with which SuperLU solves twice as fast.
    factors: Any
    #: The place in the factors of each variable and of each state, and the states' columns of E.
    place: Ints
    states: Ints
    e: sp.csc_array

    def times(self, columns: Complexes) -> Any:
        return self.factors.solve(self.e @ columns, "T")[self.states]

    def transposed_times(self, columns: Complexes) -> Any:
        return self.e.T @ self._solve_transposed(columns)

    def whole(self, left: Complexes, right: Complexes) -> tuple[Complexes, Complexes]:
        """(A − σE)⁻ᵀ·left and (A − σE)⁻¹E·right, over all the variables."""
        on_right = self.factors.solve(self.e @ right, "T")
        return self._solve_transposed(left)[self.place], on_right[self.place]

    def _solve_transposed(self, columns: Complexes) -> Any:
        spread = np.zeros((len(self.place), columns.shape[1]), complex)
        spread[self.states] = columns
        return self.factors.solve(spread)


class Shifts:
    """Factors a pencil at any σ. The order of elimination is sought only for the first."""

    def __init__(self, pencil: Pencil) -> None:
        self.n_states, self._states = len(pencil.states), pencil.states
        #: The transpose of A + jE, which holds the two on one pattern.
        self._both = sp.csc_array((pencil.a + 1j * pencil.e).T)
        self._place, self._e = np.arange(pencil.a.shape[0]), pencil.e[:, pencil.states]
        self._ordering = "MMD_AT_PLUS_A"

    def at(self, shift: complex) -> Shifted:
        check_time(WORK)
        both = self._both
        entries = both.data.real - shift * both.data.imag
        matrix = sp.csc_array((entries, both.indices, both.indptr), shape=both.shape)
        try:
            factors = splu(matrix, self._ordering, 0.01, relax=1, panel_size=1)
        except RuntimeError as error:
            raise ControlsError(f"the detailed model's equations are singular: {error}") from error
        shifted = Shifted(factors, self._place, self._place[self._states], self._e)
        if self._ordering != "NATURAL":
            self._place, order = factors.perm_c.astype(np.intp), np.argsort(factors.perm_c)
            self._both, self._e = both[order][:, order].sorted_indices(), self._e[order]
            self._ordering = "NATURAL"
        return shifted
