"""The types of the package's arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]
#: NumPy's annotations lose track of which arithmetic is complex.
Complexes = NDArray[np.inexact[Any]]
