"""The log-barrier and primal-dual interior point methods, with dense Newton systems."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from ... import sizes
from ...errors import InputError
from ...network import Floats
from ...numerics.spectrum import require_dense
from ...problem.problem import Problem
from ...problem.region import Point
from ..budget import Budget
from ..outcome import Outcome
from .applicability import PRIMAL_DUAL_KINDS, require
from .interior_steps import shifted_cholesky, step_to_boundary
from .logdet_barrier import barrier_applies, follow_path
from .mehrotra import solve_sparsely
from .moves import injections_of
from .search import Search
from .variables import Injections


def barrier(problem: Problem, budget: Budget) -> Outcome[Point]:
    if barrier_applies(problem):
        return follow_path(problem, budget)
    network, tunes = problem.network, bool(problem.region.sums)
    if tunes and network.n_edges > sizes.BARRIER_BRANCHES:
        raise InputError(
            f"barrier takes TotalCoupling on up to {sizes.BARRIER_BRANCHES:,} branches, and "
            f"{network.name} has {network.n_edges:,}; use ipopt"
        )
    # Couplings that come this far are refused for their flow or their other sets.
    require(problem, "barrier", "norm", "box", "unconstrained", *["coupling"] * tunes)
    require_dense(network, "barrier")
    variables = Injections(problem)
    return Search(variables, budget).run(partial(_barrier, _Interior(variables)), strict=True)


def primal_dual(problem: Problem, budget: Budget) -> Outcome[Point]:
    require(problem, "primal-dual", *PRIMAL_DUAL_KINDS)
    variables = injections_of(problem)
    if problem.network.n_nodes > sizes.SPARSE_PRIMAL_DUAL_NODES:
        return solve_sparsely(variables, budget)
    return Search(variables, budget).run(partial(_primal_dual, _Interior(variables)), strict=True)


class _Interior:
    """The inequalities of a problem, as slacks s(x) > 0.

    First comes the room in the limits, and then the distance to each finite bound.
    """

    def __init__(self, variables: Injections) -> None:
        self._variables = variables
        bounds = np.concatenate([variables.low, variables.high])
        finite = np.flatnonzero(np.isfinite(bounds))
        self._bound, self._entry = bounds[finite], finite % max(len(variables.low), 1)
        self._sign = np.where(finite < len(variables.low), 1.0, -1.0)

    def slack(self, x: Floats) -> Floats:
        return np.append(self._variables.room(x), self._sign * (x[self._entry] - self._bound))

    def logarithm(self, weight: float, x: Floats) -> float:
        slack = self.slack(x)
        return weight * float(np.log(slack).sum()) if slack.min() > 0 else -np.inf

    def newton_step(
        self, search: Search, weight: float, dual: Floats
    ) -> tuple[Floats, Floats, float]:
        """Δx, Δs and the decrement, towards the maximum of λ₂ + weight·Σ log s.

        With J = ∂s/∂x and duals z: (Jᵀ·diag(z/s)·J − H)·Δx = ∇λ₂ + Jᵀ·weight/s, and ΣΔx = 0.
        """
        variables, x, point = self._variables, search.here.x, search.here.point
        slack, jacobian = self.slack(x), variables.room_jacobian(x)
        rows, pull, stiff = len(jacobian), weight / slack, dual / slack
        ascent = variables.gradient(point) + jacobian.T @ pull[:rows]
        ascent += np.bincount(self._entry, self._sign * pull[rows:], len(x))
        matrix = jacobian.T @ (stiff[:rows, None] * jacobian) - variables.hessian(point)
        matrix[np.diag_indices(len(x))] += np.bincount(self._entry, stiff[rows:], len(x))
        outward = 2 * dual[rows - 1] / variables.floor if variables.floor else 0.0
        step = _balanced_solve(matrix, ascent, outward)
        change = np.append(jacobian @ step, self._sign * step[self._entry])
        return step, change, float(ascent @ step)


def _barrier(interior: _Interior, search: Search) -> None:
    """Centre by Newton's method, divide the barrier's weight by ten, and repeat."""
    count = len(interior.slack(search.here.x))
    weight = search.temperature / count
    while True:
        step, _, decrement = interior.newton_step(
            search, weight, weight / interior.slack(search.here.x)
        )
        last = weight * count <= search.tolerance
        if decrement > (1e-4 if last else 0.5) * weight:
            search.backtrack(step, decrement, partial(interior.logarithm, weight))
        elif last:
            return
        else:
            weight /= 10


def _primal_dual(interior: _Interior, search: Search) -> None:
    """Step in x and in the duals z together, aiming at a tenth of the present gap s·z."""
    slack = interior.slack(search.here.x)
    dual, length = search.temperature / len(slack) / slack, 1.0
    while True:
        gap = float(slack @ dual)
        # After a short step the point is far from the central path, and must first get back.
        weight = max(gap * (0.1 if length > 0.4 else 0.9), 0.2 * search.tolerance) / len(slack)
        step, change, decrement = interior.newton_step(search, weight, dual)
        if gap <= search.tolerance and decrement <= 1e-5 * search.tolerance:
            return
        dual_step = (weight - dual * change) / slack - dual
        length = step_to_boundary(slack, change)
        logarithm = partial(interior.logarithm, weight)
        length *= search.backtrack(length * step, length * decrement, logarithm)
        slack = interior.slack(search.here.x)
        dual = dual + step_to_boundary(dual, dual_step) * dual_step


def _balanced_solve(matrix: Floats, right: Floats, outward: float) -> Floats:
    """Solve (matrix − outward·I)·x = right on Σx = 0, with less of `outward` until it is definite.

    `outward` is the curvature of the norm constraint, which is what makes that problem not convex.
    """
    size, diagonal = len(right), np.abs(matrix.diagonal())
    # Adding a multiple of 11ᵀ changes nothing on Σx = 0, and fills the null space of the rest.
    filled = matrix + np.median(diagonal)
    shifts = (
        [-outward * (1 - lost) for lost in (0, *0.25 ** np.arange(8, -1, -1))] if outward else [0]
    )
    factors, _ = shifted_cholesky(
        filled, [*shifts, *np.median(diagonal) * 10.0 ** np.arange(-12, 9)]
    )
    free, uniform = cho_solve(factors, np.column_stack([right, np.ones(size)])).T
    return free - uniform * free.sum() / uniform.sum()
