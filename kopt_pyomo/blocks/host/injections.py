"""Read what a user passes as `injection=`: one expression per node, checked."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.var import VarData

from ...errors import InputError, some_of, warn
from ...network import Floats, Network
from ...pyomo_tools.rows import Term, evaluate
from .member import Member


def read_injections(given: Any, network: Network, member: Member) -> list[Term]:
    """The injection of each node in order. Buses that were merged into one node are summed.

    If no machine has one, the list ends after the buses, and holds their net totals.
    """
    if member.can_call(given, 1):
        by_bus = _from_rule(given, network, member)
    else:
        by_bus = member.entries(given, "injection", "bus", network.position.__contains__)
    machines = network.node_ids[network.n_buses :]
    # A rule that sums over a bus's generators answers 0 for a machine, which it does not know.
    by_net = bool(machines) and all(_is_zero(by_bus.get(node, 0)) for node in machines)
    if by_net:
        by_bus |= dict.fromkeys(machines, 0.0)
    check_buses(by_bus, network, member)
    terms: list[Term] = [None] * network.n_nodes
    for bus, value in by_bus.items():
        term, place = member.term(value, f"the injection of bus {bus!r}"), network.position[bus]
        terms[place] = term if terms[place] is None else terms[place] + term
    if missing := [node for node, t in zip(network.node_ids, terms, strict=True) if t is None]:
        raise member.error(
            f"the injection is missing for bus {some_of(map(repr, missing))}; "
            "give 0 for a bus that injects nothing"
        )
    return terms[: network.n_buses] if by_net else terms


def check_buses(buses: Iterable[Hashable], network: Network, member: Member) -> None:
    """Refuse a name that is no node of the network."""
    if unknown := [bus for bus in buses if bus not in network.position]:
        own = {str(node): node for node in network.position}.get(str(unknown[0]))
        hint = (
            "" if own is None else f" (the network's id is {own!r}, of type {type(own).__name__})"
        )
        raise member.error(f"unknown bus {some_of(map(repr, unknown))}{hint}")


def _is_zero(term: Any) -> bool:
    return isinstance(term, Real) and term == 0


def current_values(terms: list[Term], fallback: Floats) -> Floats:
    """The terms' values, with `fallback` where a variable has none yet."""
    found = [t.value if type(t) is VarData else evaluate(t) for t in terms]
    values = np.array(found, dtype=float)
    return np.where(np.isfinite(values), values, fallback)


def check_per_unit(terms: list[Term], network: Network, where: str) -> None:
    """Refuse injections that no flow can carry as they are, but that would fit if read as MW."""
    capacity = network.capacity
    least = np.array([least_magnitude(term) for term in terms])
    advice = f"they look like MW, not per unit: divide them by base_mva = {network.base_mva:g}"
    if (least > capacity).any() and (least <= network.base_mva * capacity).all():
        node = int((least / capacity).argmax())
        raise InputError(
            f"{where}: the injection of bus {network.node_ids[node]!r} is at least "
            f"{least[node]:.4g} in size, but its branches carry at most {capacity[node]:.4g} per "
            f"unit. The injections are too large; {advice}"
        )
    values = current_values(terms, np.zeros(network.n_nodes))
    usual = np.abs(network.omega).sum()
    if network.base_mva >= 10 and 0 < 0.2 * network.base_mva * usual < np.abs(values).sum():
        times = np.abs(values).sum() / usual
        message = f"{where}: the injections start at {times:.0f} times the network's own; {advice}"
        warn(message)


def least_magnitude(term: Term) -> float:
    """The smallest size that the bounds of its variables allow a term."""
    if isinstance(term, float):
        return abs(term)
    try:
        low, high = compute_bounds_on_expr(term)
    except (ValueError, TypeError):
        # A parameter without a value yet says nothing about units.
        return 0.0
    return max(0.0, 0.0 if low is None else low, 0.0 if high is None else -high)


def _from_rule(rule: Any, network: Network, member: Member) -> dict[Hashable, Any]:
    entries = {}
    for bus in network.position:
        try:
            entries[bus] = member.call(rule, bus)
        except (LookupError, ValueError, TypeError) as error:
            if network.position[bus] >= network.n_buses:
                # A rule for buses need not know the machines.
                continue
            if not isinstance(error, KeyError):
                raise
            if bus not in network.merged:
                message = f"the injection is missing for bus {bus!r}: the rule raised"
                raise member.error(f"{message} KeyError({error})") from error
    return entries
