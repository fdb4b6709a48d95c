"""The unit in which each variable of a set of rows is near 1, whatever units it was written in.

This is the scaling of Curtis and Reid, "On the automatic scaling of matrices for Gaussian
elimination", IMA Journal of Applied Mathematics 10(1), 1972. It is reweighted, so that a few tiny
coefficients or loose bounds do not count.
"""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp

from ..network import Floats

_REWEIGHTINGS = 6


def natural_units(sizes: sp.coo_array, known: Floats) -> Floats:
    """Units u that make the terms sizes[i, j]·u[j] of each row i about equal.

    `known` holds the units that are given, and NaN for the others. A variable that no row ties to
    a known one gets a unit near 1.
    """
    count, free = sizes.shape[0], np.isnan(known)
    given, entries = np.log2(np.where(free, 1.0, known)), np.arange(sizes.nnz)
    # Each entry asks that log size + log u[j] = log r[i], where r[i] is the size of its row.
    by_unit = sp.csr_array((np.ones(sizes.nnz), (entries, sizes.col)), (sizes.nnz, len(known)))
    by_row = sp.csr_array((-np.ones(sizes.nnz), (entries, sizes.row)), (sizes.nnz, count))
    matrix = sp.hstack([by_row, by_unit[:, free]], format="csr")
    wanted, weights = -np.log2(sizes.data) - given[sizes.col], np.ones(sizes.nnz)
    for _ in range(_REWEIGHTINGS):
        weighted = matrix.T @ sp.diags_array(weights)
        normal = weighted @ matrix + 1e-8 * sp.eye_array(matrix.shape[1])
        found = qdldl.Solver(sp.csc_matrix(normal)).solve(weighted @ wanted)
        weights = 1 / np.maximum(np.abs(matrix @ found - wanted), 1.0)
    given[free] = found[count:]
    return 2.0**given
