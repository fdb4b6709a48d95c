"""Read a block's `generation`, `commitment`, `voltage`, `reactive` and `coupling`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...network import GeneratorTable, Network
from ...outages import find_lines
from ...pyomo_tools.rows import Term
from .injections import check_buses, least_magnitude
from .member import Member

#: A voltage in per unit lies between these.
_VOLTAGES = (0.3, 2.0)
#: How far a status may lie from 0 or 1. Solvers keep integers to 1e-5 or better.
STATUS_TOLERANCE = 1e-4


def read_generation(given: Any, network: Network, member: Member) -> dict[int, Term]:
    """The outputs in per unit that the host names, by row of the table of generators."""
    terms, table = _by_generator(given, network, member, "generation"), network.generator_table
    for row, term in terms.items():
        most, least = max(abs(table.low[row]), abs(table.high[row])), least_magnitude(term)
        # A case may hold a solar farm at dawn, so a small excess tells nothing about units.
        if least > max(10 * most, network.capacity[table.bus_node[row]]):
            raise member.error(
                f"the generation of {table.label(row)} is at least {least:.4g}, which looks like "
                f"MW, not per unit: divide it by base_mva = {network.base_mva:g}"
            )
    return terms


def read_commitment(given: Any, network: Network, member: Member) -> dict[int, Term]:
    """The statuses that the host names, by row of the table of generators."""
    terms = _by_generator(given, network, member, "commitment")
    for row, term in terms.items():
        if isinstance(term, float):
            terms[row] = whole_status(term, network.generator_table.label(row), member.block.name)
    return terms


def whole_status(value: float, label: str, block: str) -> float:
    """0 or 1, for a status that is known. A solver may have left it a rounding error away."""
    if not min(abs(value), abs(value - 1)) <= STATUS_TOLERANCE:
        raise InputError(f"{block}: the commitment of {label} must be 0 or 1, got {value:g}")
    return float(round(value))


def read_voltages(given: Any, network: Network, member: Member) -> dict[int, Term]:
    """The voltages in per unit that the host names, by node."""
    if given is None:
        return {}
    terms: dict[int, Term] = {}
    for bus, value in _by_bus(given, network, member, "voltage").items():
        term = member.term(value, f"the voltage of bus {bus!r}")
        too_low = isinstance(term, float) and term < _VOLTAGES[0]
        if too_low or least_magnitude(term) > _VOLTAGES[1]:
            raise member.error(f"the voltage of bus {bus!r} must be in per unit, and so near 1")
        terms.setdefault(network.position[bus], term)
    return terms


def read_reactive(given: Any, network: Network, member: Member) -> dict[int, Term]:
    """The net reactive injections in per unit that the host names, by node."""
    terms: dict[int, Term] = {}
    for bus, value in _by_bus({} if given is None else given, network, member, "reactive").items():
        term, node = member.term(value, f"the reactive power of bus {bus!r}"), network.position[bus]
        terms[node] = terms.get(node, 0.0) + term
        if least_magnitude(term) > network.capacity[node]:
            raise member.error(
                f"the reactive power of bus {bus!r} is more than its branches carry: if it is in "
                f"Mvar, divide it by base_mva = {network.base_mva:g}"
            )
    return terms


def read_couplings(given: Any, network: Network, member: Member) -> dict[int, Term]:
    """The couplings in per unit that the host decides, by row of the branch."""
    if given is None:
        return {}
    if callable(given) and not hasattr(given, "items"):
        given = member.call(given)
    if not hasattr(given, "items"):
        raise member.error(f"coupling must map branches to expressions, got {given!r}")
    entries = dict(given.items())
    if member.index and isinstance(entries.get(member.key), Mapping):
        entries = dict(entries[member.key])
    rows = {e: [e] for e in np.flatnonzero(network.is_line).tolist()}
    terms: dict[int, Term] = {}
    for branch, value in entries.items():
        edges = rows.get(branch) or find_lines(network, [branch])
        if len(edges) > 1 or edges[0] in terms:
            fault = f"is {len(edges)} parallel circuits" if len(edges) > 1 else "is given twice"
            raise member.error(f"branch {branch!r} {fault}; name each once, by row: {edges}")
        terms[edges[0]] = member.term(value, f"the coupling of branch {branch!r}")
    return dict(sorted(terms.items()))


def with_lines_closed(network: Network, decided: Iterable[int]) -> Network:
    """The network with a typical coupling on each decided branch that has none."""
    unbuilt = np.isin(np.arange(network.n_edges), list(decided)) & (network.coupling == 0)
    if not unbuilt.any():
        return network
    built = np.abs(network.coupling[network.coupling != 0])
    typical = np.median(built) if len(built) else 1.0
    return replace(network, coupling=np.where(unbuilt, typical, network.coupling))


def other_outputs(
    named: dict[int, Term] | None,
    commitment: dict[int, Term],
    injection: list[Term],
    network: Network,
    member: Member,
) -> dict[int, Term]:
    """The output of each generator without a machine. `named` is None without `generation`."""
    table, outputs = network.generator_table, {}
    count = np.bincount(table.bus_node, minlength=network.n_nodes)
    idle = network.omega + (
        0 if network.ac is None else np.pad(network.ac.losses, (0, len(table.nodes)))
    )
    for row in np.flatnonzero(~table.is_machine).tolist():
        node, own = table.node[row], float(table.power[row])
        if named is not None or isinstance(injection[node], float):
            outputs[row] = (named or {}).get(row, own * commitment.get(row, 1.0))
        elif count[node] == 1 and abs(idle[node] - own) < 1e-9 * network.unit:
            outputs[row] = injection[node]
        else:
            raise member.error(
                f"its outages or floors need the output of {table.label(row)}, which that bus's "
                "injection does not tell: pass generation={generator: output}, or generation={} "
                "if the outputs stay as in the network"
            )
    return outputs


def _by_bus(given: Any, network: Network, member: Member, argument: str) -> dict[Hashable, Any]:
    if member.can_call(given, 1):
        buses = [bus for bus, node in network.position.items() if node < network.n_buses]
        return _from_rule(given, member, {bus: [(bus,)] for bus in buses}, argument)
    entries = member.entries(given, argument, "bus", network.position.__contains__)
    check_buses(entries, network, member)
    if machines := [bus for bus in entries if network.position[bus] >= network.n_buses]:
        raise member.error(f"{argument} goes by bus, but {machines[0]!r} is a machine's node")
    return entries


def _by_generator(given: Any, network: Network, member: Member, argument: str) -> dict[int, Term]:
    if given is None:
        return {}
    table, entries = network.generator_table, {}
    if spellings := _spellings(given, table, member):
        entries = _from_rule(given, member, spellings, argument)
    else:
        named = member.entries(given, argument, "generator", lambda name: _knows(table, name))
        for name, value in named.items():
            try:
                row = table.find(name)
            except InputError as error:
                raise member.error(f"in {argument}, {error}") from None
            if row in entries:
                raise member.error(f"{argument} names {table.label(row)} twice")
            entries[row] = value
    return {
        row: member.term(entries[row], f"the {argument} of {table.label(row)}")
        for row in sorted(entries)
    }


def _knows(table: GeneratorTable, name: Hashable) -> bool:
    with suppress(InputError):
        table.find(name)
        return True
    return False


def _spellings(given: Any, table: GeneratorTable, member: Member) -> dict[int, list[tuple]]:
    """For a rule that takes one generator: by row, the arguments that may name it."""
    names = list(enumerate(zip(table.bus, table.ids, strict=True)))
    if member.can_call(given, 1):
        if len(set(table.ids)) == len(table):
            return {row: [(name[1],), (name,)] for row, name in names}
        return {row: [(name,)] for row, name in names}
    # Pyomo's own rules get the parts of a tuple one by one.
    return {row: [name] for row, name in names} if member.can_call(given, 2) else {}


def _from_rule(
    rule: Any, member: Member, spellings: dict[Any, list[tuple]], argument: str
) -> dict[Any, Any]:
    """The rule's values. It leaves a name out by returning None, or by a KeyError."""
    entries, missed = {}, []
    for key, choices in spellings.items():
        for arguments in choices:
            try:
                entries[key] = member.call(rule, *arguments)
                break
            except KeyError:
                missed.append(arguments)
    if missed and not entries:
        shown = ", ".join(map(repr, missed[0]))
        raise member.error(
            f"the rule for {argument} raised KeyError for every name, such as {shown}"
        )
    return {key: value for key, value in entries.items() if value is not None}
