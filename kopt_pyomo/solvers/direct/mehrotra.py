"""The paper's primal-dual method for large grids: Mehrotra's steps on a sparse Newton system.

See Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
Optimization 2(4), 1992.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...network import Floats
from ...numerics.clock import Stop
from ...numerics.curvature import cluster_rows
from ...numerics.flow_models import CUTSET
from ...numerics.softmin import WINDOW, SoftMinimum
from ...numerics.spectrum import Spectrum
from ...numerics.tangent import Plane, headroom, tangent
from ...problem.region import Point
from ...status import Status
from ...verification.gap import StateMultipliers, is_global, tangent_gap
from ...verification.tangent_bound import tangent_bound
from ..budget import Budget
from ..outcome import Outcome
from .interior_steps import step_to_boundary
from .newton_system import NewtonSystem
from .start import feasible_start, no_room
from .variables import Injections

_TARGET_GAP = 8e-7
_MOST_ITERATIONS = 500
#: Iterations after which a point that still overloads is given up.
_RESTORATION_PATIENCE = 60
_MOST_RESTARTS = 3
_to_boundary = partial(step_to_boundary, share=0.995)
#: The barrier's own gap stays above this share of the proven one.
_PACE = 0.003
#: A step's own error may widen the gap by this share.
_STEP_ERROR = 0.03


def solve_from_centre(variables: Injections, budget: Budget) -> Outcome[Point]:
    """Start in the middle of the bounds, which may overload branches."""
    if message := variables.why_empty():
        return Outcome(Status.INFEASIBLE, message)
    return _Method(variables, budget, variables.central()).run()


def solve_sparsely(variables: Injections, budget: Budget) -> Outcome[Point]:
    """If the way from an overloaded centre fails, start again inside the limits."""
    first = solve_from_centre(variables, budget)
    if first.status != Status.FAILED or variables.room(variables.central()).min() > 1e-9:
        return first
    try:
        # This takes a linear program, which is slow on a large grid, but can prove infeasibility.
        inside = feasible_start(variables, strict=True)
    except Stop as stop:
        return replace(first, status=stop.status, message=stop.message)
    second = _Method(variables, budget, inside).run()
    return replace(second, evaluations=first.evaluations + second.evaluations)


@dataclass(frozen=True, eq=False)
class _Iterate:
    """One point of the method, with its flow, its spectrum and its slacks."""

    x: Floats
    delta: Floats
    soft: SoftMinimum
    #: The distances to the lower and upper bounds on x, then to those on δ, and to any budget.
    slack: Floats
    #: By how much each branch's limit is still widened, from a start that broke it.
    widening: Floats


class _Method:
    """One run of the method.

    It maximises scale·λ₂, so that each node's barrier term weighs as much as its part of λ₂.
    """

    def __init__(self, variables: Injections, budget: Budget, start: Floats) -> None:
        self._problem = problem = variables.problem
        self._budget, self._network = budget, problem.network
        self._omega = variables.whole(start)
        # The balance can pin decisions to their bounds, and these stay out of x.
        clearance = np.minimum(start - variables.low, variables.high - start)
        free = clearance > 1e-10 * problem.power_scale
        self._start, self._nodes = start[free], variables.nodes[free]
        self._fixed = variables.whole(np.where(free, 0.0, start))
        self._spending = variables.spending[:, free]
        self._unspent = 1 - variables.spending[:, ~free] @ start[~free]
        # Unbounded injections get bounds that only an overload could reach.
        wide = 2 * problem.network.capacity[self._nodes] + np.abs(self._start)
        self._low = np.maximum(variables.low[free], -wide)
        self._high = np.minimum(variables.high[free], wide)
        self._limits, self._tail_start = problem.branch_limits(), (1 + problem.max_loading) / 2
        self._spectrum = Spectrum(problem.network)
        self._system = NewtonSystem(problem.network, self._nodes, self._high - self._low)
        self._cuts = np.cumsum(2 * [len(self._nodes)] + 2 * [problem.network.n_edges])
        self._evaluations = 0
        self._temperature, self._modes = 0.0, 1

    def run(self) -> Outcome[Point]:
        try:
            # A slack can underflow where the limits leave no interior; the search then stops.
            with np.errstate(divide="ignore", invalid="ignore"):
                return self._converge()
        except Stop as stop:
            return self._outcome(stop.status, stop.message)

    def _converge(self) -> Outcome[Point]:
        delta = self._network.linear_flow.delta(self._omega) * (self._network.coupling != 0)
        # If any limit is broken, those that are broken or nearly so start wider.
        excess = np.abs(delta) - self._limits
        tight = (excess > -1e-3 * self._limits) & (excess.max() > -1e-9)
        widening = np.where(tight, 1.3 * np.abs(delta) - self._limits, 0.0)
        point = self._at(self._start, delta, widening)
        self._scale = self._network.n_nodes / abs(point.soft.lambda2)
        dual, restarts = self._first_duals(point), 0
        for iteration in range(_MOST_ITERATIONS):
            self._omega = self._fixed + self._by_node(point.x)
            overload = max(float((np.abs(point.delta) - self._limits).max()), 0.0)
            self._budget.record(point.soft.lambda2, overload, self._omega)
            if overload > 1e-9 and (iteration >= _RESTORATION_PATIENCE or len(self._nodes) < 2):
                raise Stop(Status.FAILED, "found no way into the limits; use ipopt")
            hints = StateMultipliers(
                None, 1.0, point.soft.weight_gradient, self._limit_prices(dual)
            )
            promise = self._gap(point, hints)
            if promise < 0 and self._proves_overload(hints.limit_prices):
                raise no_room(self._problem, hints.limit_prices)
            gap = abs(promise)
            if overload <= 1e-9 and (gap <= _TARGET_GAP or len(self._nodes) < 2):
                return replace(self._outcome(Status.OPTIMAL, "converged"), multipliers=(hints,))
            self._budget.check()
            point = self._smoothed(point, gap, look=iteration % 4 == 0)
            if stepped := self._step(point, dual, gap):
                point, dual = stepped
            elif overload <= 1e-9 and self._proven_without_duals(point):
                return self._outcome(Status.OPTIMAL, "converged")
            elif overload <= 1e-9 and restarts < _MOST_RESTARTS and point.slack.min() > 0:
                # Fresh duals free a point that sticks to a bound which is not the optimum's.
                dual, restarts = self._first_duals(point), restarts + 1
            else:
                raise Stop(Status.FAILED, "the line search stalled; use ipopt")
        raise Stop(Status.ITERATION_LIMIT)

    def _outcome(self, status: Status, message: str) -> Outcome[Point]:
        point = Point(self._omega, self._network.coupling)
        return Outcome(status, message, point, evaluations=self._evaluations)

    def _by_node(self, values: Floats) -> Floats:
        return np.bincount(self._nodes, values, self._network.n_nodes).astype(float)

    def _at(self, x: Floats, delta: Floats, widening: Floats) -> _Iterate:
        self._evaluations += 1
        weights = self._network.coupling * CUTSET.stiffness(delta, self._tail_start)[0]
        modes = self._spectrum.lowest(weights, WINDOW * self._temperature, self._modes)
        limits, unspent = self._limits + widening, self._unspent - self._spending @ x
        slack = np.concatenate(
            [x - self._low, self._high - x, limits + delta, limits - delta, unspent]
        )
        return _Iterate(x, delta, SoftMinimum(modes, self._temperature), slack, widening)

    def _first_duals(self, point: _Iterate) -> Floats:
        """Choose the starting duals, so that all products of slack and dual are equal.

        Together they match the gain that the tangent promises within the bounds on ω, since branch
        limits seldom bind.
        """
        gradient = self._scale * self._tangent(point).gradient
        promise = np.abs(gradient - np.median(gradient))[self._nodes] @ (self._high - self._low)
        return max(promise / len(point.slack), 1e-9) / point.slack

    def _tangent(self, point: _Iterate) -> Plane:
        return tangent(
            self._network,
            np.clip(point.delta, -self._tail_start, self._tail_start),
            point.soft.weight_gradient,
        )

    def _limit_prices(self, dual: Floats) -> Floats:
        _, _, below, above, _ = np.split(dual, self._cuts)
        return (above - below) / self._scale

    def _gap(self, point: _Iterate, hints: StateMultipliers) -> float:
        """What the tangent plane still promises, relative. With K ≥ 0 that is a proof."""
        # Prices on limits that are far from binding would only loosen it.
        hints.limit_prices[np.abs(point.delta) < 0.9 * self._limits] = 0.0
        delta = np.clip(point.delta, -self._tail_start, self._tail_start)
        return tangent_gap(
            self._problem, point.soft.lambda2, delta, hints.weight_gradient, hints.limit_prices
        )

    def _proves_overload(self, prices: Floats) -> bool:
        """Whether the room in the limits, weighted by these prices, is negative everywhere."""
        room = headroom(self._network, prices, self._limits)
        return self._problem.highest(room) < -1e-7 * float(np.abs(prices) @ self._limits)

    def _proven_without_duals(self, point: _Iterate) -> bool:
        """Where the limits leave little room, the duals can go astray at an optimal point."""
        problem, lambda2 = self._problem, point.soft.lambda2
        return problem.convex and is_global(
            lambda2, tangent_bound(problem, self._omega, lambda2, np.inf, [None], ()), 0.9
        )

    def _smoothed(self, point: _Iterate, gap: float, *, look: bool) -> _Iterate:
        """Once λ₃ comes near, follow the soft minimum, at a temperature that falls with the gap."""
        lambda2, weights = (
            point.soft.lambda2,
            self._network.coupling * CUTSET.stiffness(point.delta, self._tail_start)[0],
        )
        if self._modes == 1:
            if not look or self._spectrum.count_below(weights, lambda2 + 0.03 * abs(lambda2)) < 2:
                return point
            self._temperature = 0.01 * abs(lambda2)
        self._temperature = min(
            self._temperature, max(0.1 * gap, 0.15 * _TARGET_GAP) * abs(lambda2)
        )
        wanted = max(self._modes, int(np.count_nonzero(point.soft.shares > 1e-6)) + 2)
        if wanted > self._modes:
            self._modes = wanted
            return self._at(point.x, point.delta, point.widening)
        return replace(point, soft=SoftMinimum(point.soft.modes, self._temperature))

    def _step(self, point: _Iterate, dual: Floats, gap: float) -> tuple[_Iterate, Floats] | None:
        """The next point and its duals, or None if the method has stalled."""
        network, slack, size = self._network, point.slack, self._network.n_nodes
        _, derivative, second_derivative = CUTSET.stiffness(point.delta, self._tail_start)
        share = self._scale * point.soft.weight_gradient * network.coupling
        low, high, below, above, spent = np.split(dual / slack, self._cuts)
        rows = cluster_rows(point.soft, self._modes) if self._modes > 1 else []
        crowding = [np.sqrt(self._scale) * row * network.coupling * derivative for row in rows]
        weights = np.abs(share * second_derivative) + below + above
        self._system.factor(
            weights, 1 / (low + high), crowding, np.sqrt(spent)[:, None] * self._spending
        )

        closing = np.zeros(len(slack))
        closing[self._cuts[1] : self._cuts[3]] = -np.tile(point.widening, 2)

        def direction(products: Floats, error: float) -> tuple[Floats, Floats, Floats, Floats]:
            """Δx, Δδ, Δslack and Δdual towards these products of slack and dual."""
            pulls = np.split((products - dual * closing) / slack, self._cuts)
            low, high, below, above, spent = pulls
            move, turn = self._system.solve(
                share * derivative + below - above, low - high - spent @ self._spending, error
            )
            change = np.concatenate([move, -move, turn, -turn, -self._spending @ move]) + closing
            return move, turn, change, (products - dual * change) / slack - dual

        mean = float(slack @ dual) / len(slack)
        error = _STEP_ERROR * max(min(gap * size, mean * len(slack)), _TARGET_GAP * size)
        _, _, change, dual_change = direction(0 * slack, 10 * error)
        reach, dual_reach = _to_boundary(slack, change), _to_boundary(dual, dual_change)
        predicted = float(np.mean((slack + reach * change) * (dual + dual_reach * dual_change)))
        # The barrier must not outrun the proven gap, or the point sticks to the wrong bounds.
        target = max(mean * (predicted / mean) ** 3, min(mean, _PACE * gap * size / len(slack)))
        # A predictor that reaches only a little way says little about the curve ahead.
        curve = min(2 * max(reach, dual_reach), 1.0) ** 2 * change * dual_change
        for products in (target - curve, target + 0 * slack):
            move, turn, change, dual_change = direction(products, error)
            rise = share * derivative @ turn + target * (change / slack).sum()
            if (rise > 0 or point.widening.any()) and (
                found := self._search(point, move, turn, change, target, rise)
            ):
                dual = dual + _to_boundary(dual, dual_change) * dual_change
                return found, np.clip(
                    dual, 1e-8 * target / found.slack, 1e10 * target / found.slack
                )
        return None

    def _search(
        self,
        point: _Iterate,
        move: Floats,
        turn: Floats,
        change: Floats,
        weight: float,
        rise: float,
    ) -> _Iterate | None:
        length = _to_boundary(point.slack, change)
        if not (np.isfinite(change).all() and length > 1e-6):
            return None
        for _ in range(20):
            widening = (1 - length) * point.widening
            trial = self._at(
                point.x + length * move,
                point.delta + length * turn,
                widening * (widening > 1e-13),
            )
            gain = self._scale * (trial.soft.value - point.soft.value)
            gain += weight * np.log(trial.slack / point.slack).sum()
            # Closing in on the limits may cost λ₂.
            if (
                point.widening.max() > 1e-7
                or gain >= 1e-3 * length * rise - 1e-12 * self._network.n_nodes
            ):
                return trial
            length /= 2
        return None
