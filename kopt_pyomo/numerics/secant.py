"""A Hessian that is learnt from the gradients along a solver's path."""

from __future__ import annotations

import numpy as np

from ..network import Floats


class SecantHessian:
    """The symmetric rank-one update, which suits a function of either curvature.

    See Nocedal and Wright, Numerical Optimization, 2nd edition, 2006, section 6.2.
    """

    def __init__(self, size: int) -> None:
        self.matrix = np.zeros((size, size))
        self._last: tuple[Floats, Floats] | None = None

    def update(self, x: Floats, gradient: Floats) -> None:
        if self._last is not None:
            step = x - self._last[0]
            missed = gradient - self._last[1] - self.matrix @ step
            # A change of the gradient at right angles to the step would give an endless update.
            if abs(missed @ step) > 1e-2 * np.linalg.norm(missed) * np.linalg.norm(step):
                self.matrix += np.outer(missed, missed) / (missed @ step)
        self._last = x, gradient
