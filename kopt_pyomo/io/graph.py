"""A plain graph as a `Grid`."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import InputError, counted, some_of, warn
from ..network import Floats, Mask, graphs
from ..network.size_limit import check_size
from .case.grid import Grid
from .case.plain import plain_grid
from .csv import foreign
from .csv.headings import OMEGA, SHIFT, Column
from .csv.table import Table, number

_BASE_MVA = 100.0
#: Each node, or each edge's ends, followed by its attributes.
_Rows = Collection[tuple[Any, ...]]
#: The names under which an edge may hold its coupling or its reactance.
_STRENGTH = Column("coupling", "k, weight, susceptance, x, reactance, br x, x pu, x ohm, x pu eff")
_OTHER_USES = ("shift", "circuit", "name")


def read_graph(graph: Any) -> Grid:
    name = str(graph.name or "graph")
    check_size(name, graph.number_of_nodes())
    # The injections are balanced later, once the island is known.
    parts = graphs.from_networkx(graph, 0.0, None)
    ids = parts["node_ids"]
    omega = graphs.per_node("omega", dict(graph.nodes(data="omega", default=0.0)), ids, 0.0)
    for label, values in (("omega", omega), ("damping", parts["damping"])):
        if (bad := ~np.isfinite(values) | ((values < 0) & (label == "damping"))).any():
            node, value = ids[bad.argmax()], graphs.shown(values[bad.argmax()])
            rule = "finite" if label == "omega" else "finite and at least 0"
            raise InputError(f"{label} of node {node!r} is {value}; it must be {rule}")
    for bad, fault in (
        (parts["tail"] == parts["head"], "joins a node to itself"),
        (np.isnan(parts["coupling"]), "has the coupling NaN; it must be finite"),
        (np.isinf(parts["coupling"]), "has an infinite coupling; it must be finite"),
    ):
        if bad.any():
            ends = (ids[int(parts[end][bad.argmax()])] for end in ("tail", "head"))
            raise InputError(f"branch {'–'.join(map(str, ends))} {fault}")
    nodes, edges = graph.nodes(data=True), graph.edges(data=True)
    _check_nodes(name, nodes, omega)
    on = _checked_edges(name, edges)
    return plain_grid(
        parts | {key: parts[key][on] for key in ("tail", "head", "coupling", "shift")},
        omega,
        name=name,
        base_mva=_BASE_MVA,
        choose_damping=False,
        labels=graphs.graph_labels(graph, on),
        out_of_service=(("branch", int(np.count_nonzero(~on))),),
        notes=_assumptions(nodes, edges),
    )


def _check_nodes(name: str, nodes: _Rows, omega: Floats) -> None:
    """Refuse the other attributes that would change an injection."""
    if (table := _others(name, {"omega", "damping"}, nodes)) is None:
        return
    foreign.check_rules(table, *foreign.NODES)
    foreign.check_net_injection(table, omega, _BASE_MVA, ".")
    unset = np.array(["omega" not in data for _, data in nodes], bool)
    foreign.check_rules(table.only(unset), (OMEGA, foreign.is_zero, "give omega, per unit"))


def _checked_edges(name: str, edges: _Rows) -> Mask:
    """Which edges are in service. Refuses the other attributes that would change a flow."""
    if (table := _others(name, {"coupling", "weight", "shift"}, edges)) is None:
        return np.ones(len(edges), bool)
    on = foreign.in_service(table)
    in_radians = (SHIFT, foreign.is_zero, "give shift, in radians")
    foreign.check_rules(table.only(on), *foreign.BRANCHES, foreign.NO_TAP, in_radians)
    # Beside a reactance, a weight is often a length, as in pandapower's graphs.
    for heading, cells in table.matching(_STRENGTH):
        for row, ((*_, data), cell) in enumerate(zip(edges, cells, strict=True)):
            if not on[row] or "coupling" in data or math.isnan(value := number(cell)):
                continue
            weight = data.get("weight", math.nan)
            if not (abs(weight * value - 1) < 1e-3 or math.isclose(weight, value)):
                raise table.error(row, f"we do not read {heading}; give coupling, 1/x per unit")
    return on


def _others(name: str, ours: set[str], rows: _Rows) -> Table | None:
    """The attributes that are not `ours` as a table, if there are any."""
    if not (keys := sorted({key for row in rows for key in row[-1]} - ours, key=str)):
        return None
    cells = [[data.get(key, "") for key in keys] for *_, data in rows]
    labels = ["at " + "–".join(map(repr, row[:-1])) for row in rows]
    return Table(name, [str(key) for key in keys], {}, cells, labels, is_file=False)


def _assumptions(nodes: _Rows, edges: _Rows) -> tuple[str, ...]:
    """Notes on the couplings and injections that the graph does not give."""
    notes = []
    bare = [data for _, _, data in edges if "coupling" not in data and "weight" not in data]
    if bare:
        note = f"Gave the coupling 1 to {counted(len(bare), 'edge')} without a coupling or weight."
        # A textbook graph has no attributes at all. One with others was probably meant to use them.
        others = sorted({repr(key) for data in bare for key in data if key not in _OTHER_USES})
        if others:
            note = warn(f"{note} Their attributes {some_of(others)} were not read.")
        notes.append(note)
    if not any("omega" in data for _, data in nodes):
        notes.append("No node has the attribute omega, so all injections are zero.")
    return tuple(notes)
