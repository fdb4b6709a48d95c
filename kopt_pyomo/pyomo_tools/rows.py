"""Evaluate Pyomo expressions at the current point, and measure rows against their own size."""

from __future__ import annotations

import math
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    Expr_ifExpression,
    LinearExpression,
    MonomialTermExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RangedExpression
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from .internals import apply_operation
from .values import EVERYWHERE

#: A scalar Pyomo expression of the host, or a plain number.
Term: TypeAlias = NumericValue
_PLAIN_DEPTH = 8
_UNDEFINED = (ArithmeticError, ValueError, TypeError)


def evaluate(expression: Term) -> float:
    """The expression's present value, or NaN where it has none.

    Unlike Pyomo's `value`, it never enters the branch of an `Expr_if` that its condition guards.
    """
    try:
        try:
            return float(_plain(expression, _PLAIN_DEPTH))
        except _UNDEFINED:
            return float(_guarded(expression))
    except (*_UNDEFINED, RecursionError):
        return math.nan


def _plain(node: Term, depth: int) -> float:
    """Sums and products near the top are worked out here, several times as fast as by Pyomo."""
    kind = type(node)
    if kind is VarData:
        return node.value
    if kind is float or kind is int:
        return node
    if depth and kind in (LinearExpression, SumExpression):
        return sum([_plain(term, depth - 1) for term in node.args])
    if depth and kind in (MonomialTermExpression, ProductExpression, DivisionExpression):
        left, right = _plain(node.args[0], depth - 1), _plain(node.args[1], depth - 1)
        return left / right if kind is DivisionExpression else left * right
    return node(exception=False) if callable(node) else node


def _guarded(node: Term) -> float:
    if not hasattr(node, "is_expression_type"):
        return node
    if not node.is_expression_type():
        return node(exception=False)
    if isinstance(node, Expr_ifExpression):
        return _guarded(node.arg(1 if _guarded(node.arg(0)) else 2))
    return apply_operation(node, [_guarded(argument) for argument in node.args])


def slopes(expression: Term) -> list[tuple[VarData, float]]:
    """Each free variable with the size of its derivative; 1 stands in where that is undefined."""
    variables = list(identify_variables(expression, include_fixed=False))
    if not variables:
        return []
    if all(variable.value is not None for variable in variables):
        try:
            found = differentiate(expression, wrt_list=variables, mode=Modes.reverse_numeric)
            return [(v, float(abs(slope))) for v, slope in zip(variables, found, strict=True)]
        except (*_UNDEFINED, DifferentiationException):
            pass
    form = generate_standard_repn(expression, quadratic=False)
    linear = zip(form.linear_vars, form.linear_coefs, strict=True)
    return [(v, abs(c)) for v, c in linear] + [(v, 1.0) for v in form.nonlinear_vars]


def extent(variable: VarData) -> float:
    """The largest size that the variable's bounds allow; infinite if one is missing."""
    low, high = variable.bounds
    return math.inf if low is None or high is None else max(abs(low), abs(high))


def size(expression: Term, unit: float = 1.0) -> float:
    """How far the value moves if each variable changes by all of itself, plus by `unit` at most."""
    found = slopes(expression)
    steepest = max((slope * min(extent(v), 1.0) for v, slope in found), default=1.0)
    moved = sum(slope * abs(variable.value or 0.0) for variable, slope in found)
    return moved + unit * (min(steepest, 1.0) or 1.0)


def objective_size(expression: Term) -> float:
    """As `size`, but with the gentlest slope, since the steepest may be an unpaid penalty."""
    found = [(v, slope) for v, slope in slopes(expression) if slope]
    gentlest = min((slope * (min(extent(v), 1.0) or 1.0) for v, slope in found), default=1.0)
    return sum(slope * abs(v.value or 0.0) for v, slope in found) + min(gentlest, 1.0)


def excess(row: ConstraintData) -> float:
    """By how much the row is broken; infinite if it has no value."""
    low, body, high = row.to_bounded_expression(evaluate_bounds=True)
    if not math.isfinite(value := evaluate(body)):
        return math.inf
    return beyond(value, low, high)


def beyond(value: float, low: float | None, high: float | None) -> float:
    return max(0.0, 0.0 if low is None else low - value, 0.0 if high is None else value - high)


def crossed_range(model: BlockData) -> str | None:
    """Words for the first row whose lower bound lies above its upper one."""
    parts = model.component_data_objects(pyo.Constraint, active=True, descend_into=EVERYWHERE)
    for row in parts:
        if isinstance(row.expr, RangedExpression):
            low, _, high = row.to_bounded_expression(evaluate_bounds=True)
            if low is not None and high is not None and low - high > 1e-12 * abs(high):
                return f"{row.name} must be at least {low:.6g} and at most {high:.6g}"
    return None
