"""The lowest eigenpairs of L(W)·v = λ·diag(d)·v, without the uniform mode."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from .. import sizes
from ..errors import InputError
from ..network import Floats, Network
from ..network.laplacian import Laplacian, SingularError, grounded, incidence_matrix

#: Eigenvalues within this relative distance of λ₂ count towards its multiplicity.
REPEATED = 1e-5


@dataclass(frozen=True, eq=False)
class Modes:
    """Ascending eigenvalues, with diag(d)-orthonormal vectors as columns."""

    values: Floats
    vectors: Floats
    #: v_tail − v_head, one row per branch.
    differences: Floats


def require_dense(network: Network, what: str) -> None:
    if network.n_nodes > sizes.MOST_DENSE_NODES:
        raise InputError(
            f"{what} needs dense matrices, which are limited to {sizes.MOST_DENSE_NODES:,} nodes; "
            f"{network.name} has {network.n_nodes:,}"
        )


def kron_modes(columns: Floats, follow: Floats, damping: Floats) -> tuple[Floats, Floats]:
    """All finite eigenpairs but the uniform mode, of one Laplacian or of a stack of them.

    `columns` are the Laplacian's at the nodes with damping. With A the block of the algebraic
    nodes, `follow` is −A⁻¹ times their rows of `columns`. These nodes are eliminated by Kron
    reduction: see Dörfler and Bullo, "Kron reduction of graphs with applications to electrical
    networks", IEEE Transactions on Circuits and Systems I 60(1), 2013.
    """
    dynamic = damping > 0
    root, reduced = np.sqrt(damping[dynamic]), columns
    if not dynamic.all():
        reduced = columns[..., dynamic, :] + columns[..., ~dynamic, :].swapaxes(-1, -2) @ follow
    masses = np.outer(root, root)
    reduced = reduced / masses
    # Lift the uniform mode above all the others, and drop it.
    reduced += 2 * np.abs(reduced).sum(axis=-1).max() / damping.sum() * masses
    values, standard = np.linalg.eigh(reduced)
    moving = standard[..., :-1] / root[:, None]
    vectors = np.empty((*columns.shape[:-1], len(root) - 1))
    vectors[..., dynamic, :], vectors[..., ~dynamic, :] = moving, follow @ moving
    return values[..., :-1], vectors


class Spectrum:
    """An eigensolver for one graph and its dampings, which starts from its last answer."""

    def __init__(self, network: Network) -> None:
        self._tail, self._head, self._damping = network.tail, network.head, network.damping
        self.incidence = incidence_matrix(network.n_nodes, network.tail, network.head)
        self.dynamic = network.damping > 0
        self._root = np.sqrt(network.damping[self.dynamic])
        self._uniform = self._root / np.linalg.norm(self._root)
        few_modes = len(self._root) <= sizes.MOST_CLUSTER_MODES + 8
        self._dense = few_modes or network.n_nodes <= sizes.DENSE_CLUSTER_NODES
        self._lone_dense = few_modes or network.n_nodes <= sizes.DENSE_EIGENVALUE_NODES
        self._start = np.zeros(len(self._root))

    @cached_property
    def grounded(self) -> Laplacian:
        return grounded(self._tail, self._head, self._damping)

    @cached_property
    def algebraic(self) -> Laplacian:
        return Laplacian(self._tail, self._head, ~self.dynamic)

    @cached_property
    def _whole(self) -> Laplacian:
        return Laplacian(self._tail, self._head, np.ones(len(self._damping), dtype=bool))

    def lowest(self, weights: Floats, window: float = 0.0, at_least: int = 1) -> Modes:
        """λ₂, every eigenvalue within `window` of it, and more to make up `at_least`."""
        at_least = min(at_least, len(self._root) - 1)
        if not (self._dense if window or at_least > 1 else self._lone_dense):
            return self._sparse(weights, window, at_least)
        values, vectors = self._decompose(weights)
        count = max(at_least, int(np.searchsorted(values, values[0] + window, side="right")))
        return self._polished(weights, vectors[:, :count])

    def everything(self, weights: Floats) -> Modes:
        """All the finite eigenpairs, by a dense method."""
        values, vectors = self._decompose(weights)
        near = np.count_nonzero(values - values[0] <= 0.01 * abs(values[0]))
        cluster = self._polished(weights, vectors[:, :near])
        values[:near], vectors[:, :near] = cluster.values, cluster.vectors
        return Modes(values, vectors, self.incidence @ vectors)

    def count_below(self, weights: Floats, level: float) -> int:
        """How many eigenvalues lie below `level`, the uniform mode aside."""
        if self._lone_dense:
            return int(np.count_nonzero(self._decompose(weights)[0] < level))
        pivots = self._whole.factor(weights, -level * self._damping).negative_pivots()
        return pivots - self._algebraic_pivots(weights) - int(level > 0)

    def _algebraic_pivots(self, weights: Floats) -> int:
        if self.dynamic.all() or weights.min() >= 0:
            return 0
        return self.algebraic.factor(weights).negative_pivots()

    def _polished(self, weights: Floats, vectors: Floats) -> Modes:
        """Rayleigh–Ritz on branch differences, which stay accurate when weights span decades."""
        if not np.isfinite(vectors).all():
            raise SingularError("the modes are not finite, as at a resonance")
        differences = self.incidence @ vectors
        values, turn = scipy.linalg.eigh(
            differences.T @ (weights[:, None] * differences),
            vectors.T @ (self._damping[:, None] * vectors),
        )
        return Modes(values, vectors @ turn, differences @ turn)

    def _decompose(self, weights: Floats) -> tuple[Floats, Floats]:
        if self.dynamic.all():
            size = len(self._root)
            columns, follow = np.zeros((size, size)), np.zeros((0, size))
            np.subtract.at(columns, (self._tail, self._head), weights)
            columns += columns.T
            np.fill_diagonal(columns, -columns.sum(axis=1))
        else:
            matrix = self.incidence.T @ sp.diags_array(weights) @ self.incidence
            columns, factors = (
                matrix.tocsc()[:, self.dynamic].toarray(),
                self.algebraic.factor(weights),
            )
            follow = -np.column_stack([factors.solve(each) for each in columns.T])[~self.dynamic]
        return kron_modes(columns, follow, self._damping)

    def _sparse(self, weights: Floats, window: float, at_least: int) -> Modes:
        floor = self._floor(weights)
        modes = self._polished(weights, self._lanczos(weights, floor, at_least, None))
        # One Lanczos run can miss copies of a repeated eigenvalue; inertia tells how many.
        level = modes.values[0] + window
        wanted = self.count_below(weights, level) if window else 0
        while (missing := wanted - np.count_nonzero(modes.values < level)) > 0:
            room = sizes.MOST_CLUSTER_MODES - len(modes.values)
            if room <= 0:
                break
            more = self._lanczos(weights, floor, min(int(missing), room, 4), modes.vectors)
            found = self._polished(weights, np.hstack([modes.vectors, more]))
            if np.count_nonzero(found.values < level) == wanted - missing:
                break
            modes = found
        self._start = self._root * modes.vectors[self.dynamic, :at_least].sum(axis=1)
        return modes

    def _floor(self, weights: Floats) -> float:
        """A level below every eigenvalue: 0, unless negative weights make a negative mode."""
        try:
            self.grounded.factor(weights)
            if weights.min() >= 0:
                return 0.0
            if self.grounded.negative_pivots() <= self._algebraic_pivots(weights):
                return 0.0
        except SingularError:
            pass
        floor = -1e-3 * float(np.median(np.abs(weights[weights != 0]))) / self._damping.max()
        while self.count_below(weights, floor) > 0:
            floor *= 3.0
        return floor

    def _bisected(self, weights: Floats, floor: float, rank: int) -> float:
        """A level just below the eigenvalue of this rank, λ₂ being the first, by inertia."""
        low, high = floor, float(np.abs(weights).sum() / self._damping.sum())
        while self.count_below(weights, high) < rank:
            low, high = high, 2 * high
        for _ in range(200):
            if high - low <= 1e-10 * abs(high):
                break
            middle = (low + high) / 2
            low, high = (
                (middle, high) if self.count_below(weights, middle) < rank else (low, middle)
            )
        return low - 1e-10 * abs(high)

    def _with_algebraic(self, weights: Floats, standard: Floats) -> Floats:
        """Vectors on all nodes, from their form √d·v on those with damping."""
        vectors = np.zeros((len(self._damping), standard.shape[1]))
        vectors[self.dynamic] = standard / self._root[:, None]
        if not self.dynamic.all():
            pull = self.incidence.T @ (weights[:, None] * (self.incidence @ vectors))
            factors = self.algebraic.factor(weights)
            vectors -= np.column_stack([factors.solve(column) for column in pull.T])
        return vectors

    def _lanczos(self, weights: Floats, floor: float, count: int, known: Floats | None) -> Floats:
        """Vectors of the next `count` eigenvalues, by Lanczos on (L − floor·diag(d))⁻¹."""
        factors = self._whole.factor(weights, -floor * self._damping) if floor else self.grounded
        basis = self._uniform[None, :]
        if known is not None:
            basis = np.vstack([basis, known[self.dynamic].T * self._root])
        place = slice(None) if self.dynamic.all() else self.dynamic
        right = np.zeros(len(self._damping))

        def deflated(vector: Floats) -> Floats:
            return vector - (basis @ vector) @ basis

        def inverse(vector: Floats) -> Floats:
            right[place] = self._root * deflated(vector)
            return factors.solve(right)

        size = len(self._root)
        operator = LinearOperator(
            (size, size), lambda y: deflated(self._root * inverse(y)[place]), dtype=float
        )
        # Some noise keeps a start that is itself an eigenvector from hiding a lower one.
        noise = np.random.default_rng(len(basis)).standard_normal(size) / np.sqrt(size)
        start = deflated(self._start + 1e-3 * noise)
        standard = _largest_eigenvectors(operator, count, start)
        if standard is None:
            # Just below its eigenvalue, a few inverse iterations single out each vector.
            for _ in range(count):
                level = self._bisected(weights, floor, len(basis))
                factors = self._whole.factor(weights, -level * self._damping)
                vector = np.random.default_rng(len(basis)).standard_normal(size)
                for _ in range(4):
                    vector = deflated(operator @ vector)
                    vector /= np.linalg.norm(vector)
                basis = np.vstack([basis, vector])
            vectors = self._with_algebraic(weights, basis[-count:].T)
        else:
            vectors = np.column_stack([inverse(vector) for vector in standard.T])
        vectors -= self._damping @ vectors / self._damping.sum()
        return vectors / np.sqrt(self._damping @ vectors**2)


def _largest_eigenvectors(operator: LinearOperator, count: int, start: Floats) -> Floats | None:
    """Find the largest eigenvectors by ARPACK, or None if their values lie too close for it."""
    for span in (4 * count + 6, 4 * count + 40):
        with suppress(ArpackError):
            span = min(len(start), span)
            return eigsh(operator, count, which="LA", v0=start, ncv=span, maxiter=25, tol=1e-11)[1]
    return None
