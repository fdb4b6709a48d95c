"""Sparse weighted Laplacians of one fixed graph: solves and eigenvalue counts."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..errors import KoptError
from .arrays import Floats, Ints, Mask

_MOST_ZEROS = 100
#: This many solves cost less than one pass over the factors in Python.
_FEW_SOLVES = 200


class SingularError(KoptError, ArithmeticError):
    """The weights cancel, so the Laplacian has a second zero eigenvalue."""


def incidence_matrix(size: int, tail: Ints, head: Ints) -> sp.csr_array:
    """B, one row per branch, with (Bφ)_e = φ_tail − φ_head."""
    count = len(tail)
    columns = np.column_stack([tail, head]).ravel()
    starts = 2 * np.arange(count + 1)
    return sp.csr_array((np.tile([1.0, -1.0], count), columns, starts), shape=(count, size))


class Laplacian:
    """LDLᵀ factors of Bᵀ·diag(weights)·B + diag(extra), restricted to the nodes in `keep`.

    The ordering is found once, so `factor` is cheap to call again with new weights.
    """

    def __init__(self, tail: Ints, head: Ints, keep: Mask) -> None:
        self.kept = np.flatnonzero(keep)
        size = len(self.kept)
        place = np.where(keep, np.cumsum(keep) - 1, -1)
        low, high = np.minimum(place[tail], place[head]), np.maximum(place[tail], place[head])
        rows, columns = np.concatenate([low, high, low]), np.concatenate([low, high, high])
        used = rows >= 0
        # Upper-triangle entries in column-major order, which is how CSC stores them.
        keys, slot = np.unique(columns[used] * size + rows[used], return_inverse=True)
        branch = np.tile(np.arange(len(tail)), 3)[used]
        sign = np.repeat([1.0, 1.0, -1.0], len(tail))[used]
        self._assemble = sp.csr_array((sign, (slot, branch)), shape=(len(keys), len(tail)))
        starts = np.searchsorted(keys // size, np.arange(size + 1))
        self._upper = sp.csc_matrix((np.zeros(len(keys)), keys % size, starts), shape=(size, size))
        self._diagonal = starts[1:] - 1
        self._ldl: Any = None
        self._solver: Any = None
        self._thin = False

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_ldl": None, "_solver": None}

    def lower_triangle(self, weights: Floats) -> sp.coo_array:
        """The matrix's lower triangle. Its pattern does not depend on the weights."""
        rows = np.repeat(np.arange(len(self.kept)), np.diff(self._upper.indptr))
        return sp.coo_array(
            (self._assemble @ weights, (rows, self._upper.indices)), shape=self._upper.shape
        )

    def factor(
        self, weights: Floats, extra: Floats | None = None, *, connected: bool = False
    ) -> Laplacian:
        """Factorise for these branch weights and an optional per-node diagonal term.

        `connected` promises that the graph holds together without the branches of weight zero,
        which spares a test of the factors.
        """
        self._upper.data = self._assemble @ weights
        if extra is not None:
            self._upper.data[self._diagonal] += extra[self.kept]
        # qdldl's update is silent at a zero pivot, which only such a matrix is safe from.
        least = weights[weights != 0].min() if connected else weights.min()
        definite = least > 1e-13 * weights.max() and (extra is None or extra.min() >= 0)
        try:
            # Lines that are not built would fill the factors, if they stayed in the pattern.
            if (thin := int(np.sum(self._upper.data == 0)) > _MOST_ZEROS) or self._thin:
                self._ldl, upper = None, self._upper.copy()
                upper.eliminate_zeros()
                self._ldl, self._thin = (
                    qdldl.Solver(upper if thin else self._upper, upper=True),
                    thin,
                )
            elif self._ldl is None:
                self._ldl = qdldl.Solver(self._upper, upper=True)
            else:
                self._ldl.update(self._upper, upper=True)
            self._solver = self._ldl
        except (RuntimeError, ValueError):
            self._solver = None
        if self._solver is None or not (definite or self._accurate()):
            # LDLᵀ does not pivot, and with mixed signs it can meet a zero pivot.
            try:
                self._solver = splu(self._matrix())
            except RuntimeError as error:
                raise SingularError("the branch weights cancel") from error
        return self

    def solve(self, right: Floats) -> Floats:
        """Solve on the kept nodes. Both vectors span all nodes; the answer is 0 elsewhere."""
        answer = np.zeros(len(right))
        answer[self.kept] = self._solver.solve(right[self.kept])
        return answer

    def solve_rows(self, rights: Floats) -> Floats:
        """Solve for several right-hand sides, which are the rows of `rights`."""
        answers, solve = np.zeros(rights.shape), self._solver.solve
        for answer, right in zip(answers, rights.take(self.kept, 1), strict=True):
            answer[self.kept] = solve(right)
        return answers

    def inverse_diagonal(self, nodes: Ints) -> Floats:
        """The inverse's diagonal entries at these kept nodes."""
        if self._solver is not self._ldl or len(nodes) <= _FEW_SOLVES:
            size = int(self.kept[-1]) + 1
            return np.array([self.solve(np.eye(1, size, node)[0])[node] for node in nodes])
        lower, pivots, order = self._ldl.factors()
        columns = np.argsort(order)[np.searchsorted(self.kept, nodes)]
        return _selected_inverse(sp.csc_array(lower), pivots, columns)

    def negative_pivots(self) -> int:
        """The number of negative eigenvalues, by Sylvester's law of inertia."""
        ldl = self._ldl
        if self._solver is not ldl:
            # Step past the zero pivot; uneven steps keep equal entries from cancelling again.
            nudged = self._upper.copy()
            steps = np.random.default_rng(0).uniform(1e-11, 2e-11, len(self.kept))
            nudged.data[self._diagonal] += steps * abs(self._matrix()).sum(axis=0).A1
            ldl = qdldl.Solver(nudged, upper=True)
        return int(np.count_nonzero(ldl.factors()[1] < 0))

    def _matrix(self) -> sp.csc_matrix:
        return (self._upper + sp.triu(self._upper, 1).T).tocsc()

    def _accurate(self) -> bool:
        upper = self._upper
        probe = np.cos(np.arange(len(self.kept)))
        answer = self._ldl.solve(probe)
        residual = upper @ answer + upper.T @ answer - upper.data[self._diagonal] * answer - probe
        scale = np.abs(upper.data).max() * np.abs(answer).max()
        return bool(np.isfinite(scale) and np.abs(residual).max() <= 1e-11 * scale)


def _selected_inverse(lower: sp.csc_array, pivots: Floats, wanted: Ints) -> Floats:
    """Diagonal entries of the inverse Z of (I + lower)·diag(pivots)·(I + lower)ᵀ.

    By Takahashi's recurrence, column j of Z needs Z only on the rows that column j of `lower` has.
    The first of those is j's parent, whose own rows include all the others.

    See Erisman and Tinney, "On computing certain elements of the inverse of a sparse matrix",
    Communications of the ACM 18(3), 1975.
    """
    starts, children, seen = lower.indptr.tolist(), defaultdict(list), set()
    for column in wanted.tolist():
        while column >= 0 and column not in seen:
            seen.add(column)
            is_root = starts[column] == starts[column + 1]
            parent = -1 if is_root else int(lower.indices[starts[column]])
            children[parent].append(column)
            column = parent
    diagonal = np.zeros(len(pivots))
    stack = [(root, np.zeros(0, np.intp), np.zeros((0, 0))) for root in children[-1]]
    while stack:
        column, parent_rows, parent_block = stack.pop()
        span = slice(starts[column], starts[column + 1])
        rows, entries = lower.indices[span], lower.data[span]
        places = parent_rows.searchsorted(rows)
        block = np.empty((len(rows) + 1,) * 2)
        block[1:, 1:] = parent_block.take(places, 0).take(places, 1)
        block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ entries
        block[0, 0] = diagonal[column] = 1 / pivots[column] - entries @ block[0, 1:]
        own_rows = np.concatenate([[column], rows])
        stack += [(child, own_rows, block) for child in children[column]]
    return diagonal[wanted]


def grounded(tail: Ints, head: Ints, damping: Floats) -> Laplacian:
    """The Laplacian without its reference node, which is the first node that has damping."""
    return Laplacian(tail, head, np.arange(len(damping)) != reference_node(damping))


def reference_node(damping: Floats) -> int:
    """The node whose potential is held at zero."""
    return int(np.argmax(damping > 0))


def negative_modes(tail: Ints, head: Ints, weights: Floats, damping: Floats) -> int:
    """The number of negative eigenvalues of L·v = λ·diag(damping)·v.

    It is the count of negative pivots of the grounded Laplacian, less that of its algebraic block.
    """
    if weights.min() >= 0:
        return 0
    count = grounded(tail, head, damping).factor(weights).negative_pivots()
    if count and (damping == 0).any():
        count -= Laplacian(tail, head, damping == 0).factor(weights).negative_pivots()
    return count


class LinearFlow:
    """The cut-set (DC) flow: δ = Bφ − shift, with Bᵀ(K·δ) = ω."""

    def __init__(
        self, tail: Ints, head: Ints, coupling: Floats, shift: Floats, damping: Floats
    ) -> None:
        self.incidence = incidence_matrix(len(damping), tail, head)
        self._outflow = self.incidence.T.tocsr()
        self._coupling, self._shift = coupling, shift
        #: Each node's part of a mismatch.
        self.share: Floats = damping / damping.sum()
        self._laplacian = grounded(tail, head, damping).factor(coupling)

    def solve(self, right: Floats) -> Floats:
        """The φ with L(K)·φ = right, zero at the reference node."""
        potential = self._laplacian.solve(right)
        # Couplings span many decades in real grids; one refinement restores the lost digits.
        residual = right - self._outflow @ (self._coupling * (self.incidence @ potential))
        return potential + self._laplacian.solve(residual)

    def transfers(self, tail: Ints, head: Ints) -> Floats:
        """φ, one row for each unit of power sent from a `tail` to its `head`."""
        pushes, rows = np.zeros((len(tail), len(self.share))), np.arange(len(tail))
        pushes[rows, tail], pushes[rows, head] = 1.0, -1.0
        if self._needs_refinement:
            return np.array([self.solve(push) for push in pushes])
        return self._laplacian.solve_rows(pushes)

    def rough_potentials(self, flows: Floats) -> Floats:
        """φ for the injections that each row of branch flows needs, without a refinement."""
        return self._laplacian.solve_rows((self._outflow @ flows.T).T)

    @cached_property
    def _needs_refinement(self) -> bool:
        probe = self.balanced(np.cos(np.arange(len(self.share))))
        rough, fine = self._laplacian.solve(probe), self.solve(probe)
        return bool(np.abs(rough - fine).max() > 1e-10 * np.abs(fine).max())

    def balanced(self, omega: Floats) -> Floats:
        """The injections with their mismatch spread in proportion to damping."""
        return omega - omega.sum() * self.share

    def potential(self, omega: Floats) -> Floats:
        """φ for these injections, once balanced."""
        return self.solve(self.balanced(omega) + self._outflow @ (self._coupling * self._shift))

    def delta(self, omega: Floats) -> Floats:
        """δ of every branch for these injections."""
        return self.incidence @ self.potential(omega) - self._shift

    def pull_back(self, slope: Floats) -> Floats:
        """The gradient in ω of slope·δ(ω)."""
        gradient = self.solve(self._outflow @ slope)
        return gradient - gradient @ self.share
