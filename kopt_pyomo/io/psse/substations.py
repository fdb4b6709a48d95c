"""Apply the switches of the substation section to the buses."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError, counted
from ...network import Ints
from ..case.topology import components
from .buses import SWING, Buses, Ends
from .free_format import number, text
from .scan import Raw
from .table import Table

#: How many other buses a terminal record names, for branches and the two kinds of transformer.
_OTHER_BUSES = {"B": 1, "2": 1, "3": 2}
#: A kind of element, its bus, its other buses and its id.
Key = tuple[str, float, tuple[float, ...], str]


@dataclass(eq=False)
class _Section:
    """The nodes of one bus that closed switches join, and the elements in service on them."""

    bus: int
    node: int
    group: int
    members: list[tuple[Ends, int]] = field(default_factory=list)

    def has(self, kind: str) -> bool:
        return any(ends.kind == kind for ends, _ in self.members)


def apply_switches(raw: Raw, buses: Buses) -> Ints:
    """Disconnect elements and split buses. Return the pairs of buses that closed switches join."""
    nodes, switches = raw["NODE"], raw["SWITCH"]
    station = np.searchsorted(raw.substations, nodes.lines).tolist()
    index = {key: row for row, key in enumerate(zip(station, nodes["NI"].tolist(), strict=True))}
    first, second = (_nodes_of(raw, switches, end, index) for end in ("NI", "NJ"))
    live = nodes["STATUS"] != 0
    closed = (switches["STATUS"] != 0) & live[first] & live[second]
    group = components(len(nodes), first[closed], second[closed]).tolist()
    bus = buses.find(nodes, "I").tolist()
    sections: dict[int, dict[int, _Section]] = defaultdict(dict)
    for row in np.argsort(nodes["NI"], kind="stable").tolist():
        if live[row] and buses.place[bus[row]] >= 0:
            section = _Section(bus[row], int(nodes["NI"][row]), group[row])
            sections[bus[row]].setdefault(group[row], section)
    parted = {row for row, found in sections.items() if len(found) > 1}
    parted |= {bus[row] for row in np.flatnonzero(~live).tolist()}
    opened = _fill(sections, parted, buses, _terminals(raw, index), group)
    spanned = np.bincount(
        [g for found in sections.values() for g in found], minlength=len(group)
    ).tolist()
    before, shared = len(buses.ids), defaultdict(list)
    for row, found in sections.items():
        main = max(found.values(), key=lambda s: _rank(s, raw["BUS"]["IDE"][row] == SWING))
        for section in found.values():
            position = int(buses.place[row])
            if section is not main:
                in_use = len(section.members) > 1 or spanned[section.group] > 1
                position = _new_bus(buses, section) if in_use else -1
                opened += 0 if in_use else len(section.members)
                for ends, element in section.members:
                    ends.at[element] = position
            shared[section.group].append(position)
    if opened or len(buses.ids) > before:
        raw.notes.append(
            f"Open switches in substations disconnected {counted(opened, 'terminal')}, and split "
            f"off {counted(len(buses.ids) - before, 'bus')}."
        )
    pairs = [(found[0], other) for found in shared.values() for other in found[1:]]
    return np.array(pairs, np.intp).reshape(-1, 2)


def _rank(section: _Section, swing: bool) -> tuple[bool, bool, bool, int]:
    """Rank the sections of a split bus. The one that ranks highest keeps the bus's number."""
    size, wired = len(section.members), section.has("B")
    return wired and size > 1, wired, swing and section.has("M"), size


def _new_bus(buses: Buses, section: _Section) -> int:
    buses.ids.append(f"{buses.ids[buses.place[section.bus]]} node {section.node}")
    buses.rows.append(section.bus)
    return len(buses.ids) - 1


def _nodes_of(raw: Raw, table: Table, end: str, index: dict[tuple[int, float], int]) -> Ints:
    keys = zip(np.searchsorted(raw.substations, table.lines).tolist(), table[end], strict=True)
    rows = np.array([index.get(key, -1) for key in keys], np.intp)
    table.refuse(rows < 0, "this substation has no node {}", table[end])
    return rows


def _terminals(raw: Raw, index: dict[tuple[int, float], int]) -> dict[Key, int]:
    """The row in the node table at which each element ends."""
    rows, keys, wanted = raw.rows["TERMINAL"], [], []
    for _, cells in rows:
        bus, node, kind, *rest = [text(cell) for cell in cells] + [""] * (3 - len(cells))
        count = _OTHER_BUSES.get(kind := kind.upper(), 0)
        others = tuple(sorted(abs(number(cell)) for cell in rest[:count]))
        name = "".join(rest[count:][-1:]) or "1"
        if kind == "S" and raw.revision < 35:
            name = "1"
        keys.append(("B" if count else kind, number(bus), others, name.upper()))
        wanted.append(number(node))
    table = Table(raw.path, [line for line, _ in rows], {"NI": np.array(wanted, float)})
    found = _nodes_of(raw, table, "NI", index)
    elsewhere = np.abs(raw["NODE"]["I"][found]) != [key[1] for key in keys]
    table.refuse(elsewhere, "node {} does not belong to this terminal's bus", table["NI"])
    return dict(zip(keys, found.tolist(), strict=True))


def _fill(
    sections: dict[int, dict[int, _Section]],
    parted: set[int],
    buses: Buses,
    terminals: dict[Key, int],
    group: list[int],
) -> int:
    """Put the elements of parted buses on their sections, and count those on dead nodes.

    An element without a terminal record is on the lowest node of its bus.
    """
    numbers, dead, unused = np.abs(buses.raw["BUS"]["I"]), 0, dict(terminals)
    unplaced = set()
    for ends in buses.ends.values():
        for element in np.flatnonzero(np.isin(ends.row, list(parted))).tolist():
            row = ends.row[element]
            others = sorted(numbers[other[element]] for other in ends.others if other[element] >= 0)
            key = (ends.kind, numbers[row], tuple(others), ends.ids[element].upper())
            unused.pop(key, None)
            if ends.at[element] < 0:
                continue
            if key not in terminals:
                unplaced.add(key[:2])
            found = sections.get(row, {})
            chosen = group[terminals[key]] if key in terminals else next(iter(found), -1)
            if chosen in found:
                found[chosen].members.append((ends, element))
            else:
                ends.at[element], dead = -1, dead + 1
    if lost := [key for key in unused if key[:2] in unplaced]:
        raise InputError(
            f"{buses.raw.path}, bus {lost[0][1]:.15g}: no element has the id {lost[0][3]!a} of a "
            "terminal record, and one of that kind has no terminal, so its node is not known"
        )
    return dead
