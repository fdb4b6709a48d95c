"""A table of edges, and one of nodes, as a `Grid`."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Hashable
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, some_of, warn
from ...network import Floats, Ints, Mask
from ...network.labels import Labels, label_buses, label_circuits, row_keys
from ...network.size_limit import check_size
from ..case.grid import Grid, Options, inverse
from ..case.plain import plain_grid
from . import foreign
from .headings import (
    BASE,
    BUS_SPELLINGS,
    CIRCUIT,
    COUPLING,
    FROM,
    NAME,
    OMEGA,
    REACTANCE,
    SHIFT,
    TO,
    Column,
)
from .sheets import read_table
from .table import Table, number

_USUAL_BASE_MVA = 100.0
_EDGES = (FROM, TO, COUPLING, REACTANCE, NAME, SHIFT, foreign.TAP)
_NODES = (Column("id", BUS_SPELLINGS), OMEGA, Column("damping", "", {"pu": 1.0}, False), BASE)
#: The columns that only describe a bus. A fault in one of them is no reason to refuse a table.
_BUS_LABELS = (
    Column("name", "bus name, node name"),
    Column(
        "kv", "base kv, baskv, vn kv, v nom, nom kv, nominal kv, voltage kv, voltage level", None
    ),
    Column("area", "area number, area num, bus area, area name, zone, region"),
    Column("x", "longitude, lon, long, lng", None),
    Column("y", "latitude, lat", None),
)
#: Blanks, visible or not, and closing punctuation. A blank keeps "1 12" apart from "11 2".
_STRAY = re.compile(r"(?<!\d)\s|\s(?!\d)|[\u00ad\u200b-\u200f\u2060\ufeff]|[.,;:]$")
#: An editor puts these in place of what was typed.
_TYPED = str.maketrans("‐‑–—−‘’´“”", "-----'''\"\"")
#: A node's injection is in doubt if it is this many times what all its branches can carry.
_FAR_TOO_MUCH = 5.0


def read_csv(path: Path, options: Options) -> Grid:
    listed = read_table(path, _EDGES, options.encoding, "branches")
    decimal = options.decimal or listed.decimal_mark(("coupling", "x", "shift", "tap"))
    on = foreign.in_service(listed)
    edges = listed.only(on)
    foreign.check_rules(edges, *foreign.BRANCHES, *([] if "x" in edges else [foreign.NO_TAP]))
    ends = edges.ids("from"), edges.ids("to")
    notes, unread, nodes = edges.conversions(), edges.unread(foreign.STATUS, CIRCUIT), None
    if options.nodes is None:
        ids = list(dict.fromkeys(node for pair in zip(*ends, strict=True) for node in pair))
        check_size(path, len(ids))
        omega, damping, base_mva = np.zeros(len(ids)), np.ones(len(ids)), _USUAL_BASE_MVA
        notes.append(warn("No table of nodes was given, so all injections are zero."))
    else:
        if not isinstance(options.nodes, str | os.PathLike):
            kind = type(options.nodes).__name__
            raise InputError(f"nodes must be the path of a CSV or Excel file, got a {kind}")
        nodes = read_table(
            Path(os.path.expanduser(options.nodes)), _NODES, options.encoding, "buses"
        )
        ids, omega, damping, base_mva = _nodes(nodes, options.decimal, notes)
        unread += nodes.unread(*_BUS_LABELS)
    # What we saved was a network already, so its ids and shifts are as they were meant.
    is_typed = "coupling_initial" not in edges.headings
    if is_typed:
        buses = [(nodes, "id", ids)] if nodes else []
        _check_spellings([*buses, (edges, "from", ends[0]), (edges, "to", ends[1])])
    tail, head = _positions(edges, ends, ids, options.nodes)
    all_names = _names(listed)
    names = list(compress(all_names, on.tolist()))
    if len(set(names)) < len(names):
        names, unread = [], [*unread, "name (not unique)"]
    if unread:
        notes.append(f"Columns that were not read: {some_of(unread, 8)}.")
    edges.require(
        BASE,
        lambda cell: number(cell, decimal) == base_mva,
        f"but the nodes' base_mva is {base_mva:g}, and both must be the same",
    )
    by_reactance = "x" in edges
    values = edges.numbers("x" if by_reactance else "coupling", decimal)
    coupling = inverse(values) if by_reactance else values
    shift = _typed_shifts(edges, decimal) if is_typed else edges.numbers("shift", decimal, 0)
    if nodes is not None and is_typed and nodes.found["omega"].unit in ("", "MW"):
        capacity = np.bincount(np.append(tail, head), np.tile(np.abs(coupling), 2), len(ids))
        _check_injections(nodes, omega, capacity)
    parts = {"node_ids": ids, "damping": damping, "tail": tail, "head": head, "names": names}
    return plain_grid(
        parts | {"coupling": coupling, "shift": shift, "tap": _taps(edges, decimal)},
        omega,
        name=path.stem,
        labels=_labels(listed, on, all_names if names else [], nodes, options.decimal),
        base_mva=base_mva,
        out_of_service=(("branch", len(listed) - len(edges)),),
        notes=tuple(notes),
        choose_damping=by_reactance and (nodes is None or "damping" not in nodes),
    )


def _labels(
    edges: Table, on: Mask, names: list[str], nodes: Table | None, decimal: str | None
) -> Labels:
    # A row that is out of service need not be complete, and may share its name with another.
    rows = row_keys(on)
    keys = [names[i] if names and row >= 0 else row for i, row in enumerate(rows)]
    tail, head = (edges.ids(end, strict=False) for end in ("from", "to"))
    circuits = label_circuits(keys, tail, head, edges.label_texts(CIRCUIT))
    if nodes is None:
        return Labels(circuits=circuits)
    columns: dict[str, Any] = {each.name: nodes.label_texts(each) for each in _BUS_LABELS}
    for name in ("kv", "x", "y"):
        columns[name] = columns[name] and [number(cell, decimal) for cell in columns[name]]
    return Labels(label_buses(nodes.ids("id"), **columns), circuits)


def _check_spellings(columns: list[tuple[Table, str, list[Hashable]]]) -> None:
    """Refuse two ids that differ only in letter case or blanks, unless an apostrophe marks one."""
    first: dict[str, tuple[Hashable, Table, int]] = {}
    seen = set()
    for table, name, ids in columns:
        for row, (bus, cell) in enumerate(zip(ids, table.cells(name), strict=True)):
            if not isinstance(bus, str) or bus in seen or str(cell).startswith("'"):
                continue
            seen.add(bus)
            plain = _STRAY.sub("", unicodedata.normalize("NFKC", bus.translate(_TYPED))).casefold()
            other, its_table, its_row = first.setdefault(plain, (bus, table, row))
            if other != bus:
                raise table.error(
                    row,
                    f"the bus {bus!r} is spelled {other!r} in {its_table.place(its_row)}; spell "
                    f"them alike, or write '{bus} with that apostrophe if it is another bus",
                )


def _typed_shifts(edges: Table, decimal: str) -> Floats:
    """The shifts in radians, which a heading without a unit stands for only if it is our own."""
    shift = edges.numbers("shift", decimal, 0)
    if not shift.any() or edges.found["shift"].unit:
        return shift
    heading, start = edges.found["shift"].heading, edges.found["from"].heading
    if (start, heading) == ("F_BUS", "SHIFT"):
        return np.radians(shift)
    # In lower case, MATPOWER's headings are also those of PowerModels, which has radians.
    is_ours = heading.lower() == "shift" and Column("fbus").unit_of(start) is None
    # Only a transformer's vector group, a multiple of 30°, turns the phase by a radian or more.
    is_group = np.isin(np.degrees(np.abs(shift)).round(), np.arange(0, 361, 30))
    if (doubtful := (np.abs(shift) >= 1) & ~is_group if is_ours else shift != 0).any():
        row = int(doubtful.argmax())
        raise edges.error(
            row,
            f"{heading} is {shift[row]:g}, which may be in degrees; head the column "
            "'shift (deg)' or 'shift (rad)'",
        )
    return shift


def _taps(edges: Table, decimal: str) -> Floats:
    tap = edges.numbers("tap", decimal, 1.0)
    # MATPOWER marks a line by 0.
    tap[tap == 0] = 1.0
    if (odd := np.abs(tap - 1) > 0.5).any():
        row = int(odd.argmax())
        raise edges.error(
            row,
            f"{edges.found['tap'].heading} is {tap[row]:g}, but a transformer's ratio is per "
            "unit, between 0.5 and 1.5",
        )
    return tap


def _positions(
    edges: Table, ends: tuple[list[Hashable], list[Hashable]], ids: list[Hashable], nodes: object
) -> tuple[Ints, Ints]:
    place = {node: i for i, node in enumerate(ids)}
    for row, (tail, head) in enumerate(zip(*ends, strict=True)):
        if tail not in place or head not in place:
            lost = head if tail in place else tail
            raise edges.error(row, f"unknown node {lost!r}, not in {nodes}")
        if tail == head:
            raise edges.error(row, f"the branch joins node {tail!r} to itself")
    tails, heads = (np.array([place[node] for node in end], np.intp) for end in ends)
    return tails, heads


def _names(edges: Table) -> list[str]:
    """Read the branches' names. If only some have one, the others are named after their row."""
    names = edges.texts("name") if "name" in edges else []
    return [name or f"branch {row}" for row, name in enumerate(names, 1)] if any(names) else []


def _nodes(
    table: Table, decimal: str | None, notes: list[str]
) -> tuple[list[Hashable], Floats, Floats, float]:
    decimal = decimal or table.decimal_mark(("omega", "damping", "base_mva"))
    foreign.check_rules(table, *foreign.NODES)
    if table.found["omega"].heading == "p_mw":
        foreign.check_rules(table, foreign.NO_CONSUMPTION)
    ids = table.ids("id")
    first: dict[Hashable, int] = {}
    for row, node in enumerate(ids):
        if first.setdefault(node, row) != row:
            raise InputError(
                f"{table.place(row)}: node {node!r} appears twice, first on "
                f"{table.labels[first[node]]}"
            )
    damping, bases = (
        table.numbers("damping", decimal, 1.0),
        table.numbers("base_mva", decimal, np.nan),
    )
    stated = ~np.isnan(bases)
    base = float(bases[stated][0]) if stated.any() else _USUAL_BASE_MVA
    for bad, fault in (
        (damping < 0, "damping must be at least 0"),
        (
            stated & ((bases <= 0) | (bases != base)),
            "base_mva must be above 0, and the same in every row",
        ),
    ):
        if bad.any():
            raise table.error(int(bad.argmax()), fault)
    omega = table.numbers("omega", decimal)
    if table.found["omega"].unit == "MW":
        omega /= base
        notes.append(f"The injections in MW were divided by the base of {base:g} MVA.")
    foreign.check_net_injection(table, omega, base, decimal)
    return ids, omega, damping, base


def _check_injections(nodes: Table, omega: Floats, capacity: np.ndarray) -> None:
    if (excessive := (capacity > 0) & (np.abs(omega) > _FAR_TOO_MUCH * capacity)).any():
        row = int(excessive.argmax())
        raise nodes.error(
            row,
            f"omega is {omega[row]:g} per unit, but the node's branches carry {capacity[row]:g} at "
            "most. If it is in MW, head it 'omega (MW)'; if it is right, 'omega (pu)'. Or is x in "
            "ohms, and not per unit?",
        )
