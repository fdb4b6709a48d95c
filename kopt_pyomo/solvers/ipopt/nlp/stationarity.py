"""Test a point for stationarity in the model's own units, whatever scaling IPOPT worked in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....network import Floats
from .program import Program
from .scaling import curvatures

#: The gain, relative to the objective's size, that one variable or row may still promise.
TOLERANCE = 1e-4


class Slack(NamedTuple):
    """What could still improve the objective to first order."""

    #: The objective's size, the most that one variable or row promises, and what all promise.
    size: float
    most: float = 0.0
    total: float = 0.0
    cause: str = ""


def first_order_slack(program: Program, x: Floats, multipliers: Floats) -> Slack:
    reference, size = _objective_size(program, x), len(program.variables)
    if not reference:
        return Slack(reference)
    reduced, terms = program.reduced_gradient(x, multipliers)
    if not np.isfinite(reduced[program.x_lower < program.x_upper]).all():
        return Slack(reference, np.inf, np.inf, "a derivative is not finite there")
    point, step = x[:size], np.maximum(np.abs(x[:size]), 1.0)
    for grey_box in program.grey_boxes:
        if grey_box.lambda2:
            step[grey_box.outputs] = grey_box.lambda2.scale
    room = np.where(reduced > 0, point - program.x_lower, program.x_upper - point)
    gain = np.maximum(np.nan_to_num(np.abs(reduced) - 1e-6 * terms), 0.0) * np.clip(room, 0.0, step)
    rows, prices = program.rows(x)[: len(program.lower)], multipliers[: len(program.lower)]
    slack = np.where(prices > 0, program.upper - rows, rows - program.lower)
    slack = np.clip(slack, 0.0, np.maximum(np.abs(rows), 1.0)) * (program.lower < program.upper)
    gain = np.append(gain, np.abs(prices) * slack)
    if (worst := int(gain.argmax())) < size:
        cause = f"a change of {program.variables[worst].name} would improve the objective"
    else:
        row = program.algebraic.constraints[program.kept[worst - size]]
        cause = f"{row.name} holds the objective back without being binding"
    return Slack(reference, float(gain[worst]), float(gain.sum()), cause)


def _objective_size(program: Program, x: Floats) -> float:
    """Σ|x·∂f/∂x|. That vanishes at a free minimum, so slope and curvature count too, up to 1.

    It is the gentlest variable that counts, since the steepest may be a penalty that is never paid.
    """
    start = np.append(program.start, np.zeros(program.n_helpers))
    slopes = [
        np.abs(np.nan_to_num(program.algebraic.gradient(at), posinf=1, neginf=1))
        for at in (start, x)
    ]
    for grey_box in program.grey_boxes:
        if grey_box.lambda2 and grey_box.outputs[0] < len(slopes[0]):
            for each in slopes:
                each[grey_box.outputs] *= grey_box.lambda2.scale
    extent = np.maximum(np.abs(program.x_lower), np.abs(program.x_upper))[: len(slopes[0])]
    own = np.maximum(np.maximum(*slopes) * np.minimum(extent, 1.0), curvatures(program, x))
    reach = max(own[own > 0].min(), 1e-9 * own.max()) if own.any() else 0.0
    moved = np.abs(np.nan_to_num(program.gradient(x) * x)).sum()
    moved += sum(abs(grey_box.objective()) for grey_box in program.grey_boxes if grey_box.reward)
    return float(moved + min(reach, 1.0))
