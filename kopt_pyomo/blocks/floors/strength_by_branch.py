"""A strength block's floor, taken apart by branch. This suits continuous hosts.

Whole cuts close in slowly on an optimum at which many inverters are curtailed. But if no reactance
is negative, the floor γ holds just if some positive voltages v keep B·v ≥ γ·P·v at every bus:

    Σ_branches w·(1 − v_other/v_own) + Σ_machines u·y ≥ γ·P

IPOPT takes these rows as they are, with v = exp(θ). For a linear solver, a branch's terms at its
two ends become variables f and g. They lie below a curve in the plane, which a dozen tangents
follow closely. Either form only adds to the whole cuts, which still judge each point.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ...network import Floats
from ...outages import Loss, State, in_service, lost_generators
from ...pyomo_tools.rows import Term
from .strength_data import StrengthRows

#: The tangents that each branch starts with, by the ratio of its ends' voltages.
_FIRST_RATIOS = (0.5, 0.9, 1.0, 1 / 0.9, 2.0)
#: Tangents keep within this ratio, beyond which their coefficients would upset a solver.
_MOST_RATIO = 100.0
#: The bound on |θ|. Where a mode has decayed further, it is far below any tolerance.
_MOST_DECAY = 15.0
_ROW_SCALE = 100.0


def add_curved_rows(block: StrengthRows, lost: State) -> None:
    """Give one state its exact rows, unless it has them."""
    if _key(lost) in block.curved:
        return
    network, state = block.network, block.curved[_key(lost)]
    state.theta = theta = pyo.Var(
        range(network.n_buses), bounds=(-_MOST_DECAY, _MOST_DECAY), initialize=0.0
    )

    def ends(edge: int, weight: Term) -> tuple[Term, Term]:
        rise = theta[int(network.head[edge])] - theta[int(network.tail[edge])]
        return weight * (1 - pyo.exp(rise)), weight * (1 - pyo.exp(-rise))

    _declare_buses(block, state, lost, ends)


def add_tangents(block: StrengthRows, lost: State, weights: Floats, mode: Floats) -> None:
    """Refine one state's linear rows, at the branches that matter most to its weakest `mode`."""
    network, lines, is_new = block.network, _lines(block, lost), _key(lost) not in block.tangents
    state = block.tangents[_key(lost)]
    if is_new:
        state.f, state.g = pyo.Var(lines, initialize=0.0), pyo.Var(lines, initialize=0.0)
        state.curves = pyo.ConstraintList()

        def ends(edge: int, weight: Term) -> tuple[Term, Term]:
            for ratio in _FIRST_RATIOS:
                _add_tangent(state, edge, weight, ratio)
            return state.f[edge], state.g[edge]

        _declare_buses(block, state, lost, ends)
        return
    # The curve is (w − f)·(w − g) = w². Its nearest tangent has the ratio √((w − f)/(w − g)).
    weight, terms = weights[lines] / network.unit, _weight_terms(block)
    left, right = (
        np.maximum(weight - [end.value for end in ends.values()], 1e-12)
        for ends in (state.f, state.g)
    )
    relevance = np.abs(mode[network.tail] * mode[network.head])[lines]
    errors = relevance * np.maximum(weight - np.sqrt(left * right), 0.0)
    ratios = np.clip(np.sqrt(left / right), 1 / _MOST_RATIO, _MOST_RATIO)
    for place in np.flatnonzero(errors > 1e-3 * errors.mean()).tolist():
        _add_tangent(state, lines[place], terms[lines[place]], float(ratios[place]))


def _add_tangent(state: BlockData, edge: int, weight: Term, ratio: float) -> None:
    """Add f/r + g·r ≤ w·(r − 1)²/r, which is tight where v_head/v_tail is the `ratio` r."""
    given = _ROW_SCALE / ratio * state.f[edge] + _ROW_SCALE * ratio * state.g[edge]
    state.curves.add(given <= _ROW_SCALE * (ratio - 1) ** 2 / ratio * weight)


def _declare_buses(
    block: StrengthRows,
    state: BlockData,
    lost: State,
    ends: Callable[[int, Term], tuple[Term, Term]],
) -> None:
    """Add the row of each bus. `ends(edge, weight)` gives a line's terms at its tail and head."""
    network, table, terms = block.network, block.network.generator_table, _weight_terms(block)
    at_bus, gone = defaultdict(list), lost_generators(network, lost)
    for edge in _lines(block, lost):
        at_tail, at_head = ends(edge, terms[edge])
        at_bus[network.tail[edge]].append(at_tail)
        at_bus[network.head[edge]].append(at_head)
    for row, (bus, link) in enumerate(zip(table.bus_node, table.link, strict=True)):
        if row in gone:
            continue
        if link < 0:
            output = block.physics.output.get(row, max(float(table.power[row]), 0.0))
            at_bus[bus].append(-block.floor[None] * output / network.unit)
        else:
            at_bus[bus].append(terms[link])
    state.buses = pyo.ConstraintList()
    for bus, parts in at_bus.items():
        reserved = 0.0 if block.reserve is None else float(block.reserve[bus]) / network.unit
        state.buses.add(_ROW_SCALE * (sum(parts) - (reserved or 1e-9) * block.margin) >= 0)


def _weight_terms(block: StrengthRows) -> list[Term]:
    """Each branch's weight in the network's unit, as a number or an expression of the host."""
    physics, unit = block.physics, block.network.unit
    terms = (physics.grid.weights / unit).tolist()
    for (edge, term), factor in zip(physics.decided.items(), physics.per_decision, strict=True):
        terms[edge] = float(factor / unit) * term
    return terms


def _lines(block: StrengthRows, lost: State) -> list[int]:
    return np.flatnonzero(block.network.is_line & in_service(block.network, lost)).tolist()


def _key(lost: State) -> Loss | str:
    return "intact" if lost is None else lost
