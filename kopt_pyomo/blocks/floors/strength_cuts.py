"""The cuts of a strength block.

The gSCR is at least γ just if B − γ·diag(P) has no negative eigenvalue. So any vector v gives

    Σ_lines Δv²/x + Σ_machines u·y·v² ≥ γ·Σ_inverters P·v²

which is linear in the couplings, the statuses u and the outputs P. It holds for every γ, so the
cuts stay valid when a parameter changes. The weakest modes at a point give the cuts that it breaks.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from ...measures.strength.outages import after_loss, left_after, weakest_outages
from ...network import Floats, Mask
from ...outages import State, lost_generators
from ...pyomo_tools.values import integer_variables
from . import strength_by_branch
from .strength_data import StrengthRows

#: A point is cut off if its gSCR falls short of the floor by more than this share.
TOLERANCE = 1e-7
#: A row's sides are about this large, so that a solver's own tolerance is finer than ours.
_ROW_SIZE = 100.0
_MOST_MODES, _MOST_STATES = 6, 3
#: Most hosts need fewer rounds than this, and so never get rows by branch.
_LEAST_ROUNDS = 8
#: A round costs IPOPT far more, since it starts afresh.
_LEAST_NLP_ROUNDS = 2


def add_first_cut(block: StrengthRows) -> None:
    """Add a row that holds every decision, so that a solver bounds each and gives it a value."""
    physics, grid = block.physics, block.physics.grid
    block.floor_value()
    block.may_grow = not integer_variables(block.model())
    if not len(block.cuts) and (currents := physics.possible_output()).any():
        weights = physics.closed_weights()
        vector = grid.factor(weights, grid.unfed_islands(weights)).solve(currents)
        vector /= np.sqrt(abs(currents @ vector))
        _add_cut(block, vector, None, np.ones(len(grid.network.generator_table), bool))


def separate(block: StrengthRows) -> int:
    """Add the cuts that the host's present point breaks, and return their number."""
    physics, grid = block.physics, block.physics.grid
    weights, power = physics.weights(), physics.power()
    # Against the floor times the output, each ratio must be at least 1.
    demand = block.floor_value() * power
    extra = 0.0 if block.reserve is None else max(block.margin.value, 0.0) * block.reserve
    before, needed = len(block.cuts), 1 - TOLERANCE
    weakest = weakest_outages(grid, weights, demand, physics.outages, _MOST_STATES, needed, extra)
    for lost in (None, *weakest):
        if lost is not None:
            physics.require_convex(lost, block.name)
        left, output = left_after(grid, weights, demand, lost)
        modes, counted = grid.modes(left, output + extra, _MOST_MODES), power >= 0
        counted[lost_generators(grid.network, lost)] = False
        for vector in modes.vectors[modes.ratios < needed]:
            _add_cut(block, vector, lost, counted)
        if modes.gscr < needed:
            _speed_up(block, lost, weights, modes.vectors[0])
    return len(block.cuts) - before


def _speed_up(block: StrengthRows, lost: State, weights: Floats, mode: Floats) -> None:
    """Add rows by branch, once this state's whole cuts have grown as large as those would be."""
    block.rounds[lost] += 1
    physics, rounds = block.physics, block.rounds[lost]
    entries = rounds * (len(physics.output) + len(physics.decided))
    if not block.may_grow or entries < block.network.n_edges or physics.grid.weights.min() < 0:
        return
    is_for_ipopt = block.curved.active
    if is_for_ipopt and rounds >= _LEAST_NLP_ROUNDS:
        strength_by_branch.add_curved_rows(block, lost)
    elif not is_for_ipopt and rounds >= _LEAST_ROUNDS:
        strength_by_branch.add_tangents(block, lost, weights, mode)


def _add_cut(block: StrengthRows, vector: Floats, lost: State, counted: Mask) -> None:
    """Add the row of `vector`, whose sides are near 1, with the output of the `counted` generators.

    Leaving a generator out only weakens a row. One that draws power must be left out, since the
    gSCR takes its output as zero.
    """
    physics, grid = block.physics, block.physics.grid
    table, edges, rows = grid.network.generator_table, list(physics.decided), list(physics.output)
    squares, closed = (
        after_loss(grid.network, grid.differences(vector) ** 2, lost),
        physics.closed_weights(),
    )
    # With next to no output and no machine on, the vector is huge.
    scale = _ROW_SIZE / max(1.0, 1e-3 * float(squares @ np.abs(closed)))
    squares, by_output = scale * squares, scale * counted * vector[table.bus_node] ** 2
    # Tiny coefficients upset solvers. Such a branch counts as closed, and such an output as zero.
    negligible = _ROW_SIZE * TOLERANCE / 100 / (1 + len(edges) + len(rows))
    varies = np.zeros(len(closed), bool)
    varies[edges] = squares[edges] * closed[edges] > negligible
    slopes = (squares * varies)[edges] * physics.per_decision
    supply = float(squares[~varies] @ closed[~varies]) + pyo.quicksum(
        slope * term
        for slope, term in zip(slopes.tolist(), physics.decided.values(), strict=True)
        if slope
    )
    given = np.where(table.is_machine, 0.0, np.maximum(table.power, 0.0))
    given[rows] = 0.0
    output = float(by_output @ given) + pyo.quicksum(
        float(by_output[row]) * term
        for row, term in physics.output.items()
        if by_output[row] * grid.network.unit > negligible
    )
    reserved = 1.0 if block.reserve is None else scale * float(block.reserve @ vector**2)
    # `margin` also keeps a row without any decision from being a plain truth value.
    block.cuts.add(
        supply - block.floor[None] * output - (reserved or negligible) * block.margin >= 0
    )
