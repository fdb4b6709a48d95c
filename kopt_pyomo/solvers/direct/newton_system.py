"""The sparse Newton system of the primal-dual method.

In the potentials the truncated Hessian H is a Laplacian, and so is the barrier term of the loading
limits. With Σ the barrier terms of the bounds on ω, each step solves the quasi-definite system

    [ H   L   ] [Δφ]
    [ L  −Σ⁻¹ ] [ y]

which is ordered once. Where eigenvalues crowd, their curvature joins it as a term of low rank, and
so does the barrier term of a budget. The factors are those of a regularised system, which is too
far off once limits bind, so conjugate gradients finish the step.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from ...network import Floats, Ints, Network
from ...network.laplacian import grounded
from .interior_steps import unsolvable_system

#: This share of K is added to H's weights, and of each node's ΣK to Σ⁻¹, or LDLᵀ would lose all
#: its digits where the couplings differ widely.
_REGULARISATION = 1e-7
_MOST_CORRECTIONS = 30


class NewtonSystem:
    """Finds the balanced step Δx of the decisions, which add to the injections at `nodes`.

    The step maximises on_edges·Δδ + on_decisions·Δx, less half of
    Δδᵀ·weights·Δδ + ‖crowding·Δδ‖² + Δx²/compliance + ‖spending·Δx‖².
    """

    def __init__(self, network: Network, nodes: Ints, ranges: Floats) -> None:
        self._nodes, self._ranges = nodes, ranges
        self._flow, self._live = network.linear_flow, network.coupling != 0
        self._laplacian = laplacian = grounded(network.tail, network.head, network.damping)
        self._incidence = network.linear_flow.incidence[:, laplacian.kept].tocsr()
        self._outflow, self._size = self._incidence.T.tocsr(), len(laplacian.kept)
        self._balance = (
            network.linear_flow.incidence.T * network.coupling @ self._incidence
        ).tocsr()
        self._strength, self._capacity = np.abs(network.coupling), network.capacity
        lower, links = laplacian.lower_triangle(self._strength), self._balance.tocoo()
        corner = self._size + np.arange(network.n_nodes)
        rows = np.concatenate([lower.col, links.col, corner])
        columns = np.concatenate([lower.row, self._size + links.row, corner])
        self._links = links.data
        self._upper = sp.csc_matrix((np.arange(1.0, len(rows) + 1), (rows, columns)))
        self._order = self._upper.data.astype(np.intp) - 1
        self._ldl: Any = None

    def factor(
        self, weights: Floats, compliance: Floats, crowding: list[Floats], spending: Floats
    ) -> None:
        self._weights, self._compliance, self._spending = weights, compliance, spending
        self._crowding = np.array(crowding).reshape(-1, len(weights))
        self._node_compliance = self._by_node(compliance)
        lower = self._laplacian.lower_triangle(weights + _REGULARISATION * self._strength)
        corner = -self._node_compliance - _REGULARISATION * self._capacity
        self._upper.data = np.concatenate([lower.data, self._links, corner])[self._order]
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(self._upper, upper=True)
            else:
                self._ldl.update(self._upper, upper=True)
        except RuntimeError as error:
            raise unsolvable_system() from error
        # Woodbury's formula adds the crowding.
        self._rows = np.array([self._outflow @ row for row in crowding]).reshape(-1, self._size)
        answers = [self._refined(np.append(row, 0 * corner)) for row in self._rows]
        self._answers = np.array(answers).reshape(-1, self._upper.shape[0]).T
        self._inner = np.eye(len(crowding)) + self._rows @ self._answers[: self._size]
        self._spent = [self._without_budget(0 * weights, row) for row in spending]

    def solve(
        self, on_edges: Floats, on_decisions: Floats, tolerance: float
    ) -> tuple[Floats, Floats]:
        """Δx and Δδ. The slope that is left gains at most `tolerance` over the `ranges` of x."""
        move = self._roughly(on_edges, on_decisions)
        turn = self._turn(move)
        slope, way, last = self._slope(on_edges, on_decisions, move, turn), 0 * move, np.inf
        for _ in range(_MOST_CORRECTIONS):
            if np.abs(slope) @ self._ranges <= tolerance:
                break
            guess = self._roughly(0 * on_edges, slope)
            if not (gain := float(slope @ guess)) > 0:
                break
            way, last = guess + gain / last * way, gain
            way_turn = self._turn(way)
            bend = self._slope(0.0, 0.0, way, way_turn)
            length = -gain / (way @ bend)
            move, turn, slope = move + length * way, turn + length * way_turn, slope + length * bend
        return move, turn

    def _turn(self, move: Floats) -> Floats:
        return self._flow.incidence @ self._flow.solve(self._by_node(move)) * self._live

    def _slope(
        self, on_edges: Floats | float, on_decisions: Floats | float, move: Floats, turn: Floats
    ) -> Floats:
        """The gradient in Δx of what the step maximises, less the price of the balance."""
        pull = on_edges - self._weights * turn - self._crowding @ turn @ self._crowding
        slope = self._flow.pull_back(pull * self._live)[self._nodes] + on_decisions
        slope -= move / self._compliance + self._spending @ move @ self._spending
        return slope - np.average(slope, weights=self._compliance)

    def _roughly(self, on_edges: Floats, on_decisions: Floats) -> Floats:
        move = self._without_budget(on_edges, on_decisions)
        # A budget has at most one row, which Sherman and Morrison's formula adds.
        for row, answer in zip(self._spending, self._spent, strict=True):
            move -= answer * (row @ move) / (1 + row @ answer)
        return move

    def _by_node(self, values: Floats) -> Floats:
        return np.bincount(self._nodes, values, len(self._capacity)).astype(float)

    def _without_budget(self, on_edges: Floats, on_decisions: Floats) -> Floats:
        on_nodes = self._by_node(self._compliance * on_decisions)
        answer = self._refined(np.append(self._outflow @ on_edges, on_nodes))
        if len(self._rows):
            answer -= self._answers @ np.linalg.solve(
                self._inner, self._rows @ answer[: self._size]
            )
        move = self._compliance * (answer[self._size + self._nodes] + on_decisions)
        return move - move.sum() * self._compliance / self._compliance.sum()

    def _refined(self, right: Floats) -> Floats:
        answer = self._ldl.solve(right)
        potential, price = np.split(answer, [self._size])
        bent = self._outflow @ (self._weights * (self._incidence @ potential))
        made = np.append(
            bent + self._balance.T @ price,
            self._balance @ potential - self._node_compliance * price,
        )
        return answer + self._ldl.solve(right - made)
