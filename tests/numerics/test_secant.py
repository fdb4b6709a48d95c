"""The learnt Hessian, on quadratic functions whose true one is known."""

import numpy as np
import pytest

from kopt_pyomo.numerics.secant import SecantHessian


@pytest.mark.parametrize("seed", range(3))
def test_it_has_the_true_curvature_along_the_last_step_for_any_weights(seed):
    rng, secant = np.random.default_rng(seed), SecantHessian()
    roots, path = rng.normal(size=(3, 6, 6)), rng.normal(size=(30, 6))
    hessians = roots @ roots.transpose(0, 2, 1)
    for count, x in enumerate(path):
        # The third function joins late, and a solver may ask twice at one point.
        for _ in range(2):
            secant.add(x, (hessians @ x)[: 2 + (count > 20)])
    for weights in ([1.0, 0.0, 0.0], [1e-4, 1e3, 2.0]):
        matrix, step = secant.matrix(np.array(weights)), path[-1] - path[-2]
        assert matrix @ step == pytest.approx(np.tensordot(weights, hessians, 1) @ step)
        assert np.linalg.eigvalsh(matrix)[0] > 0
