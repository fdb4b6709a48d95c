"""A problem as plain arrays: low ≤ x ≤ high, Σx fixed, and room(x) ≥ 0."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...network import Floats, Network
from ...numerics.flow import Flow
from ...numerics.point import OperatingPoint, flow_sensitivity
from ...numerics.spectrum import require_dense
from ...problem.problem import Problem
from ...problem.region import Bounds
from ..explain import empty_box_message


class Variables(ABC):
    """The decisions as a vector x of the entries of ω, or of K, that may move.

    The matrices here are dense.
    """

    def __init__(self, problem: Problem, values: Floats, bounds: Bounds) -> None:
        self.problem = problem
        self.free = bounds[1] - bounds[0] > 1e-10
        self.low, self.high = bounds[0][self.free], bounds[1][self.free]
        self.initial = values[self.free]
        self._fixed = np.clip(values, *bounds)
        self.total = float(values.sum() - self._fixed[~self.free].sum())

    def whole(self, x: Floats) -> Floats:
        values = self._fixed.copy()
        values[self.free] = x
        return values

    def room(self, x: Floats) -> Floats:
        """What is left of each branch's limit, in one direction and then in the other."""
        network, omega = self.place(x)
        return self.room_in(self.problem.flow_model.solve(network, omega))

    def room_in(self, state: Flow) -> Floats:
        limits = replace(self.problem, network=state.network).branch_limits()
        return np.concatenate([limits - state.loading, limits + state.loading])

    @abstractmethod
    def place(self, x: Floats) -> tuple[Network, Floats]:
        """The network and the injections that x stands for."""

    @abstractmethod
    def gradient(self, point: OperatingPoint) -> Floats: ...

    @abstractmethod
    def hessian(self, point: OperatingPoint) -> Floats: ...

    @abstractmethod
    def room_jacobian(self, x: Floats) -> Floats: ...


class Injections(Variables):
    """The injections as decisions.

    After the branches' limits, `room` has a row for any budget, and then ‖ω‖²/c − 1 for any norm
    constraint.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, *self._entries(problem))
        self.floor = problem.region.norm_floor or 0.0
        #: The node whose injection each decision adds to.
        self.nodes = np.flatnonzero(self.free) % problem.network.n_nodes
        #: The budget as spending·x ≤ 1. Without a budget, this matrix has no row.
        self.spending = np.zeros((0, len(self.nodes)))

    def _entries(self, problem: Problem) -> tuple[Floats, Bounds]:
        """The value at the start, and the bounds, of each entry that might be a decision."""
        return problem.network.omega, problem.omega_bounds

    def why_empty(self) -> str | None:
        """Why no x exists even without the branches' limits, if none does."""
        return empty_box_message(self.problem)

    def central(self) -> Floats:
        """A balanced x well inside the bounds and the budget. It may overload a branch."""
        return self.problem.central_injections()[self.free]

    def whole(self, x: Floats) -> Floats:
        return super().whole(x).reshape(-1, self.problem.network.n_nodes).sum(axis=0)

    def place(self, x: Floats) -> tuple[Network, Floats]:
        return self.problem.network, self.whole(x)

    def gradient(self, point: OperatingPoint) -> Floats:
        return point.gradient_omega[self.nodes]

    def hessian(self, point: OperatingPoint) -> Floats:
        """The paper's truncated Hessian, or the full one where λ₃ comes close to λ₂."""
        return point.hessian_omega(full=point.soft.share(1) > 1e-9, sensitivity=self._delta_by_x)

    def room(self, x: Floats) -> Floats:
        omega = self.whole(x)
        norm = [omega @ omega / self.floor - 1] if self.floor else []
        return np.concatenate([super().room(x), 1 - self.spending @ x, norm])

    def room_jacobian(self, x: Floats) -> Floats:
        norm = [2 * x / self.floor] if self.floor else []
        return np.vstack([-self._delta_by_x, self._delta_by_x, -self.spending, *norm])

    @cached_property
    def _delta_by_x(self) -> Floats:
        return flow_sensitivity(self.problem.network)[:, self.nodes]


class Couplings(Variables):
    """The tuned couplings as decisions, at the network's own injections."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.network.coupling, problem.coupling_bounds)
        # At exactly zero a branch would drop its limit, and might split the grid.
        self.low = np.maximum(self.low, 1e-9 * self.initial)

    def place(self, x: Floats) -> tuple[Network, Floats]:
        start = self.problem.network
        return replace(start, coupling=self.whole(np.maximum(x, self.low))), start.omega

    def gradient(self, point: OperatingPoint) -> Floats:
        return point.gradient_coupling[self.free]

    def hessian(self, point: OperatingPoint) -> Floats:
        return point.hessian_coupling()[np.ix_(self.free, self.free)]

    def room_jacobian(self, x: Floats) -> Floats:
        """The derivatives of `room` in the couplings.

        They follow from ∂δ/∂K = −B·L(K)⁺·Bᵀ·diag(δ), and from ∂(rating/K)/∂K where a rating is the
        limit.
        """
        network, omega = self.place(x)
        require_dense(network, "the Jacobian in K")
        flow = network.linear_flow
        delta_by_x = -(flow.incidence @ flow_sensitivity(network).T) * flow.delta(omega)
        limits = replace(self.problem, network=network).branch_limits()
        rated = np.flatnonzero(self.free & (limits < self.problem.max_loading))
        tightening = np.zeros_like(delta_by_x)
        tightening[rated, rated] = -limits[rated] / network.coupling[rated]
        return np.vstack([tightening - delta_by_x, tightening + delta_by_x])[:, self.free]
