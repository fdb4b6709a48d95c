"""Find where a block would have to guess an output, a status, a voltage or a reactive power."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from ...errors import InputError, counted
from ...network import Network
from ...pyomo_tools.rows import Term, evaluate
from ...pyomo_tools.values import all_variables
from ..host.block import is_in_a_block
from ..host.dispatch import Dispatch, suppliers
from .data import StabilityBlockData

_REMEDIES = {
    "generation": "pass generation={generator: output}, with each machine's output in per unit",
    "commitment": "pass commitment={generator: status}",
    "voltage": 'pass voltage={bus: magnitude} with flow="ac"',
    "reactive": "pass reactive={bus: net reactive injection}",
}
#: Powers and voltages that differ by less than these, per unit, count as equal.
_NOISE, _SAME_VOLTAGE = 1e-6, 1e-4


class _Host:
    """What a model shows of the decisions that it makes."""

    def __init__(self, model: BlockData) -> None:
        self._model, parts = model, model.block_data_objects()
        self._physics = [p.physics for p in parts if isinstance(p, StabilityBlockData)]

    @cached_property
    def binary(self) -> str | None:
        """A binary variable that may switch a machine off."""
        switches = ComponentSet(switch for each in self._physics for switch in each.switches)
        for variable in all_variables(self._model):
            stays_on = variable.fixed and variable.value
            if variable.is_binary() and not stays_on and variable not in switches:
                return str(variable.name)
        return None

    @cached_property
    def power_flow(self) -> str | None:
        """An equation that may be part of an AC power flow. One in powers alone is a cost."""
        terms = [term for each in self._physics for term in each.injection]
        linear = (t for t in terms if not isinstance(t, float) and t.polynomial_degree() == 1)
        powers = {id(variable) for term in linear for variable in identify_variables(term)}
        for part in self._model.block_data_objects(active=True):
            rows = part.component_data_objects(pyo.Constraint, active=True, descend_into=False)
            for row in () if is_in_a_block(part) else rows:
                if row.equality and row.body.polynomial_degree() not in (0, 1):
                    form = generate_standard_repn(row.body, quadratic=False, compute_values=False)
                    if any(id(variable) not in powers for variable in form.nonlinear_vars):
                        return str(row.name)
        return None


Finder = Callable[[StabilityBlockData, Dispatch, _Host], str | None]


def refuse_guesses(blocks: list[StabilityBlockData], *, at_point: bool = False) -> None:
    """Raise `InputError` if the way in which the host is written calls for a missing argument.

    With `at_point`, also if its present values do.
    """
    found = _first(
        blocks, generation=_guessed_split, voltage=_ac_host, reactive=_decided_reactive
    ) or (wrong_guess(blocks) if at_point else None)
    if found:
        raise InputError(found)


def wrong_guess(blocks: list[StabilityBlockData]) -> str | None:
    """Words for a guess that the host's present values show to be wrong, or to matter."""
    return _first(
        blocks, generation=_impossible_output, commitment=_idle_machine, reactive=_other_voltages
    )


def _first(blocks: list[StabilityBlockData], **finders: Finder) -> str | None:
    host = None
    for block in blocks:
        if (dispatch := block.physics.dispatch) is None or block.network.machines is None:
            continue
        host = host or _Host(block.model())
        for argument, find in finders.items():
            given = getattr(dispatch, argument)
            # Naming some machines' outputs still leaves those of the others to a guess.
            is_open = given is None or (argument == "generation" and given)
            if is_open and (found := find(block, dispatch, host)):
                otherwise = "" if given else f", or {argument}={{}} if that is right"
                return f"{block.name} {found}: {_REMEDIES[argument]}{otherwise}"
    return None


def _guessed_split(block: StabilityBlockData, dispatch: Dispatch, host: _Host) -> str | None:
    """A bus whose net injection may change for another reason than its one machine."""
    off, network = block.physics.off, dispatch.network
    if not (unnamed := dispatch.unnamed_machines(off)):
        return None
    table, own, made = network.generator_table, dispatch.own_injections(), dispatch.unexplained(off)
    others = np.delete(table.bus_node, list({*off, *dispatch.named}))
    count = np.bincount(others, minlength=network.n_buses)
    has_demand = np.abs(own - np.bincount(table.node, dispatch.own_outputs(), len(own))) > _NOISE
    for bus, rows in unnamed.items():
        try:
            form = generate_standard_repn(made[bus], quadratic=False)
        except ValueError:
            # A parameter has no value yet. The next solve looks again.
            continue
        terms = list(zip(form.linear_vars, form.linear_coefs, strict=True))
        moves = form.nonlinear_expr is not None or any(abs(c) > 1e-12 for _, c in terms)
        output = own[table.node[rows]].sum()
        if not moves and abs(form.constant - output) < _NOISE:
            continue
        # A host may count from the case's output or from the minimum, or draw the slack's losses.
        usual = [output, table.low[rows].sum(), output - table.power[rows].sum()]
        if count[bus] > 1 or sum(c > 1e-12 and v.is_continuous() for v, c in terms) > 1:
            cause = "several generators feed that bus"
        elif has_demand[bus] and abs(form.constant) > _NOISE:
            cause = "the demand at that bus may be what changes"
        elif _has_more(form.constant, terms, usual):
            cause = "the host seems to have a load or a source of its own there"
        else:
            continue
        return (
            f"would send any change of the net injection at bus {network.node_ids[bus]} through "
            f"the machines there, in proportion to their size, although {cause}"
        )
    return None


def _has_more(constant: float, terms: list[tuple[VarData, float]], usual: list[float]) -> bool:
    """Whether an injection is more than an output, or than a change from some output."""
    if abs(constant) <= _NOISE:
        draws = any(c < 0 and v.lb is not None and v.lb >= 0 for v, c in terms)
        return draws and any(c > 0 for _, c in terms)
    only_rises = all(c > 0 and v.lb is not None and v.lb >= 0 for v, c in terms)
    is_known = min(abs(constant - each) for each in usual) < _NOISE
    return not is_known and (constant < 0 or (bool(terms) and only_rises))


def _ac_host(block: StabilityBlockData, dispatch: Dispatch, host: _Host) -> str | None:
    return host.power_flow and (
        "would keep the voltages that the network was loaded with, although the host has "
        f"nonlinear equations, such as {host.power_flow}, that may be an AC power flow"
    )


def _decided_reactive(block: StabilityBlockData, dispatch: Dispatch, host: _Host) -> str | None:
    """A generator that holds no voltage, and whose reactive power an AC host may move."""
    table = block.network.generator_table
    free = ~suppliers(block.network)[table.bus_node] & (table.reactive_low < table.reactive_high)
    free &= np.isfinite(table.reactive_low) | np.isfinite(table.reactive_high)
    if dispatch.voltage and free.any() and host.power_flow:
        return (
            f"would keep the case's reactive output for {table.label(int(free.argmax()))}, "
            "although the host seems to be an AC power flow that decides it"
        )
    return None


def _other_voltages(block: StabilityBlockData, dispatch: Dispatch, host: _Host) -> str | None:
    """An AC host's voltages at the load buses put the guess to the test."""
    if not (dispatch.voltage and host.power_flow):
        return None
    network, omega = block.physics.current()
    if not (state := block.physics.flow.solve(network, omega).power_flow):
        return None
    shown = _all_voltages(dispatch.voltage, network)
    loads = np.flatnonzero(~suppliers(network)).tolist()
    for node in loads:
        bus, moved = network.node_ids[node], omega[node] - network.omega[node]
        own = evaluate(shown.get(node, np.nan))
        if abs(own - state.magnitude[node]) > _SAME_VOLTAGE:
            return (
                f"guesses the reactive powers, and so finds {state.magnitude[node]:.4f} per unit "
                f"at bus {bus}, where the host has {own:.4f}"
            )
        if np.isnan(own) and abs(moved) > _NOISE:
            return f"guesses the reactive power at bus {bus}, whose injection moves"
    if loads and shown.keys().isdisjoint(loads):
        return "guesses the reactive powers, and has no voltage of a load bus to test that by"
    return None


def _all_voltages(given: Mapping[int, Term], network: Network) -> dict[int, Term]:
    """With the other members of a variable that is indexed by bus, if some of it were passed."""
    node, first = next(iter(given.items()))
    if isinstance(first, VarData) and (whole := first.parent_component()).is_indexed():
        key = index if isinstance(index := first.index(), tuple) else (index,)
        for place in (i for i, part in enumerate(key) if part == network.node_ids[node]):
            before, after = key[:place], key[place + 1 :]
            keys = ((*before, bus, *after) if len(key) > 1 else bus for bus in network.node_ids)
            found = {node: whole[each] for node, each in enumerate(keys) if each in whole}
            if all(found.get(node) is term for node, term in given.items()):
                return found
    return dict(given)


def _outputs(block: StabilityBlockData, dispatch: Dispatch) -> dict[int, float]:
    """By row: each running machine's output as the host sees it, so without the losses."""
    table, terms = dispatch.network.generator_table, dispatch.by_node(block.physics.off)
    losses = np.zeros(len(table)) if dispatch.is_by_bus else table.power - dispatch.own_outputs()
    running = set(np.flatnonzero(table.is_machine).tolist()) - block.physics.off
    return {row: evaluate(terms[table.node[row]]) - losses[row] for row in sorted(running)}


def _impossible_output(block: StabilityBlockData, dispatch: Dispatch, host: _Host) -> str | None:
    if not (unnamed := dispatch.unnamed_machines(block.physics.off)):
        return None
    table, base = dispatch.network.generator_table, dispatch.network.base_mva
    outputs = _outputs(block, dispatch)
    for row in (row for rows in unnamed.values() for row in rows):
        # A case may itself hold a machine beyond its limits.
        low = min(table.low[row], table.power[row], 0.0)
        high = max(table.high[row], table.power[row])
        if max(outputs[row] - high, low - outputs[row]) > 0.05 * table.mva[row] / base:
            return (
                f"sends {outputs[row] * base:,.0f} MW through {table.label(row)}, which can make "
                f"{low * base:,.0f} to {high * base:,.0f} MW, since it sees only the bus's total"
            )
    return None


def _idle_machine(block: StabilityBlockData, dispatch: Dispatch, host: _Host) -> str | None:
    table, outputs = dispatch.network.generator_table, _outputs(block, dispatch)
    for row, output in outputs.items():
        if abs(output) < _NOISE and (table.low[row] > _NOISE or host.binary):
            cause = (
                "its minimum is higher" if table.low[row] > _NOISE else f"{host.binary} is binary"
            )
            return (
                f"counts all {counted(len(outputs), 'machine')} as running, although "
                f"{table.label(row)} makes nothing and {cause}"
            )
    return None
