"""What the readers of cost curves share."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from ...network.costs import CostCurve

#: A `CostCurve` or None for each generator.
Curves = NDArray[np.object_]
#: What a table with the wrong shapes, types or figures raises.
FAULTS = (ValueError, TypeError, OverflowError)


def polynomial(coefficients: Iterable[float]) -> CostCurve | None:
    """The curve of these coefficients, constant first, without the zeros that pad them."""
    terms = list(coefficients)
    while len(terms) > 1 and terms[-1] == 0:
        terms.pop()
    return CostCurve(tuple(terms)) if terms else None


def piecewise(points: Iterable[tuple[float, float]]) -> CostCurve | None:
    """The curve through these points. A fixed unit may repeat a point, or have only one."""
    distinct = [point for point, _ in groupby(points)]
    if len(distinct) < 2:
        return polynomial(cost for _, cost in distinct)
    return CostCurve(points=tuple(distinct))


def unread(count: int, place: object, fault: object, notes: list[str]) -> Curves:
    """No curve for any generator, with a note. If only some were lost, those would seem free."""
    notes.append(f"The costs were not read: {place}: {fault}.")
    return np.full(count, None)
