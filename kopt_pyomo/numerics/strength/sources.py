"""The network with every inverter and every source of strength in its table of generators."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...network import GeneratorTable, Limits, Network


def for_strength(network: Network) -> Network:
    """The network as the gSCR sees it. It serves nothing else, since it has no valid flow.

    The converters follow the generators. An inverter with a step-up transformer feeds a bus of
    its own, and one that forms the grid is a machine. Generators, buses and branches keep their
    rows, and a second call changes nothing.
    """
    own, size = network.generator_table, network.n_buses
    table = own.followed_by(network.converters)
    forms = ~table.is_machine & ~np.isnan(table.x_forming)
    behind = ~table.is_machine & ~forms & (table.x_step_up > 0)
    if not (len(network.converters) or forms.any() or behind.any()):
        return network
    rows, count = np.append(np.flatnonzero(behind), np.flatnonzero(forms)), int(behind.sum())
    added = table[rows]
    coupling = added.susceptance(np.nan_to_num(added.x_forming), network.base_mva)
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
        xd_subtransient=np.where(forms, table.x_forming, table.xd_subtransient),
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
