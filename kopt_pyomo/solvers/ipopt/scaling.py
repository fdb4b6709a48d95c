"""Scaling factors for IPOPT: its own gradient rule, but in units of λ₂ and of each coupling.

λ₂ of a large grid is tiny and its gradient tinier, which IPOPT would take for convergence.
"""

from __future__ import annotations

import numpy as np

from ...network import Floats
from .program import Program

#: IPOPT's rule scales each function down until no entry of its gradient exceeds this.
_STEEPEST = 100.0


def scaling_factors(program: Program, x: Floats) -> tuple[float, Floats, Floats]:
    """The factors for the objective, the variables and the rows, at the starting point."""
    variables, is_lambda2, size = np.ones(len(x)), np.zeros(len(x), dtype=bool), 0
    for grey_box in program.grey_boxes:
        if grey_box.lambda2:
            network, tuned = grey_box.lambda2.network, grey_box.lambda2.tuned
            variables[grey_box.outputs], is_lambda2[grey_box.outputs] = (
                1 / grey_box.lambda2.scale,
                True,
            )
            variables[grey_box.inputs[len(grey_box.inputs) - len(tuned) :]] = (
                1 / network.coupling[tuned]
            )
            size = max(size, network.n_nodes)
    rows, columns, values = program.jacobian(x)
    with_lambda2 = np.zeros(len(program.lower) + program.n_helpers, dtype=bool)
    with_lambda2[rows[is_lambda2[columns]]] = True
    gradient = program.algebraic.gradient(x)
    aims = np.flatnonzero(gradient)
    if len(aims) == 1 and len(own := rows[columns == aims[0]]) and with_lambda2[own].all():
        # A lone objective variable that shares all its rows with λ₂ is a worst case or a shortfall.
        variables[aims], is_lambda2[aims] = variables[is_lambda2].max(), True
    steepest = np.zeros(len(with_lambda2))
    np.maximum.at(steepest, rows, np.nan_to_num(np.abs(values)) / variables[columns])
    steepest[steepest == 0] = 1.0
    largest = np.where(with_lambda2, np.maximum(1 / steepest, 1), 1)
    if len(aims) and is_lambda2[aims].all():
        # Each node's barrier term then weighs about as much as its share of the objective.
        objective = max(100, size) / np.abs(gradient[aims] / variables[aims]).sum()
    else:
        slope = np.nan_to_num(np.abs(program.gradient(x) / variables)).max(initial=0.0)
        objective = max(1e-8, _STEEPEST / max(slope, _STEEPEST))
    return float(objective), variables, np.clip(_STEEPEST / steepest, 1e-8, largest)
