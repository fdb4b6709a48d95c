"""The network with every inverter and every source of strength in its table of generators."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...network import Floats, GeneratorTable, Limits, Network
from ...network.dynamic_models import key

#: How the names of DYR models begin: of grid-forming inverters, and of induction generators.
_FORMING, _INDUCTION = ("REGF", "REGCV"), ("CIMTR", "WT1G", "WT2G")
#: Behind this reactance, a generator is neither an inverter nor a source that matters.
_NO_SOURCE = 1e6


def for_strength(network: Network) -> Network:
    """The network as the gSCR sees it. It serves nothing else, since it has no valid flow.

    The converters follow the generators. An inverter with a step-up transformer feeds a bus of
    its own, and one that forms the grid is a machine. Generators, buses and branches keep their
    rows, and a second call changes nothing.
    """
    own, size = network.generator_table, network.n_buses
    table = own.followed_by(network.converters)
    reactance = _source_reactances(network, table)
    forms = ~table.is_machine & ~np.isnan(reactance)
    behind = ~table.is_machine & ~forms & (table.x_step_up > 0)
    if not (len(network.converters) or forms.any() or behind.any()):
        return network
    rows, count = np.append(np.flatnonzero(behind), np.flatnonzero(forms)), int(behind.sum())
    table = replace(table, mva=np.where(forms & np.isnan(table.mva), network.base_mva, table.mva))
    added = table[rows]
    coupling = added.susceptance(np.nan_to_num(reactance[rows]), network.base_mva)
    # Buses come before machines.
    places = np.repeat([size, network.n_nodes], [count, len(rows) - count])
    moved = np.arange(network.n_nodes) + count * (np.arange(network.n_nodes) >= size)
    node, link = moved[table.node], table.link.copy()
    node[rows] = places + np.arange(len(rows))
    link[forms] = network.n_edges + np.arange(count, len(rows))
    table = replace(
        table,
        node=node,
        bus_node=np.where(behind, node, table.bus_node),
        link=link,
        x_step_up=np.where(behind, 0.0, table.x_step_up),
        xd_subtransient=np.where(forms, reactance, table.xd_subtransient),
        consumes=np.zeros(len(table), bool),
    )
    labels = [table.label(row) for row in rows]
    ids, names = network.node_ids, network.edge_names
    omega = np.insert(network.omega, places, np.where(forms[rows], added.power, 0.0))
    omega[0] -= omega.sum()
    return replace(
        network,
        node_ids=(*ids[:size], *labels[:count], *ids[size:], *labels[count:]),
        omega=omega,
        damping=np.insert(network.damping, places, 1.0),
        tail=np.append(moved[network.tail], node[rows]),
        head=np.append(moved[network.head], added.bus_node),
        coupling=np.append(network.coupling, coupling),
        shift=np.pad(network.shift, (0, len(rows))),
        edge_names=names and (*names, *(f"link {label}" for label in labels)),
        stored_generators=table,
        converters=GeneratorTable(),
        limits=Limits.of(table, len(omega), np.full(network.n_edges + len(rows), np.inf)),
        ac=network.ac and network.ac.with_branches(np.full(len(rows), -1)),
    )


def _source_reactances(network: Network, table: GeneratorTable) -> Floats:
    """The reactance of each generator that its DYR record shows to be no follower, or NaN."""
    models = (m for m in network.dynamic_models if m.name.startswith(_FORMING + _INDUCTION))
    forms = {model.generator: model.name.startswith(_FORMING) for model in models}
    reactance = np.full(len(table), np.nan)
    for row, (bus, name) in enumerate(zip(table.bus, table.ids, strict=True)):
        # A bus that an open switch split off keeps its number in a DYR file.
        if (unit := key(bus, name)) in forms:
            own = table.x_source[row]
            reactance[row] = own if forms[unit] and own > 0 else _NO_SOURCE
    return reactance
