"""SciPy's SLSQP and trust-constr, with exact first derivatives and dense matrices."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.optimize as so

from ...network import Floats
from ...numerics.clock import Stop
from ...numerics.spectrum import require_dense
from ...problem.problem import Problem
from ...problem.region import Point
from ...status import Status
from ..budget import Budget
from ..outcome import Outcome
from .applicability import require
from .search import Search, Trial
from .variables import Couplings, Injections

#: SciPy's tolerances are absolute, and SLSQP starts from a unit Hessian; both suit a λ₂ this size.
_SIZE = 100.0
#: The search enforces the limit on iterations, over all its temperatures.
_UNLIMITED = 10**8


def slsqp(problem: Problem, budget: Budget) -> Outcome[Point]:
    return _search("slsqp", problem, budget).run(_slsqp)


def trust_constr(problem: Problem, budget: Budget) -> Outcome[Point]:
    return _search("trust-constr", problem, budget).run(_trust_constr, strict=True)


def _search(method: str, problem: Problem, budget: Budget) -> Search:
    require(problem, method, "box", "norm", "unconstrained", "coupling")
    require_dense(problem.network, method)
    variables = Injections(problem) if problem.tunes_omega else Couplings(problem)
    return Search(variables, budget)


class _Loss:
    """−λ₂ and its derivatives in y = x/unit, scaled for SciPy."""

    def __init__(self, search: Search) -> None:
        self._search, self._variables = search, search.variables
        self._weight = -_SIZE / search.scale
        self.unit = float(np.abs(search.variables.initial).mean()) or 1.0
        self._last: tuple[Floats, Trial | None] = search.here.x / self.unit, search.here

    def trial(self, y: Floats) -> Trial | None:
        if not np.array_equal(y, self._last[0]):
            self._last = y.copy(), self._search.evaluate(y * self.unit)
        return self._last[1]

    def value(self, y: Floats) -> float:
        """The loss at y. Without a steady state it is so high that the step is cut back."""
        return self._weight * trial.point.value if (trial := self.trial(y)) else 10 * _SIZE

    def gradient(self, y: Floats) -> Floats:
        if (trial := self.trial(y)) is None:
            return np.zeros(len(y))
        return self._weight * self.unit * self._variables.gradient(trial.point)

    def hessian(self, y: Floats) -> Floats:
        if (trial := self.trial(y)) is None:
            return np.zeros((len(y), len(y)))
        return self._weight * self.unit**2 * self._variables.hessian(trial.point)

    def accept(self, y: Floats) -> None:
        variables, x = self._variables, y * self.unit
        room = np.concatenate([variables.room(x), x - variables.low, variables.high - x])
        self._search.accept(self.trial(y) or self._search.here, max(0.0, -room.min()))


def _slsqp(search: Search) -> None:
    loss = _Loss(search)

    def gradient(y: Floats) -> Floats:
        # SLSQP asks for one only at points that it accepts; its callback also sees rejected ones.
        if loss.trial(y) is not search.here:
            loss.accept(y)
        return loss.gradient(y)

    options = {"maxiter": _UNLIMITED, "ftol": 1e-9}
    answer = _minimize(search, loss, {}, method="slsqp", jac=gradient, options=options)
    _finish(search, loss, answer, answer.success)


def _trust_constr(search: Search) -> None:
    variables, loss, size = search.variables, _Loss(search), len(search.here.x)
    count = len(variables.room(search.here.x)) + 2 * size

    def converged(state: Any) -> bool:
        """Test for convergence. SciPy's own test ignores the barrier, and stops too early."""
        gap = state.barrier_parameter * count * search.scale / _SIZE
        return bool(
            state.optimality < 1e-6 and state.constr_violation < 1e-9 and gap < search.tolerance
        )

    def callback(intermediate_result: Any) -> None:
        if intermediate_result.nit > 1:
            loss.accept(intermediate_result.x)
        if converged(intermediate_result):
            raise StopIteration

    curvature = {}
    if isinstance(variables, Injections):
        norm_curvature = 2 * loss.unit**2 / variables.floor if variables.floor else 0.0
        curvature["hess"] = lambda y, multipliers: norm_curvature * multipliers[-1] * np.eye(size)
    first = _SIZE * search.temperature / search.scale / count
    options = {"maxiter": _UNLIMITED, "gtol": 0.0, "xtol": 1e-12, "barrier_tol": 1e-12}
    options |= {"initial_barrier_parameter": first, "initial_barrier_tolerance": first}
    answer = _minimize(
        search,
        loss,
        curvature,
        method="trust-constr",
        jac=loss.gradient,
        hess=loss.hessian,
        callback=callback,
        options=options,
    )
    _finish(search, loss, answer, converged(answer))


def _minimize(search: Search, loss: _Loss, curvature: dict[str, Any], **settings: Any) -> Any:
    variables, unit = search.variables, loss.unit
    limits = so.NonlinearConstraint(
        lambda y: variables.room(y * unit),
        0,
        np.inf,
        jac=lambda y: variables.room_jacobian(y * unit) * unit,
        **curvature,
    )
    total = variables.total / unit
    balance = so.LinearConstraint(np.ones((1, len(variables.low))), total, total)
    # λ₂ means nothing below K = 0.
    inside = isinstance(variables, Couplings)
    bounds = so.Bounds(variables.low / unit, variables.high / unit, keep_feasible=inside)
    with warnings.catch_warnings():
        # Remarks on its own workings; how it ended is in the answer.
        warnings.filterwarnings("ignore", module="scipy.optimize")
        return so.minimize(
            loss.value,
            search.here.x / unit,
            bounds=bounds,
            constraints=[balance, limits],
            **settings,
        )


def _finish(search: Search, loss: _Loss, answer: Any, converged: bool) -> None:
    if (last := loss.trial(answer.x)) is None:
        raise Stop(Status.FAILED, "SciPy ended at a point without a steady state")
    if not converged:
        raise Stop(Status.FAILED, f"SciPy stopped short of an optimum: {answer.message}")
    if not np.array_equal(last.x, search.here.x):
        loss.accept(answer.x)
