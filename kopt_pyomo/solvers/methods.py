"""The methods behind `optimize(method=...)`, other than IPOPT."""

from __future__ import annotations

from collections.abc import Callable

from ..errors import check_choice
from ..modeling.problem import Problem
from .solution import Budget, Solution

Method = Callable[[Problem, Budget], Solution]
_BUILT_IN: dict[str, Method] = {}


def method_name(method: str | Method) -> str:
    if callable(method):
        return getattr(method, "__name__", type(method).__name__)
    return check_choice("method", method, ["ipopt", *_BUILT_IN])


def run_method(method: str | Method, problem: Problem, budget: Budget) -> Solution:
    return (method if callable(method) else _BUILT_IN[method])(problem, budget)
