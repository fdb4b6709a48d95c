import pickle

import numpy as np
import pytest

from kopt_pyomo import InputError
from kopt_pyomo.network import GeneratorTable
from kopt_pyomo.network.costs import CostCurve

QUADRATIC = CostCurve((5.0, 2.0, 0.5))
KINKED = CostCurve(points=((10, 100), (20, 150), (40, 350)))


def test_values_between_and_beyond_the_points():
    assert QUADRATIC(4) == 21 and QUADRATIC.segments == []
    assert [KINKED(mw) for mw in (0, 15, 20, 30, 50)] == [50, 125, 150, 250, 450]
    assert KINKED.segments == [(5, 50), (10, -50)]
    assert len({KINKED, CostCurve(points=[[10, 100], [20, 150], [40, 350]]), QUADRATIC}) == 2


def test_convexity_allows_for_rounded_figures():
    rounded = CostCurve(points=((0, 0), (10, 333.34), (20, 666.67), (30, 1000)))
    assert rounded.segments[1][0] < rounded.segments[0][0]
    assert all(c.is_convex for c in (QUADRATIC, KINKED, rounded, CostCurve((1, -2, 0, 0))))
    falling = CostCurve(points=((0, 0), (10, 200), (20, 399)))
    assert not any(c.is_convex for c in (falling, CostCurve((0, 1, -1)), CostCurve((0, 0, 1, 1))))


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"coefficients": (1,), "points": KINKED.points},
        {"coefficients": (np.nan,)},
        {"points": ((0, 0),)},
        {"points": ((1, 0), (1, 5))},
    ],
)
def test_what_is_no_curve_is_refused(given):
    with pytest.raises(InputError, match="cost curve"):
        CostCurve(**given)


def test_the_curves_follow_their_rows():
    free = GeneratorTable(bus=(1,), ids=("a",), power=np.array([9.0]))
    paid = GeneratorTable(
        bus=(2, 3), ids=("b", "c"), power=np.array([0.04, 0.3]), costs=(QUADRATIC, KINKED)
    )
    assert free.costs == (None,) and free.cost(free.power, 100) is None
    table = pickle.loads(pickle.dumps(free.followed_by(paid)))[np.array([2, 0, 1])].rebased(4)
    assert table.costs == (KINKED, None, QUADRATIC)
    assert table.cost(table.power, 400) == pytest.approx(271)
