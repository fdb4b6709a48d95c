"""Compare the program that IPOPT is given with the model as Pyomo itself evaluates it.

A point can be feasible for the model and yet optimal only for a wrong translation of it. No check
of that point would notice, so the two are compared at a random one.
"""

from __future__ import annotations

import numpy as np

from ....network import Floats
from ....pyomo_tools.rows import evaluate
from ....pyomo_tools.values import restore_values
from .algebraic import Algebraic

#: As a share of the sum of a row's terms.
_ROUNDING = 1e-9


def mistranslated(algebraic: Algebraic, near: Floats) -> str | None:
    """The name of a row or objective that has another value in the program, if one has."""
    x = _random_point(algebraic, near[: len(algebraic.variables)])
    before = [(variable, variable.value) for variable in algebraic.variables]
    try:
        restore_values(list(zip(algebraic.variables, x.tolist(), strict=True)))
        stated = [row.to_bounded_expression(evaluate_bounds=True) for row in algebraic.constraints]
        low, body, high = (
            np.array([(a, evaluate(b), c) for a, b, c in stated], float).reshape(-1, 3).T
        )
        aim = algebraic.objective
        cost = 0.0 if aim is None else int(aim.sense) * evaluate(aim.expr)
    finally:
        restore_values(before)
    rows, (places, columns) = algebraic.rows(x), algebraic.jacobian_places
    with np.errstate(invalid="ignore"):
        terms = np.bincount(places, np.abs(algebraic.jacobian(x) * x[columns]), len(rows))
        # The writer moves constants to the sides, so it is the distances to those that must agree.
        for side, written in ((low, algebraic.lower), (high, algebraic.upper)):
            allowed = _ROUNDING * (terms + np.abs(body) + np.abs(side) + np.abs(written))
            if (wrong := np.abs((body - side) - (rows - written)) > allowed).any():
                return str(algebraic.constraints[wrong.argmax()].name)
        allowed = _ROUNDING * (np.abs(algebraic.gradient(x) * x).sum() + abs(cost))
    return aim.name if aim is not None and abs(algebraic.value(x) - cost) > allowed else None


def _random_point(algebraic: Algebraic, near: Floats) -> Floats:
    """Within the bounds and close to `near`, where the functions are likely to have a value."""
    reach = 0.1 * (np.abs(near) + 1)
    low, high = (np.clip(near + s * reach, algebraic.x_lower, algebraic.x_upper) for s in (-1, 1))
    return low + np.random.default_rng(0).uniform(0.1, 0.9, len(near)) * (high - low)
