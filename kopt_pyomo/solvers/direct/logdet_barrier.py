"""The barrier method for small coupling problems: Newton steps along the central path of Φ.

Every iterate has its true flows and keeps every limit, so the method cannot lose the steady state.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.linalg import cho_solve

from ... import sizes
from ...network import Floats
from ...numerics.clock import Stop
from ...numerics.flow import FlowModel
from ...numerics.flow_models import CUTSET
from ...outages import State
from ...problem.problem import Problem
from ...problem.region import Point
from ...status import Status
from ...verification.gap import StateMultipliers
from ..budget import Budget
from ..outcome import Outcome
from .interior_steps import shifted_cholesky, step_to_boundary
from .logdet_merit import Merit, MeritPoint

_BATCH = 5
#: The duality gap of the path, relative to λ₂: its last, and the widest that counts as converged.
_LAST_GAP, _CONVERGED_GAP = 3e-7, 2e-5
_STEPS_PER_STAGE = 100


def barrier_applies(problem: Problem) -> bool:
    """Whether this is a small problem of `TotalCoupling`, perhaps with bounds on the injections."""
    region = problem.region
    plain = region.complete and region.most_moved == np.inf and problem.flow_model.lossless
    return (
        problem.is_plain
        and plain
        and bool(region.sums)
        and problem.network.n_edges <= sizes.BARRIER_BRANCHES
    )


def follow_path(problem: Problem, budget: Budget, start: Point | None = None) -> Outcome[Point]:
    """The best point within all limits, which is the last one if the status is "optimal"."""
    path = _Path(problem, budget)
    status, message = Status.OPTIMAL, "the barrier method converged"
    try:
        path.run(start or problem.start)
    except Stop as stop:
        status, message = stop.status, stop.message
    return Outcome(
        status, message, path.best, evaluations=path.evaluations, multipliers=path.multipliers
    )


class _Path:
    """One run of the barrier method, with the states that it follows and its best point."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, network = problem, budget, problem.network
        self._use([None], restoring=True)
        edges, nodes = self._merit.edges, self._merit.nodes
        sides = zip(problem.coupling_bounds, problem.omega_bounds, strict=True)
        self._low, self._high = (np.append(k[edges], omega[nodes]) for k, omega in sides)
        sums = [np.append(np.isin(edges, group), 0 * nodes) for group, _ in problem.region.sums]
        if len(nodes):
            sums.append(np.append(0 * edges, np.ones(len(nodes))))
        self._sums = np.array(sums, dtype=float)
        self._centre = np.append(network.coupling[edges], problem.central_injections()[nodes])
        self.best: Point | None = None
        self.multipliers: tuple[StateMultipliers, ...] = ()
        self._best_lambda2 = -np.inf
        self.evaluations = 0

    def run(self, start: Point) -> None:
        problem, merit = self._problem, self._merit
        x = self._inside(np.append(start.coupling[merit.edges], start.omega[merit.nodes]))
        cheap = len(problem.outages) * problem.network.n_edges**3 <= sizes.BARRIER_OPERATIONS
        self._use([None, *(problem.outages if cheap else ())], restoring=True)
        point = self._start(x)
        self._record(point)
        gap, reached, weight = 1.0, np.inf, None
        while gap >= _LAST_GAP:
            ended, centred, weight = self._centred(point, gap, weight)
            if self._add_outages(ended):
                # `point` keeps every limit, which the stage's end may not.
                point, weight = self._start(point.x), None
                continue
            self._keep(ended, weight, last=centred and gap <= _CONVERGED_GAP)
            point, reached = ended, gap if centred else reached
            gap = max(gap / 10, _LAST_GAP) if gap > _LAST_GAP else 0.0
        if reached > _CONVERGED_GAP:
            raise Stop(Status.FAILED, "the barrier method stalled")

    def _use(self, lost: list[State], *, restoring: bool, flow: FlowModel | None = None) -> None:
        if len(lost) * self._problem.network.n_edges**2 > sizes.BARRIER_ENTRIES:
            raise Stop(Status.FAILED, "too many outages bind for the barrier method")
        self._merit = Merit(
            self._problem, lost, flow or self._problem.flow_model, restoring=restoring
        )

    def _inside(self, x: Floats) -> Floats:
        """Find a point near x that has the right sums and lies off the bounds."""
        step = np.clip(x, self._low, self._high) - self._centre
        for row in self._sums > 0:
            up, down = step[row & (step > 0)].sum(), -step[row & (step < 0)].sum()
            step[row] *= min(up, down) / np.where(step[row] > 0, up or 1.0, down or 1.0)
        fits = np.allclose(self._sums @ step, 0.0, atol=1e-10 * np.abs(x).max())
        return self._centre + 0.9 * step * fits

    def _start(self, x: Floats) -> MeritPoint:
        """A point inside the limits of every state, from x or by restoration."""
        while True:
            lost = list(self._merit.lost)
            # The cut-set flow always exists, and brings an exact one within reach.
            for flow in dict.fromkeys((CUTSET, self._problem.flow_model)):
                self._use(lost, restoring=True, flow=flow)
                x = self._restored(x)
            self._use(lost, restoring=False)
            if (point := self._merit.at(x)) is None:
                raise Stop(Status.FAILED, "the barrier method found no point inside the limits")
            if not self._add_outages(point):
                self._keep(point, None)
                return point

    def _restored(self, x: Floats) -> Floats:
        if (point := self._merit.at(x)) is None:
            return x
        weight = None
        for gap in 10.0 ** np.arange(0, -9, -1):
            margin = point.levels.min()
            if margin > min(1e-3, 10 * gap) or margin + 30 * gap * self._size(point) < 0:
                break
            point, _, weight = self._centred(point, gap, weight)
        return point.x

    def _add_outages(self, point: MeritPoint) -> bool:
        """Follow the outages that overload or are weaker than this point's λ₂. True if any."""
        problem, lost = self._problem, list(self._merit.lost)
        if not (pending := [edge for edge in problem.outages if edge not in lost]):
            return False
        network = replace(problem.network, coupling=point.coupling)
        survey = problem.survey(network, point.omega, only=pending)
        used = survey.utilisation(problem.max_loading)
        loaded = [e for e in pending if used[e] >= 1]
        weak = [e for e, value in survey.lambda2.items() if value < point.levels.min()]
        new = sorted(loaded, key=used.__getitem__)[-_BATCH:]
        new += sorted(weak, key=survey.lambda2.__getitem__)[:_BATCH]
        self._use(list(dict.fromkeys(lost + new)), restoring=False)
        return bool(new)

    def _size(self, point: MeritPoint) -> float:
        return abs(point.levels.min()) + (point.spectra is None)

    def _centred(
        self, point: MeritPoint, gap: float, earlier: float | None
    ) -> tuple[MeritPoint, bool, float]:
        """Newton's method at one μ. Returns the point, whether it converged, and μ.

        The first step keeps the Hessian of the `earlier` μ, and so follows the path's tangent.
        """
        terms = len(point.levels) + 2 * len(point.x)
        weight = gap * self._size(point) / terms
        for _ in range(_STEPS_PER_STAGE):
            # λ₂ can grow by decades, which would leave a fixed μ far too small.
            if (wanted := gap * self._size(point) / terms) > 2 * weight:
                weight = wanted
            step, decrement = self._newton_step(point, weight, earlier or weight)
            if not earlier and decrement <= (1e-5 if gap <= _LAST_GAP else 0.2) * weight:
                return point, True, weight
            found = self._line_search(point, step, 0.0 if earlier else decrement, weight)
            if found is None and not earlier:
                return point, decrement <= gap * self._size(point), weight
            point, earlier = found or point, None
            self._record(point)
        return point, decrement <= weight, weight

    def _newton_step(
        self, point: MeritPoint, weight: float, earlier: float
    ) -> tuple[Floats, float]:
        own = self._merit.derivatives(point, earlier)
        above, below = point.x - self._low, self._high - point.x
        gradient = weight * (own.gradient[:-1] + 1 / above - 1 / below)
        matrix = np.diag(above**-2 + below**-2) - own.hessian[:-1, :-1]
        # Eliminate t, whose own gradient is zero only once μ has stopped changing.
        cross, last = own.hessian[-1, :-1], own.hessian[-1, -1]
        matrix += np.outer(cross, cross / last)
        gradient -= cross / last * (1 + weight * own.gradient[-1])
        step = _solve_on_sums(matrix, gradient, self._sums) / earlier
        return step, float(gradient @ step)

    def _line_search(
        self, point: MeritPoint, step: Floats, slope: float, weight: float
    ) -> MeritPoint | None:
        def value(at: MeritPoint) -> float:
            slack = np.append(at.x - self._low, self._high - at.x)
            return self._merit.value(at, weight) + weight * np.log(slack[slack < np.inf]).sum()

        slack = np.append(point.x - self._low, self._high - point.x)
        length = step_to_boundary(slack, np.append(step, -step))
        level = value(point) - 1e-15 * self._size(point)
        for _ in range(25):
            self.evaluations += 1
            trial = self._merit.at(point.x + length * step)
            if trial is not None and value(trial) >= level + 0.1 * length * slope:
                return trial
            length /= 2
        return None

    def _record(self, point: MeritPoint) -> None:
        budget, level = self._budget, point.levels.min()
        if point.spectra is None:
            budget.record(np.nan, max(-level, 0.0), point.omega)
        else:
            budget.record(level, 0.0, point.omega)
            if len(self._merit.lost) > len(self._problem.outages):
                self._keep(point, None)
        budget.check()

    def _keep(self, point: MeritPoint, weight: float | None, *, last: bool = False) -> None:
        """Remember a point that keeps all limits, if it is the best so far or the path's end."""
        if not last and point.levels.min() <= self._best_lambda2:
            return
        hints: list[StateMultipliers] = []
        if weight is not None:
            shares = (weight / point.gaps(weight)).reshape(len(self._merit.lost), -1).sum(axis=1)
            states = zip(self._merit.lost, shares, self._merit.slopes(point, weight), strict=True)
            hints = [StateMultipliers(e, p, slope / p, 0 * slope) for e, p, slope in states]
        self._best_lambda2 = point.levels.min()
        self.best, self.multipliers = Point(point.omega, point.coupling), tuple(hints)


def _solve_on_sums(matrix: Floats, right: Floats, sums: Floats) -> Floats:
    """Solve matrix·x = right on sums·x = 0, adding to the diagonal until that is a minimum."""
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    matrix, right = matrix * np.outer(scale, scale), right * scale
    normals = scipy.linalg.orth((sums * scale / np.linalg.norm(sums * scale, axis=1)[:, None]).T)
    # Project onto the sums' null space, and put the identity on the rest.
    pulled = matrix @ normals
    pulled -= normals @ (normals.T @ pulled + np.eye(normals.shape[1])) / 2
    matrix -= normals @ pulled.T + pulled @ normals.T
    right -= normals @ (normals.T @ right)
    factors, shift = shifted_cholesky(matrix, [0.0, *10.0 ** np.arange(-14, 9)])
    if shift > 1e-10:
        # Twice the least shift that works keeps the step clear of a singular matrix.
        factors, _ = shifted_cholesky(matrix, [2 * shift])
    step = cho_solve(factors, right, check_finite=False)
    return scale * (step - normals @ (normals.T @ step))
