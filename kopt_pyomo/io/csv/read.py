"""A table of edges, and one of nodes, as a `Grid`."""

from __future__ import annotations

import os
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from ...errors import InputError, some_of, warn
from ...network import Floats
from ..case.grid import Grid, Options, inverse
from ..files import check_size
from ..graph import plain_grid
from .table import Table, read_table

_EDGE_NUMBERS = ("coupling", "x", "shift")
_NODE_NUMBERS = ("omega", "damping", "base_mva")


def read_csv(path: Path, options: Options) -> Grid:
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
        check_size(path, len(ids))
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
    return plain_grid(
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
