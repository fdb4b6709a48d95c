"""The convex problems as semidefinite programs, through CVXPY and Clarabel."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from ...errors import InputError
from ...network import Network
from ...numerics.point import graph_lambda2
from ...problem.problem import Problem
from ...problem.region import Point
from ...status import Status
from ..budget import Budget
from ..outcome import Outcome
from .applicability import require

#: Memory grows with up to the fourth power of the size, and Clarabel loses accuracy about here.
MOST_NODES = 300


def sdp(problem: Problem, budget: Budget) -> Outcome[Point]:
    """max λ with L(W) ⪰ λ·diag(d) besides the uniform mode, and W ≤ K·√(1 − δ²)."""
    cp, network = _checked(problem), problem.network
    incidence, scale = network.linear_flow.incidence, graph_lambda2(network)
    if problem.tuned_edges:
        share = cp.Variable(network.n_edges)
        omega, coupling = cp.Constant(network.omega), cp.multiply(network.coupling, share)
        weights = coupling
        rows = [cp.sum(coupling) == network.coupling.sum()]
        rows += _within(coupling, *problem.coupling_bounds)
    else:
        potential, share = cp.Variable(network.n_nodes), cp.Variable(network.n_edges)
        delta = cp.multiply(network.coupling > 0, incidence @ potential - network.shift)
        omega = incidence.T @ cp.multiply(network.coupling, delta)
        coupling, weights = cp.Constant(network.coupling), cp.multiply(network.coupling, share)
        rows = [potential[0] == 0, cp.SOC(np.ones(network.n_edges), cp.vstack([share, delta]))]
        rows += _within(delta, -problem.branch_limits(), problem.branch_limits())
        rows += _within(omega, *problem.omega_bounds)
    level, basis = cp.Variable(), _basis(network)
    differences, size = (incidence @ basis).tocsr(), basis.shape[1]
    outer = sp.vstack(
        [sp.kron(differences[[e]], differences[[e]], "csr") for e in range(network.n_edges)]
    ).T
    mass = basis.T @ sp.diags_array(scale * network.damping) @ basis
    rows.append(cp.reshape(outer @ weights, (size, size), order="C") - level * mass >> 0)
    program = cp.Problem(cp.Maximize(level), rows)
    status, message = _run(cp, program, budget)
    if status == Status.INFEASIBLE or level.value is None:
        return Outcome(status, message)
    # The solver's tolerance leaves the point a rounding error outside its bounds.
    point = Point(
        np.clip(omega.value, *problem.omega_bounds),
        np.clip(coupling.value, *problem.coupling_bounds),
    )
    return Outcome(status, message, point)


def _checked(problem: Problem) -> Any:
    """Refuse a problem that no SDP can state, and return the CVXPY module."""
    require(problem, "sdp", "box", "unconstrained", "coupling")
    network = problem.network
    if network.coupling.min() < 0:
        raise InputError("sdp needs couplings of at least 0, or it is not convex; use ipopt")
    if problem.tuned_edges and (network.omega.any() or network.shift.any()):
        raise InputError("sdp tunes couplings only on a grid without load or shifts; use ipopt")
    if network.n_nodes > MOST_NODES:
        raise InputError(f"sdp takes up to {MOST_NODES} nodes, not {network.n_nodes:,}; use ipopt")
    try:
        import cvxpy
    except ImportError as error:
        raise InputError("sdp needs CVXPY: pip install 'kopt_pyomo[sdp]'") from error
    return cvxpy


def _within(values: Any, low: Any, high: Any) -> list[Any]:
    fixed = low == high
    below, above = np.isfinite(low) & ~fixed, np.isfinite(high) & ~fixed
    rows = [values[fixed] == low[fixed]] if fixed.any() else []
    rows += [values[below] >= low[below]] if below.any() else []
    return rows + ([values[above] <= high[above]] if above.any() else [])


def _basis(network: Network) -> sp.csr_array:
    """Columns that span Σ d·v = 0. Each joins two near nodes, which keeps the cone sparse."""
    size, damping = network.n_nodes, network.damping
    links = sp.csr_array((np.ones(network.n_edges), (network.tail, network.head)), (size, size))
    order, parent = depth_first_order(links, int(np.argmax(damping > 0)), directed=False)
    basis = sp.lil_array((size, size - 1))
    for column, node in enumerate(order[1:]):
        above = parent[node]
        while damping[above] == 0:
            above = parent[above]
        length = np.hypot(damping[above], damping[node])
        basis[node, column], basis[above, column] = damping[above] / length, -damping[node] / length
    return basis.tocsr()


def _run(cp: Any, program: Any, budget: Budget) -> tuple[Status, str]:
    # The compact form of the chordal decomposition stalls short of full accuracy on these cones.
    settings: dict[str, Any] = {"max_threads": 1, "chordal_decomposition_compact": False}
    if budget.max_iterations is not None:
        settings["max_iter"] = budget.max_iterations
    if budget.time_limit is not None:
        settings["time_limit"] = max(budget.seconds_left, 1e-3)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=cp.CLARABEL, **settings)
    except cp.SolverError:
        return Status.FAILED, "Clarabel broke down on this problem's numbers"
    count = program.solver_stats.num_iters
    message = f"Clarabel: {program.status.replace('_', ' ')} after {count} iterations"
    if program.status == cp.USER_LIMIT:
        return budget.exhausted() or Status.ITERATION_LIMIT, message
    known = {
        cp.OPTIMAL: Status.OPTIMAL,
        cp.OPTIMAL_INACCURATE: Status.OPTIMAL,
        cp.INFEASIBLE: Status.INFEASIBLE,
    }
    return known.get(program.status, Status.FAILED), message
