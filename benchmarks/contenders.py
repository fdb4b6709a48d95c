"""The work that `speed.py` times. Each function returns λ₂, and a proven gap or None."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
import scipy.linalg

import kopt_pyomo as kopt

BOX = kopt.Box(0.3)
TIME_LIMIT = 300.0
Answer = tuple[float, float | None]


def _answer(result: kopt.Result) -> Answer:
    if result.status != "optimal" or result.lambda2 is None:
        raise RuntimeError(f"{result.status}: {result.message}")
    return result.lambda2, result.gap


def default(network: kopt.Network) -> Answer:
    return _answer(kopt.optimize(network, BOX))


def ipopt(network: kopt.Network) -> Answer:
    return _answer(kopt.optimize(network, BOX, method="ipopt"))


def dense(network: kopt.Network) -> Answer:
    """The paper's formulation: the injections alone, with its truncated Hessian."""
    return _answer(kopt.optimize(network, BOX, formulation="dense", hessian="truncated"))


def pyomo_cyipopt(network: kopt.Network) -> Answer:
    """Our model through Pyomo's own solver, with the options that suit it best. It has no proof."""
    model = kopt.build_model(network, BOX)
    options = {
        "obj_scaling_factor": max(100, network.n_nodes) / model.sync.lambda2.value,
        "mu_strategy": "adaptive",
        "tol": 1e-6,
        "max_wall_time": TIME_LIMIT,
    }
    pyo.assert_optimal_termination(pyo.SolverFactory("cyipopt").solve(model, options=options))
    return model.sync.lambda2.value, None


def plain_sdp(network: kopt.Network) -> Answer:
    """The SDP as one would first write it, in an orthonormal basis, which makes its cone dense."""
    import cvxpy as cp

    eye = np.eye(network.n_nodes)
    incidence = eye[network.tail] - eye[network.head]
    laplacian = incidence.T @ (network.coupling[:, None] * incidence)
    omega, share, level = cp.Variable(network.n_nodes), cp.Variable(network.n_edges), cp.Variable()
    delta = incidence @ np.linalg.pinv(laplacian) @ omega
    drops = incidence @ scipy.linalg.null_space(np.ones((1, network.n_nodes)))
    rows = [
        cp.sum(omega) == 0,
        cp.abs(omega - network.omega) <= BOX.alpha * np.abs(network.omega),
        cp.abs(delta) <= 0.99,
        cp.norm(cp.vstack([share, delta]), axis=0) <= 1,
        drops.T @ cp.diag(cp.multiply(network.coupling, share)) @ drops >> level * eye[1:, 1:],
    ]
    program = cp.Problem(cp.Maximize(level), rows)
    program.solve(solver=cp.CLARABEL, time_limit=TIME_LIMIT, max_threads=1)
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(program.status)
    return float(program.value), None


def sparse_sdp(network: kopt.Network) -> Answer:
    """The package's own `method="sdp"`, whose sparse cone Clarabel can decompose."""
    result = kopt.optimize(network, BOX, method="sdp", time_limit=TIME_LIMIT)
    return _answer(result)[0], None
