"""Scaling factors for IPOPT: its own gradient rule, but in units of λ₂ and of each coupling.

λ₂ of a large grid is tiny and its gradient tinier, which IPOPT would take for convergence.
"""

from __future__ import annotations

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from ....network import Floats
from .program import Program

#: IPOPT's rule scales each function down until no entry of its gradient exceeds this.
_STEEPEST = 100.0
#: It never scales up, so its absolute tolerances would swallow a function flatter than this.
_FAINT = 1e-2


def scaling_factors(program: Program, x: Floats) -> tuple[float, Floats, Floats]:
    """The factors for the objective, the variables and the rows, at the starting point."""
    x = _off_the_bounds(program, x)
    variables, is_lambda2, size = np.ones(len(x)), np.zeros(len(x), dtype=bool), 0
    for grey_box in program.grey_boxes:
        if grey_box.lambda2:
            network, tuned = grey_box.lambda2.network, grey_box.lambda2.tuned
            sizes = np.where(network.coupling, network.coupling, np.abs(network.coupling).mean())
            variables[grey_box.outputs], is_lambda2[grey_box.outputs] = (
                1 / grey_box.lambda2.scale,
                True,
            )
            variables[grey_box.inputs[len(grey_box.inputs) - len(tuned) :]] = 1 / np.abs(
                sizes[tuned]
            )
            size = max(size, network.n_nodes)
    rows, columns, values = program.jacobian(x)
    with_lambda2 = np.zeros(len(program.lower) + program.n_helpers, dtype=bool)
    with_lambda2[rows[is_lambda2[columns]]] = True
    gradient = _finite(program.algebraic.gradient(x))
    aims = np.flatnonzero(gradient)
    if len(aims) == 1 and len(own := rows[columns == aims[0]]) and with_lambda2[own].all():
        # A lone objective variable that shares all its rows with λ₂ is a worst case or a shortfall.
        variables[aims], is_lambda2[aims] = variables[is_lambda2].max(), True
    steepest = np.zeros(len(with_lambda2))
    np.maximum.at(steepest, rows, np.abs(_finite(values)) / variables[columns])
    steepest[steepest == 0] = 1.0
    linear = np.zeros(len(steepest), dtype=bool)
    linear[: len(program.kept)] = program.kept >= program.algebraic.n_nonlinear
    faint = with_lambda2 | (linear & (steepest < _FAINT))
    largest = np.where(faint, np.maximum(1 / steepest, 1), 1)
    if len(aims) and is_lambda2[aims].all():
        # Each node's barrier term then weighs about as much as its share of the objective.
        objective = max(100, size) / np.abs(gradient[aims] / variables[aims]).sum()
    else:
        slope = np.abs(_finite(program.gradient(x)) / variables).max(initial=0.0)
        objective = max(1e-8, _STEEPEST / max(slope, _STEEPEST))
        if 0 < (reach := max(slope, curvatures(program, x).max(initial=0.0))) < _FAINT:
            objective = 1 / reach
    return float(objective), variables, np.clip(_STEEPEST / steepest, 1e-8, largest)


def curvatures(program: Program, x: Floats) -> Floats:
    """By variable, its largest entry in the objective's Hessian; 1 if a grey box may have none."""
    algebraic, found = program.algebraic, np.zeros(len(program.algebraic.variables))
    if any(grey_box.model.has_objective() for grey_box in program.grey_boxes):
        return found + 1.0
    entries = np.abs(_finite(algebraic.hessian(x, np.zeros(len(algebraic.lower)), 1.0)))
    for places in algebraic.hessian_places:
        np.maximum.at(found, places, entries)
    return found


def declared_factors(program: Program) -> tuple[float, Floats, Floats]:
    """The model's own `scaling_factor` suffixes, and those of its grey boxes."""
    find, algebraic = SuffixFinder("scaling_factor", 1.0).find, program.algebraic
    rows = [find(row) for row in algebraic.constraints]
    for model in (grey_box.model for grey_box in program.grey_boxes):
        for factors, count in (
            (model.get_equality_constraint_scaling_factors(), model.n_equality_constraints()),
            (model.get_output_constraint_scaling_factors(), model.n_outputs()),
        ):
            rows += [1.0] * count if factors is None else list(factors)
    helpers = [1.0] * program.n_helpers
    return (
        1.0 if algebraic.objective is None else float(find(algebraic.objective)),
        np.array([*map(find, program.variables), *helpers], dtype=float),
        np.array(rows + helpers, dtype=float),
    )


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _off_the_bounds(program: Program, x: Floats) -> Floats:
    """Where IPOPT really starts. On a bound, the slope of a root or a logarithm is infinite."""
    curved = np.arange(len(program.variables)) < program.algebraic.n_nonlinear_variables
    for grey_box in program.grey_boxes:
        curved[grey_box.inputs] = grey_box.foreign
    low, high, x = program.x_lower[curved], program.x_upper[curved], x.copy()
    push = [0.01 * np.minimum(np.maximum(1, np.abs(_finite(b))), high - low) for b in (low, high)]
    places = np.flatnonzero(curved)
    x[places] = np.clip(x[places], low + push[0], high - push[1])
    return x
