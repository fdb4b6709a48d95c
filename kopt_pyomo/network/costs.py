"""What a generator's real output costs."""

from __future__ import annotations

import math
from bisect import bisect
from dataclasses import dataclass
from itertools import chain, pairwise

from ..errors import InputError

#: Rounded figures may lift a segment's line above another point by this share of the costs' range.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class CostCurve:
    """The cost per hour of an output in MW: a polynomial, or straight lines between points."""

    #: The polynomial's coefficients, with the constant first.
    coefficients: tuple[float, ...] = ()
    #: (MW, cost per hour), rising in MW. The first and last segments continue beyond the ends.
    points: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", tuple(map(float, self.coefficients)))
        object.__setattr__(self, "points", tuple((float(p), float(c)) for p, c in self.points))
        if bool(self.coefficients) == bool(self.points):
            raise InputError("a cost curve needs either coefficients or points")
        if not all(map(math.isfinite, chain(self.coefficients, *self.points))):
            raise InputError("the cost curve has a figure that is not finite")
        if len(self.points) == 1 or any(b[0] <= a[0] for a, b in pairwise(self.points)):
            raise InputError("the cost curve needs two or more points that rise in MW")

    def __call__(self, mw: float) -> float:
        if self.coefficients:
            return float(sum(each * mw**degree for degree, each in enumerate(self.coefficients)))
        slope, intercept = self.segments[bisect([p for p, _ in self.points[1:-1]], mw)]
        return float(slope * mw + intercept)

    @property
    def segments(self) -> list[tuple[float, float]]:
        """The slope and the intercept of each straight piece. A polynomial has none."""
        slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(self.points)]
        return [(s, cost - s * mw) for s, (mw, cost) in zip(slopes, self.points, strict=False)]

    @property
    def is_convex(self) -> bool:
        """Whether it is a convex polynomial of degree 2 at most, or the maximum of its segments."""
        if self.coefficients:
            return not any(self.coefficients[3:]) and sum(self.coefficients[2:3]) >= 0
        costs = [cost for _, cost in self.points]
        allowed = _ROUNDING * (max(costs) - min(costs))
        return all(
            slope * mw + intercept - cost <= allowed
            for slope, intercept in self.segments
            for mw, cost in self.points
        )
