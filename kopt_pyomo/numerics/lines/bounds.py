"""Upper bounds on λ₂ for all the plans that build some chosen lines. They need K ≥ 0.

Take any unit vector v orthogonal to the uniform mode, and let a = Δv². Then λ₂ ≤ Σ a·W. With
W ≤ K that is a first plane in the candidates, which ignores the load.

The second plane counts the load. The branches that are certain, which are the grid's own and the
chosen lines, get their tangent in the injections, with the gradient π. Any other candidate may
then carry whatever flow suits λ₂ best, so that by the price inequality it adds at most

    K·√(a² + (Bπ)²)

The voltage law is lost only on candidates that are built and not yet chosen, so the plane becomes
exact as the choice narrows. The exact flow has no such tangent. It takes the price inequality on
every branch instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.linalg.lapack import dsygv

from ...network import Floats, Ints
from ...network.laplacian import grounded
from ...outages import branches_of
from ..clock import check_time
from ..prices import branch_terms
from ..spectrum import Spectrum
from .planes import Planes
from .stacked import solve_stacked
from .task import Plan, State, Task

_MODES = 4
#: These flows are less precise than a trial's, so they rule out only overloads above this share.
_CLEAR_OVERLOAD = 1e-6
_PRICE_ROUNDS = 2
#: Candidates are screened in batches whose arrays stay in the processor's cache.
_BATCH_ENTRIES, _STACK = 30_000, 64


@dataclass(frozen=True, eq=False)
class Tangent:
    """What one state of the grid tells, at a point where lines are built in part."""

    #: The plane that counts the load, and then the one that ignores it.
    planes: Planes
    #: An estimate of λ₂ at the point.
    lambda2: float
    #: If the point overloads a branch: a plane that is not negative at any plan that relieves it.
    relief: Planes | None


class PlanBounds:
    """Arrays over the branches follow `Task.with_all_lines`, with no coupling where none is built.

    Any vector gives a valid bound, so each state's modes get just one step of inverse iteration
    from where they last were.
    """

    def __init__(self, task: Task) -> None:
        self._task, network = task, task.with_all_lines
        self._tail, self._head, self._shift = network.tail, network.head, network.shift
        self._coupling, self._damping = network.coupling, network.damping
        self._first, self._share = task.network.n_edges, network.damping / network.damping.sum()
        self._omega = network.omega - network.omega.sum() * self._share
        self._limits = cache(partial(task.limits, network))
        self._laplacian = grounded(network.tail, network.head, network.damping)
        self._spectrum = Spectrum(task.network)
        modes = self._spectrum.lowest(task.network.coupling, at_least=_MODES)
        self._bare_vectors = modes.vectors.T[:_MODES]
        self._vectors: dict[State, Floats] = {}
        #: By state, a row whose product with the couplings estimates λ₂, or is 0 after an overload.
        self._estimates: dict[State, Floats] = {}

    def tangent(self, chosen: Plan, state: State, free: Ints, shares: Floats) -> Tangent:
        """Planes in the `free` candidates, which touch where these `shares` of them are built."""
        certain, rows = self._certain(chosen, state), self._first + free
        coupling, limits = certain.copy(), self._limits(state)
        coupling[rows] = shares * self._coupling[rows]
        delta = self._delta(coupling)
        inside = self._clipped(delta)
        stiffness = np.sqrt(1 - inside**2)
        values, _, drops = self._modes(state, coupling * stiffness)
        slope = drops[0] ** 2

        own, pull = self._delta(certain), slope * certain * inside / stiffness
        prices, relief = -self._laplacian.solve(self._outflow(pull)), None
        if self._task.flow.linear:
            constant = (slope * certain) @ (1 / stiffness) - pull @ own
            usage = np.abs(delta) / limits * (certain > 0)
            if usage.max() > 1 + _CLEAR_OVERLOAD:
                edge = int(usage.argmax())
                relief = self._relief(edge, np.sign(delta[edge]), own, rows, limits)
        else:
            prices = self._better_prices(prices, slope, coupling)
            terms = branch_terms(slope, np.abs(self._across(prices)), limits)
            constant = prices @ self._omega + terms @ certain
        across = np.abs(prices[self._tail[rows]] - prices[self._head[rows]])
        gains = np.array([branch_terms(slope[rows], across, limits[rows]), slope[rows]])
        planes = Planes(np.array([constant, slope @ certain]), gains * self._coupling[rows])
        alive = np.arange(len(slope)) != state if state is not None else 1.0
        self._estimates[state] = slope * (0.0 if relief else stiffness * alive)
        return Tangent(planes, float(values[0]), relief)

    def by_weakness(
        self, chosen: Plan, states: list[State], free: Ints, shares: Floats
    ) -> list[State]:
        """The states, by their λ₂ at this point as their last tangents estimate it."""
        coupling = self._certain(chosen, None)
        coupling[self._first + free] = shares * self._coupling[self._first + free]

        def estimate(state: State) -> float:
            row = self._estimates.get(state)
            return 0.0 if row is None else float(row @ coupling)

        return sorted(states, key=estimate)

    def with_one_more(self, chosen: Plan, state: State, lines: Ints) -> Floats:
        """A bound for each plan that adds one of these `lines` to the chosen ones.

        A plan that is clearly overloaded gets −∞. The flow is updated by rank one, and the vector
        is the best in the span of the chosen plan's modes and the response to the line.
        """
        certain = self._certain(chosen, state)
        # The exact flow has no such update, so its bounds here ignore the load.
        delta = self._delta(certain) * self._task.flow.linear
        weights = certain * np.sqrt(1 - self._clipped(delta) ** 2)
        values, vectors, _ = self._modes(state, weights)
        self._laplacian.factor(certain, connected=True)
        bounds, size = np.empty(len(lines)), max(4, _BATCH_ENTRIES // self._first)
        for first in range(0, len(lines), size):
            check_time("bounding the plans")
            rows = self._first + lines[first : first + size]
            bounds[first : first + size] = self._screen(
                state, certain, delta, values[0], vectors, rows
            )
        # Where the new line can fail, the chosen plan's intact grid is one of its states.
        return np.minimum(bounds, values[0]) if self._task.outages and state is None else bounds

    def of_each(self, plans: list[Plan], state: State) -> Floats:
        """A bound for each plan of a tiny grid, or −∞ for one that is clearly overloaded."""
        task, found = self._task, []
        for first in range(0, len(plans), _STACK):
            check_time("bounding the plans")
            coupling = np.array([self._certain(plan, state) for plan in plans[first:][:_STACK]])
            rows = np.flatnonzero(coupling.any(axis=0))
            loading, bounds = solve_stacked(task.with_all_lines, rows, coupling[:, rows], task.flow)
            usage = (loading / self._limits(state)[rows]).max(axis=1)
            found.append(np.where(usage > 1 + _CLEAR_OVERLOAD, -np.inf, bounds))
        return np.concatenate(found)

    def interlacing(self, count: int, low: float) -> float:
        """A bound of at least `low` for all plans of `count` lines, whatever their couplings.

        Each line lifts the eigenvalues by at most one place, so λ₂ cannot pass the bare grid's
        eigenvalue `count` places above it. Bisection finds that by counting those below a level.
        """
        level, high = low, np.inf
        while count + 1 < np.count_nonzero(self._damping) and high > 1.001 * low:
            check_time("bounding the plans")
            if self._spectrum.count_below(self._task.network.coupling, level) > count:
                high = level
            else:
                low = level
            level = min(4 * low, float(np.sqrt(low) * np.sqrt(high)))
        return high

    def _screen(
        self,
        state: State,
        certain: Floats,
        delta: Floats,
        lambda2: float,
        vectors: Floats,
        rows: Ints,
    ) -> Floats:
        """Arrays have a row for each new line, and a column for each certain branch and itself."""
        live, each = np.flatnonzero(certain), np.arange(len(rows))

        def by_branch(values: Floats) -> Floats:
            return np.column_stack([np.tile(values[live], (len(rows), 1)), values[rows]])

        def drops(by_node: Floats) -> Floats:
            own = by_node[each, self._tail[rows]] - by_node[each, self._head[rows]]
            rest = by_node.take(self._tail[live], 1) - by_node.take(self._head[live], 1)
            return np.column_stack([rest, own])

        push = np.zeros((len(rows), len(self._damping)))
        push[each, self._tail[rows]], push[each, self._head[rows]] = 1.0, -1.0
        response = self._laplacian.solve_rows(push)
        moves = drops(response)
        drawn = delta[rows] / (1 / self._coupling[rows] + moves[:, -1])
        after = by_branch(delta) - drawn[:, None] * moves
        usage = (np.abs(after) / by_branch(self._limits(state))).max(axis=1)
        weights = by_branch(self._coupling) * np.sqrt(1 - self._clipped(after) ** 2)

        # The response without its part in the modes is eliminated, as if λ₂ stayed where it is.
        extra = response - (response @ self._share)[:, None]
        extra -= (extra * self._damping) @ vectors.T @ vectors
        basis = np.stack([drops(extra), *map(by_branch, self._across(vectors))], axis=1)
        energy = (basis * weights[:, None]) @ basis.swapaxes(1, 2)
        pivot = np.maximum(
            energy[:, 0, 0] - lambda2 * extra**2 @ self._damping, energy[:, 0, 0] / 9
        )
        follow = -energy[:, 0, 1:] / (pivot + 1e-12 * np.abs(moves[:, -1]) + 1e-300)[:, None]
        reduced = energy[:, 1:, 1:] + energy[:, 1:, :1] * follow[:, None]
        mix = np.linalg.eigh(reduced)[1][:, :, 0]
        best = self._unit(mix @ vectors + (follow * mix).sum(axis=1)[:, None] * extra)
        bounds = (weights * drops(best) ** 2).sum(axis=1)
        return np.where(usage > 1 + _CLEAR_OVERLOAD, -np.inf, bounds)

    def _relief(self, edge: int, sign: float, own: Floats, rows: Ints, limits: Floats) -> Planes:
        """The room left on `edge`, if each new line carries all that it may to unload it."""
        push = np.zeros(len(self._damping))
        push[self._tail[edge]], push[self._head[edge]] = 1.0, -1.0
        moves = np.abs(self._across(self._laplacian.solve(push))[rows])
        room = limits[edge] * (1 + _CLEAR_OVERLOAD) - sign * own[edge]
        return Planes(np.array([room]), (moves * limits[rows] * self._coupling[rows])[None])

    def _better_prices(self, prices: Floats, slope: Floats, coupling: Floats) -> Floats:
        """Lower πᵀω + Σ K·√(a² + (Bπ)²), by reweighted least squares."""
        for _ in range(_PRICE_ROUNDS):
            size = np.hypot(slope, self._across(prices))
            weights = coupling / (size + 1e-6 * size.max())
            prices = -self._laplacian.factor(weights, connected=True).solve(self._omega)
        return prices

    def _certain(self, chosen: Plan, state: State) -> Floats:
        """The couplings of the grid's own branches and the chosen lines, without the lost one."""
        coupling, rows = self._coupling.copy(), self._task.rows(chosen)
        coupling[self._first :] = 0.0
        coupling[rows] = self._coupling[rows]
        coupling[branches_of(state)] = 0.0
        return coupling

    def _delta(self, coupling: Floats) -> Floats:
        """The cut-set flow's δ, also across lines that are not built. The factors are kept."""
        self._laplacian.factor(coupling, connected=True)
        delta = -self._shift
        # Couplings span many decades in real grids; the second pass restores the lost digits.
        for _ in range(2):
            mismatch = self._omega - self._outflow(coupling * delta)
            delta = delta + self._across(self._laplacian.solve(mismatch))
        return delta

    def _modes(self, state: State, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Ritz values, which lie above the lowest eigenvalues, and their vectors and Δv as rows."""
        last = self._vectors.get(state, self._bare_vectors)
        self._laplacian.factor(weights, connected=True)
        basis = self._unit(self._laplacian.solve_rows(last * self._damping))
        drops = self._across(basis)
        _, turn, failed = dsygv((drops * weights) @ drops.T, (basis * self._damping) @ basis.T)
        # It fails where one mode lies so far below the rest that all the vectors turn into it.
        vectors = basis if failed else self._unit(turn.T @ basis)
        self._vectors[state] = self._bare_vectors if failed else vectors
        drops = self._across(vectors)
        return drops**2 @ weights, vectors, drops

    def _unit(self, vectors: Floats) -> Floats:
        """The rows, made orthogonal to the uniform mode and of unit length."""
        vectors = vectors - (vectors @ self._share)[:, None]
        return vectors / np.sqrt(vectors**2 @ self._damping)[:, None]

    def _clipped(self, delta: Floats) -> Floats:
        limit = self._task.max_loading
        return np.minimum(np.maximum(delta, -limit), limit)

    def _across(self, by_node: Floats) -> Floats:
        return by_node.take(self._tail, -1) - by_node.take(self._head, -1)

    def _outflow(self, by_edge: Floats) -> Floats:
        size = len(self._damping)
        out, back = (np.bincount(end, by_edge, size) for end in (self._tail, self._head))
        return np.subtract(out, back, dtype=float)
