"""The buses of a RAW file, and where each element meets them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ...network import Floats, Ints, Mask
from .scan import MISSING_TITLE, Raw
from .table import Table

LOAD, SWING, ISOLATED = 1, 3, 4


@dataclass(frozen=True, eq=False)
class Ends:
    """One end of each record of a kind, named as a substation's terminal records name it."""

    kind: str
    #: The rows in the bus table of this end's bus, and of the element's other buses.
    row: Ints
    others: tuple[Ints, ...]
    ids: list[str]
    #: The position among the grid's buses; −1 if this end is not connected.
    at: Ints


@dataclass(eq=False)
class Buses:
    """The buses in service. An open switch in a substation may add one."""

    raw: Raw
    ids: list[Hashable] = field(init=False)
    #: The row in the bus table of each, and the position of each row.
    rows: list[int] = field(init=False)
    place: Ints = field(init=False)
    ends: dict[tuple[str, str], Ends] = field(default_factory=dict)

    def __post_init__(self) -> None:
        table = self.raw["BUS"]
        if not len(table):
            raise InputError(f"{self.raw.path} has no bus records")
        self._numbers = numbers = np.abs(table["I"])
        self._order = np.argsort(numbers, kind="stable")
        table.refuse((numbers % 1 != 0) | (numbers > 2**53), "{} is not a bus number", numbers)
        table.refuse(numbers == 0, "0 is not a bus number, and an end mark holds nothing else")
        repeated = np.zeros(len(table), bool)
        repeated[self._order[1:]] = np.diff(numbers[self._order]) == 0
        table.refuse(repeated, "bus {} appears twice", numbers)
        kind = np.abs(table["IDE"])
        table.refuse(~np.isin(kind, range(5)), "the bus type IDE is {}, not 1, 2, 3 or 4", kind)
        live = kind != ISOLATED
        self.ids = numbers[live].astype(np.int64).tolist()
        self.rows = np.flatnonzero(live).tolist()
        self.place = np.where(live, np.cumsum(live) - 1, -1)

    def column(self, name: str) -> Floats:
        return self.raw["BUS"][name][self.rows]

    def find(self, table: Table, name: str, needed: Mask | None = None) -> Ints:
        """Find the buses that a column names, as rows of the bus table, or −1 where none is needed.

        A minus sign before a bus only marks the metered end.
        """
        wanted = np.abs(table[name])
        nearest = np.searchsorted(self._numbers, wanted, sorter=self._order)
        rows = self._order[nearest.clip(max=len(self._order) - 1)]
        needed = np.ones(len(table), bool) if needed is None else needed
        unknown = needed & (self._numbers[rows] != wanted)
        if unknown.any() and (title := self.raw.titles.get(wanted[unknown.argmax()])):
            raise InputError(
                f"{self.raw.path}, line {title}: bus {wanted[unknown.argmax()]:.15g} is unknown; "
                f"it seems that {MISSING_TITLE}"
            )
        table.refuse(unknown, "unknown bus {}", wanted)
        return np.where(needed, rows, -1)

    def attach(self) -> None:
        """Find the ends of all elements."""
        raw = self.raw
        for record, kind in (
            ("LOAD", "L"),
            ("FIXED SHUNT", "F"),
            ("GENERATOR", "M"),
            ("SWITCHED SHUNT", "S"),
            ("INDUCTION MACHINE", "I"),
            ("FACTS DEVICE", "A"),
        ):
            self._add(record, kind, {"I": self.find(raw[record], "I")}, raw[record]["STATUS"] != 0)
        for record in ("BRANCH", "SYSTEM SWITCHING DEVICE"):
            rows = {end: self.find(raw[record], end) for end in "IJ"}
            self._add(record, "B", rows, raw[record]["STATUS"] != 0)
        table = raw["TRANSFORMER"]
        status, three = table["STATUS"], table["K"] != 0
        rows = {end: self.find(table, end, three if end == "K" else None) for end in "IJK"}
        # A status above 1 takes one winding of three out.
        on = [(status != 0) & ~(three & (status == code)) for code in (4, 2, 3)]
        self._add("TRANSFORMER", "B", rows, np.array(on))
        for record, inner, kind in (
            ("TWO-TERMINAL DC", "CONVERTER", "D"),
            ("VSC DC LINE", "VSC", "V"),
        ):
            found = self.find(raw[inner], "I")
            self._add(record, kind, {"I": found[::2], "J": found[1::2]}, raw[record]["STATUS"] != 0)

    def _add(self, record: str, kind: str, rows: dict[str, Ints], on: Mask) -> None:
        for index, (end, row) in enumerate(rows.items()):
            live = (on[index] if on.ndim > 1 else on) & (row >= 0)
            others = tuple(rows[other] for other in rows if other != end) if kind == "B" else ()
            at = np.where(live, self.place[row], -1)
            self.ends[record, end] = Ends(kind, row, others, self.raw[record]["ID"], at)

    def at(self, record: str, end: str = "I") -> Ints:
        return self.ends[record, end].at
