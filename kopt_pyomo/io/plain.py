"""Plain graphs as a `Grid`: CSV tables and networkx graphs."""

from __future__ import annotations

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from .. import graphs
from ..errors import InputError, some_of
from ..laplacian import Floats
from .csv_table import Table, read_table
from .grid import Branches, Generators, Grid, Loads, Options, inverse
from .notices import warn

_EDGE_NUMBERS = ("coupling", "x", "shift")
_NODE_NUMBERS = ("omega", "damping", "base_mva")


def from_graph(graph: Any) -> Grid:
    # The injections are balanced later, once the island is known.
    parts = graphs.from_networkx(graph, 0.0, None)
    ids, name = parts["node_ids"], str(graph.name or "graph")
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
    return _grid(parts, omega, name=name, base_mva=100.0, choose_damping=False)


def from_csv(path: Path, options: Options) -> Grid:
    edges = read_table(path, ("from", "to"), options.encoding, "branches")
    if len(given := [name for name in ("coupling", "x") if name in edges.columns]) != 1:
        raise InputError(
            f"{path} needs one column named coupling or x, and has "
            f"{'both' if given else some_of(map(ascii, edges.columns), 10)}"
        )
    decimal = options.decimal or edges.decimal_mark(_EDGE_NUMBERS)
    ends = edges.ids("from"), edges.ids("to")
    unused = [name for name in edges.columns if name not in ("from", "to", "name", *_EDGE_NUMBERS)]
    notes, base_mva, has_damping = [], 100.0, False
    if options.nodes is None:
        ids = list(dict.fromkeys(node for pair in zip(*ends, strict=True) for node in pair))
        omega, damping = np.zeros(len(ids)), np.ones(len(ids))
        notes.append(warn("No table of nodes was given, so all injections are zero."))
    else:
        if not isinstance(options.nodes, str | os.PathLike):
            kind = type(options.nodes).__name__
            raise InputError(f"nodes must be the path of a CSV file, got a {kind}")
        nodes = read_table(Path(options.nodes), ("id", "omega"), options.encoding, "buses")
        ids, omega, damping, base_mva = _nodes(nodes, options.decimal)
        unused += [name for name in nodes.columns if name not in ("id", *_NODE_NUMBERS)]
        has_damping = "damping" in nodes.columns
    place = {node: i for i, node in enumerate(ids)}
    for row, (tail, head) in enumerate(zip(*ends, strict=True)):
        if tail not in place or head not in place:
            lost = head if tail in place else tail
            raise InputError(f"{edges.place(row)}: unknown node {lost!r}, not in {options.nodes}")
        if tail == head:
            raise InputError(f"{edges.place(row)}: the branch joins node {tail!r} to itself")
    names = edges.texts("name") if "name" in edges.columns else []
    if not all(names) or len(set(names)) < len(names):
        names, unused = [], [*unused, "name (not unique)"]
    if unused:
        notes.append(f"Columns that were not read: {some_of(map(ascii, unused), 8)}.")
    values = edges.numbers(given[0], decimal)
    parts = {
        "node_ids": ids,
        "damping": damping,
        "tail": [place[node] for node in ends[0]],
        "head": [place[node] for node in ends[1]],
        "coupling": inverse(values) if given == ["x"] else values,
        "shift": edges.numbers("shift", decimal, 0.0),
        "names": names,
    }
    return _grid(
        parts,
        omega,
        name=path.stem,
        base_mva=base_mva,
        notes=tuple(notes),
        choose_damping=given == ["x"] and not has_damping,
    )


def _nodes(table: Table, decimal: str | None) -> tuple[list[Hashable], Floats, Floats, float]:
    decimal = decimal or table.decimal_mark(_NODE_NUMBERS)
    ids = table.ids("id")
    first: dict[Hashable, int] = {}
    for row, node in enumerate(ids):
        if first.setdefault(node, row) != row:
            raise InputError(
                f"{table.place(row)}: node {node!r} appears twice, first on line "
                f"{table.lines[first[node]]}"
            )
    damping, base = table.numbers("damping", decimal, 1.0), table.numbers("base_mva", decimal, 100)
    for bad, fault in (
        (damping < 0, "damping must be at least 0"),
        ((base <= 0) | (base != base[0]), "base_mva must be above 0, and the same in every row"),
    ):
        if bad.any():
            raise InputError(f"{table.place(int(bad.argmax()))}: {fault}")
    return ids, table.numbers("omega", decimal), damping, float(base[0])


def _grid(parts: dict[str, Any], omega: Floats, **fields: Any) -> Grid:
    size, count = len(omega), len(parts["tail"])
    sources, sinks = np.flatnonzero(omega > 0), np.flatnonzero(omega < 0)
    unlimited = np.full(len(sources), np.inf)
    return Grid(
        bus_ids=parts["node_ids"],
        damping=parts["damping"],
        base_kv=np.full(size, np.nan),
        voltage=np.full(size, np.nan),
        fixed_demand=np.zeros(size),
        branches=Branches(
            tail=np.array(parts["tail"], np.intp),
            head=np.array(parts["head"], np.intp),
            susceptance=parts["coupling"],
            tap=np.ones(count),
            shift=parts["shift"],
            rating=np.full(count, np.inf),
            names=parts.get("names", ()),
        ),
        generators=Generators(
            bus=sources,
            power=omega[sources],
            low=-unlimited,
            high=unlimited,
            slack_angle=np.full(len(sources), np.nan),
        ),
        loads=Loads(bus=sinks, power=-omega[sinks]),
        balance="mean",
        plain=True,
        **fields,
    )
