"""The Hessian of a weighted sum of functions, learnt from their gradients along a solver's path."""

from __future__ import annotations

from collections import deque
from itertools import pairwise

import numpy as np

from ..network import Floats

_MEMORY = 20
#: A direction that no step has tried gets this share of the last step's curvature.
_UNTRIED = 0.1


class SecantHessian:
    """Limited-memory BFGS, which keeps each function's own gradients.

    The weights are a solver's multipliers, and change by orders of magnitude on its way. So the
    matrix is always built afresh, with the present ones. See Nocedal and Wright, Numerical
    Optimization, 2nd edition, 2006, section 7.2.
    """

    def __init__(self) -> None:
        self._path: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def add(self, x: Floats, jacobian: Floats) -> None:
        """Note a point. Its Jacobian may have more rows than the earlier ones, at its end."""
        if not self._path or (self._path[-1][0] != x).any():
            self._path.append((x, jacobian))

    def matrix(self, weights: Floats) -> Floats:
        pairs = []
        for (start, before), (end, after) in pairwise(self._path):
            rows = len(before)
            pairs.append((end - start, weights[:rows] @ (after[:rows] - before)))
        norm, size = np.linalg.norm, len(self._path[-1][0])
        level = _UNTRIED * norm(pairs[-1][1]) / norm(pairs[-1][0]) if pairs else 0.0
        # The matrix is level·I + Σ factor·vector·vectorᵀ.
        vectors, factors = np.zeros((2 * len(pairs), size)), np.zeros(2 * len(pairs))
        for i, (step, change) in enumerate(pairs):
            if (curvature := change @ step) > 1e-2 * norm(change) * norm(step):
                expected = level * step + factors * (vectors @ step) @ vectors
                vectors[2 * i], factors[2 * i] = change, 1 / curvature
                if expected @ step > 1e-10 * curvature:
                    vectors[2 * i + 1], factors[2 * i + 1] = expected, -1 / (expected @ step)
        return np.asarray(level * np.eye(size) + vectors.T * factors @ vectors)
