"""A start inside every limit: the paper's "preprocess to destress the system"."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from ...errors import some_of
from ...network import Floats
from ...numerics.clock import Stop, seconds_left
from ...problem.problem import Problem
from ...status import Status
from .variables import Injections, Variables


def feasible_start(variables: Variables, *, strict: bool) -> Floats:
    """The network's own point if it will do, or else the first good one on the way to the centre.

    With `strict`, the point lies on no bound or limit.
    """

    def inside(x: Floats, margin: float) -> bool:
        # The room within a narrow range counts as a share of it.
        width = np.minimum(variables.high - variables.low, 1.0) if strict else 1.0
        clearance = np.minimum(x - variables.low, variables.high - x) / width
        room = np.append(variables.room(x), clearance)
        return bool(room.min() > margin and abs(x.sum() - variables.total) < 1e-8)

    if isinstance(variables, Injections) and (message := variables.why_empty()):
        raise Stop(Status.INFEASIBLE, message)
    margin = 1e-9 if strict else -1e-12
    if inside(variables.initial, margin):
        return variables.initial
    if not isinstance(variables, Injections):
        raise Stop(Status.FAILED, "the start breaks a branch limit; ipopt can start from there")
    centre = _centre(variables)
    # Half of the centre's own room keeps the first steps from jamming against a limit.
    wanted = min(0.05, variables.room(centre).min() / 2)
    for share in (0.01, 0.03, *np.linspace(0.1, 1, 10)):
        x = variables.initial + share * (centre - variables.initial)
        if inside(x, margin) and variables.room(x).min() >= wanted - 1e-12:
            return x
    raise Stop(Status.FAILED, "found no start inside the limits; ipopt needs none")


def no_room(problem: Problem, prices: Floats | None = None) -> Stop:
    """The end of a problem without a feasible point. The `prices` of the limits are its proof."""
    allowed = "the bounds" if problem.region.most_moved == np.inf else "the bounds and max_mw"
    message = f"no injections within {allowed} keep every branch in its limit"
    if prices is not None:
        shares = np.abs(prices) * problem.branch_limits()
        edges = np.argsort(-shares)[: np.count_nonzero(shares > 0.1 * shares.max())]
        where = some_of([problem.network.edge_label(edge) for edge in edges.tolist()])
        message += f". The proof rests most on branch {where}; ipopt finds the least overload"
    return Stop(Status.INFEASIBLE, message)


def _centre(variables: Injections) -> Floats:
    """Find the injections that leave the largest share t of every limit unused, by an LP."""
    problem, network = variables.problem, variables.problem.network
    incidence, live = network.linear_flow.incidence, network.coupling != 0
    laplacian = (incidence.T @ sp.diags_array(network.coupling) @ incidence).tocsr()
    offset = incidence.T @ (network.coupling * network.shift)
    low, high, count = variables.low, variables.high, len(variables.nodes)
    width = np.where(np.isfinite(high - low), (high - low) / 4, 1e-3)
    limits, fixed = problem.branch_limits(), variables.whole(np.zeros(count))
    # The unknowns are the potentials φ, the decisions x, and t.
    unknowns = sp.eye_array(network.n_nodes + count + 1, format="csr")
    potentials, x = unknowns[: network.n_nodes], unknowns[network.n_nodes : -1]
    spending = sp.csr_array(variables.spending) @ x
    # Each block reads: matrix·unknowns + margin·t ≤ bound.
    blocks = [
        (incidence[live] @ potentials, limits[live], (limits + network.shift)[live]),
        (-incidence[live] @ potentials, limits[live], (limits - network.shift)[live]),
        (x, width, high),
        (-x, width, -low),
        (spending, np.full(spending.shape[0], 0.5), np.ones(spending.shape[0])),
    ]
    if variables.floor:
        # A half-space that lies outside the sphere stands in for the norm constraint.
        along = network.omega / np.linalg.norm(network.omega) / np.sqrt(variables.floor)
        row = sp.csr_array(-along[None, variables.nodes]) @ x
        blocks.append((row, np.array([0.1]), np.array([along @ fixed - 1])))
    matrices, margins, sides = zip(*blocks, strict=True)
    rows = sp.vstack(matrices) + sp.csr_array(np.concatenate(margins)[:, None]) @ unknowns[-1:]
    bounds = np.concatenate(sides)
    to_nodes = sp.eye_array(network.n_nodes, format="csc")[:, variables.nodes]
    answer = linprog(
        -unknowns[-1:].toarray()[0],
        A_ub=rows.tocsr()[np.isfinite(bounds)],
        b_ub=bounds[np.isfinite(bounds)],
        A_eq=laplacian @ potentials - to_nodes @ x,
        b_eq=fixed + offset,
        bounds=[(0, 0)] + [(None, None)] * (network.n_nodes + count - 1) + [(None, 1)],
        options={"time_limit": float(np.clip(seconds_left(), 1e-3, 1e9))},
    )
    if answer.status == 1:
        raise Stop(Status.TIME_LIMIT, "stopped at the time limit, while looking for a start")
    if answer.success and answer.x[-1] > -1e-7:
        return x @ answer.x
    if answer.status in (0, 2) and not variables.floor and problem.flow_model.linear:
        raise no_room(problem)
    raise Stop(Status.FAILED, "found no start inside the limits; ipopt needs none")
