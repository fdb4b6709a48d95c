"""Build the sums, sets and ranges that our models are made of, quickly on large grids."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from ..errors import InputError
from .rows import Term


def linear_sum(coefficients: Iterable[float], variables: Iterable[VarData]) -> LinearExpression:
    """Σ coefficient·variable, built several times faster than by `sum`."""
    pairs = zip(coefficients, variables, strict=True)
    return LinearExpression([MonomialTermExpression(pair) for pair in pairs])


def node_set(ids: Sequence[Hashable]) -> pyo.Set:
    """A Pyomo set of node ids, in order."""
    nodes = pyo.Set(initialize=ids, dimen=None)
    nodes.construct()
    if len(nodes) < len(ids):
        raise InputError("two node ids, such as 1 and (1,), are one index to Pyomo: rename one")
    return nodes


def variables_for(block: BlockData, name: str, terms: dict[int, Term]) -> dict[int, VarData]:
    """A variable for each term, since a grey box reads no expressions.

    This declares `name` and `name_definition` on the block.
    """
    block.add_component(name, variables := pyo.Var(list(terms)))
    block.add_component(f"{name}_definition", rows := pyo.Constraint(list(terms)))
    for key, term in terms.items():
        rows[key] = variables[key] == term
    return dict(variables.items())


def ranged(low: float, body: Term, high: float) -> tuple[Term, ...]:
    """The row low ≤ body ≤ high as Pyomo takes it. Either side may be infinite."""
    if low == high:
        return body, float(low)
    return float(low) if low > -np.inf else None, body, float(high) if high < np.inf else None
