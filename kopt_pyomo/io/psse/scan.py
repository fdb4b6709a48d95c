"""Split a RAW file into its sections and records."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ...network.size_limit import MAX_BUSES, check_size
from ..case import unknown
from . import layout, revision_23
from .free_format import QuoteError, is_quoted, number, split
from .lines import Lines, is_end_mark, is_quit
from .table import Row, Table, read_table

_STATED = re.compile(r"(?i)PSS\S{0,4}E\W{0,2}(\d\d)\b|rawd(\d\d)")
_ENDS, _BEGINS = (re.compile(rf"(?i){word}\s+([\w -]+?)\s+DATA") for word in ("END OF", "BEGIN"))
_MARK = re.compile(r"""\s*(0|'\s*0\s*'|"\s*0\s*")\s*(/|$)""")


@dataclass(eq=False)
class Raw:
    """A table for each kind of record in `layout`, and the records of varying length."""

    path: Path
    revision: int = layout.NEWEST
    #: The lines of one record follow each other: a transformer has three rows of "WINDING".
    rows: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))
    tables: dict[str, Table] = field(default_factory=dict)
    #: Whether the file is of revision 23, whose records were rewritten as those of `revision`.
    is_23: bool = False
    #: The line that closes each section.
    ends: dict[str, int] = field(default_factory=dict)
    #: The line on which each substation begins.
    substations: list[int] = field(default_factory=list)
    #: The title lines that begin with a number, by that number.
    titles: dict[float, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, record: str) -> Table:
        if record not in self.tables:
            rows = self.rows.pop(record, [])
            named = self._named if record != "BUS" else lambda _: math.nan
            self.tables[record] = read_table(record, rows, self.revision, self.path, named)
        return self.tables[record]

    @cached_property
    def _buses_by_name(self) -> dict[str, float]:
        bus, found = self["BUS"], dict[str, float]()
        for name, level, label in zip(bus["NAME"], bus["BASKV"], bus["I"], strict=True):
            key = f"{name} {level:.4g}"
            found[key] = math.nan if key in found else label
        return found

    def _named(self, extended: str) -> float:
        """The number of the bus with this extended name, or NaN.

        An extended name is a bus's name, padded to 12 characters, and its base voltage.
        """
        for name, level in (extended.rpartition(" ")[::2], (extended[:12], extended[12:])):
            if (key := f"{name.strip().lstrip('-')} {number(level):.4g}") in self._buses_by_name:
                return self._buses_by_name[key]
        return math.nan


def scan(text: str, path: Path) -> Raw:
    """Split the text of a RAW file into its records, and check them."""
    lines, raw = Lines(text, path), Raw(path)
    _read_header(lines, raw)
    if raw.revision == revision_23.REVISION:
        return _scan_revision_23(lines, raw)
    order, done = layout.sections(raw.revision), list[str]()
    last_needed = "SWITCHED SHUNT" if raw.revision > 30 else "FACTS DEVICE"
    # The system-wide records are optional, and so is their end mark.
    first = "".join(lines.peek()[:1])
    section: str | None = "BUS" if number(first) > 0 else order[0]
    while section is not None:
        if not lines.peek() and last_needed in done:
            return raw
        if not _read_section(section, lines, raw):
            return raw
        done.append(section)
        section = _next_section(lines, order, done, raw)
    while _pass_section(lines, raw):
        pass
    return raw


def _pass_section(lines: Lines, raw: Raw) -> bool:
    """Pass over a section that this revision does not have. Return whether more may follow.

    It is refused if it plainly holds equipment: by its name, or by records with a bus, an id in
    quotes and a figure.
    """
    name, start, rows = _label(_BEGINS, lines.comment), lines.number, list[Row]()
    while (row := lines.take(unread=True)) and not (is_quit(row[1]) or is_end_mark(row[1])):
        rows.append(row)
    name, buses = name or _label(_ENDS, lines.comment), set(abs(raw["BUS"]["I"]))
    for line, cells in [] if unknown.is_description(name) else rows:
        has_figure = any("." in cell and abs(number(cell)) > 0 for cell in cells)
        is_plain = unknown.is_equipment(name) or (has_figure and any(map(is_quoted, cells[:3])))
        if is_plain and buses.intersection(map(number, cells[:3])):
            what = f"this {name or 'unnamed'} section is not one of revision {raw.revision}"
            raise lines.error(f"{what}, and leaving it out would change the flows", line)
    if rows:
        raw.notes.append(f"The {name or 'unknown'} data after line {start:,} were not read.")
    return row is not None and not is_quit(row[1])


def _scan_revision_23(lines: Lines, raw: Raw) -> Raw:
    raw.revision, raw.is_23 = revision_23.REWRITTEN_AS, True
    for section in revision_23.SECTIONS:
        if not lines.peek() and section not in revision_23.SECTIONS[:3]:
            break
        if not _take_section(section, lines, raw):
            break
    revision_23.rewrite(raw.rows)
    return raw


def _read_header(lines: Lines, raw: Raw) -> None:
    line, cells = lines.take() or (1, [])
    if not cells or math.isnan(number(cells[0] or "0")):
        raise lines.error("a RAW file begins with a line such as 0, 100.0, 33; this one does not")
    # A remark may follow without its slash.
    remark = next((i for i, cell in enumerate(cells) if cell[:1].isalpha() and i > 1), len(cells))
    raw.rows["HEADER"].append((line, cells[:remark]))
    revision = raw["HEADER"]["REV"][0]
    if not revision > 0 and (stated := _STATED.search(lines.texts[line - 1])):
        revision = int(stated[1] or stated[2])
    if not revision > 0 and revision_23.is_bus_record(_first_bus(lines)):
        revision = revision_23.REVISION
        raw.notes.append("No revision is stated; the bus records are those of revision 23.")
    known = f"we read {revision_23.REVISION}, and {layout.OLDEST} to {layout.NEWEST}"
    if not revision > 0:
        raise lines.error(
            f"the RAW revision is not stated; {known}, so write it as this line's third field, as "
            "in 0, 100.0, 33"
        )
    if int(revision) not in (revision_23.REVISION, *range(layout.OLDEST, layout.NEWEST + 1)):
        raise lines.error(
            f"the RAW revision is {revision:g}; {known}. Save the case as revision 33, or convert "
            "it to a .m file with MATPOWER's psse2mpc, which also runs in the free Octave. A .m "
            "file lacks the generators' ids and ZX, so give its machines as a table with the "
            "columns bus, id (1, 2, … at each bus), h, xd_prime and mva"
        )
    raw.revision = int(revision)
    for _ in range(2):
        line, title = lines.title()
        try:
            cells = split(title)[0]
        except QuoteError:
            continue
        if cells and cells[0].isdigit():
            raw.titles[number(cells[0])] = line
            if cells[3:4] in (["1"], ["2"], ["3"], ["4"]) and is_quoted(cells[1]):
                raise lines.error(MISSING_TITLE)


def _first_bus(lines: Lines) -> list[str]:
    """The fields of the record after the two title lines, without taking any line."""
    header = lines.number
    lines.number += 2
    cells, lines.number = lines.peek(), header
    return cells


MISSING_TITLE = (
    "a title line is missing, so this bus record stands in its place; two lines of free text, "
    "which may be empty, must follow the first line"
)


def _next_section(lines: Lines, order: list[str], done: list[str], raw: Raw) -> str | None:
    """Name the coming section.

    It is the next in order, unless the comments at both of its ends name another.
    """
    following = next((s for s in order[order.index(done[-1]) :] if s not in done), None)
    named = _label(_BEGINS, lines.comment)
    if following is None or named in ("", following, *done):
        return following
    closing = next((line for line in lines.texts[lines.number :] if _MARK.match(line)), "")
    if named in order and _label(_ENDS, closing) == named:
        raw.notes.append(
            f"Read the {named.lower()} data at line {lines.number + 1:,}, as their comments "
            f"say, though revision {raw.revision} has another section there."
        )
        return named
    # Programs name the sections in many ways, so one is foreign only if the next in order follows.
    if named not in order and _label(_BEGINS, closing) == following:
        return following if _pass_section(lines, raw) else None
    return following


def _label(pattern: re.Pattern[str], comment: str) -> str:
    name = match[1].upper() if (match := pattern.search(comment[:200])) else ""
    return layout.ALIASES.get(name, name)


def _read_section(section: str, lines: Lines, raw: Raw) -> bool:
    """Take a section and check its records. Return whether more sections may follow."""
    name = layout.fields(section, raw.revision).get("NAME") if section in layout.RECORDS else None
    if not _take_section(section, lines, raw, name.position if name else None):
        return False
    rows = raw.rows[section]
    if section == "BUS" and rows and math.isnan(number(rows[0][1][0])):
        fault = f"{rows[0][1][0][:40]!a} is not a bus number; only two title lines may come before"
        raise lines.error(fault, rows[0][0])
    if section in layout.RECORDS and section not in _LONG_RECORDS:
        # Now, so that errors come in the file's order and the text can be let go.
        raw[section]
    return True


def _take_section(section: str, lines: Lines, raw: Raw, at: int | None = None) -> bool:
    """Collect the records, whose name is field `at`. Return whether more sections may follow."""
    rows, read_rest = raw.rows[section], _LONG_RECORDS.get(section)
    most = MAX_BUSES * (1 if section == "BUS" else 3)
    for row in _records(lines, section):
        if is_quit(row[1]):
            raw.ends[section] = row[0]
            return False
        if at:
            row = row[0], join_name(row[1], at, lines.texts[row[0] - 1])
        rows.append(row)
        if read_rest:
            read_rest(row, lines, raw)
        if len(rows) > most:
            more = (i for i, line in enumerate(lines.texts[row[0] :]) if _MARK.match(line))
            count = len(rows) + next(more, len(lines.texts) - row[0])
            check_size(raw.path, count, "buses" if section == "BUS" else f"{section.lower()} lines")
    raw.ends[section] = lines.number
    return True


def _records(lines: Lines, section: str) -> Iterator[Row]:
    """The lines up to the next end mark."""
    unread = section not in layout.RECORDS and section not in _LONG_RECORDS
    while row := lines.take(unread=unread):
        if is_end_mark(row[1]):
            return
        # Otherwise every later section would be read as the one before it.
        if lines.comment and len(row[1]) == 1 and _label(_ENDS, lines.comment):
            raise lines.error(f"an end mark must be a 0, not {row[1][0][:40]!a}")
        if any(row[1]):
            yield row
    raise lines.cut_short(section)


def join_name(cells: list[str], at: int, line: str) -> list[str]:
    """Join the words of an unquoted name such as NORTH 2, if commas separate all other fields."""
    if len(cells) <= at or not cells[at][:1].isalpha():
        return cells
    chunks = line.partition("/")[0].rstrip(", \t").split(",")
    words = chunks[at].split() if len(chunks) > at + 1 else []
    if words[:1] != [cells[at]] or len(cells) != len(chunks) + len(words) - 1:
        return cells
    if any("." in word and not math.isnan(number(word)) for word in words):
        return cells
    return [*cells[:at], " ".join(words), *cells[at + len(words) :]]


def _count(row: Row, position: int, lines: Lines) -> int:
    cell = "".join(row[1][position : position + 1])
    if not 0 <= (count := number(cell or "0")) <= len(lines.texts) * 10 or count % 1:
        raise lines.error(f"field {position + 1} is {cell[:40]!a}, not a count", row[0])
    return int(count)


def _transformer(row: Row, lines: Lines, raw: Raw) -> None:
    three = number("".join(row[1][2:3]) or "0") != 0
    impedance, *windings = lines.rest_of_record(4 if three else 3, "TRANSFORMER")
    if not three:
        windings[1:] = (windings[1][0], windings[1][1][:2]), (windings[1][0], [])
    raw.rows["IMPEDANCE"].append(impedance)
    raw.rows["WINDING"] += windings


def _two_terminal(row: Row, lines: Lines, raw: Raw) -> None:
    raw.rows["CONVERTER"] += lines.rest_of_record(2, "TWO-TERMINAL DC")


def _vsc(row: Row, lines: Lines, raw: Raw) -> None:
    raw.rows["VSC"] += lines.rest_of_record(2, "VSC DC LINE")


def _multi_terminal(row: Row, lines: Lines, raw: Raw) -> None:
    lines.rest_of_record(sum(_count(row, n, lines) for n in (1, 2, 3)), "MULTI-TERMINAL DC")


def _gne(row: Row, lines: Lines, raw: Raw) -> None:
    """Take the further lines of a GNE record.

    After its buses come the counts of three kinds of value, which stand ten to a line.
    """
    first = 3 + _count(row, 2, lines)
    more = sum(math.ceil(_count(row, first + n, lines) / 10) for n in range(3))
    raw.rows["GNE"][-1] = row[0], lines.rest_of_record(1 + more, "GNE")[0][1]


def _correction(row: Row, lines: Lines, raw: Raw) -> None:
    """Take the further lines of an impedance correction table.

    From revision 34, points are triples and go on over lines until one is all zeros.
    """
    cells = row[1]
    while raw.revision >= 34 and any(number(cell or "0") for cell in cells[-3:]):
        more = lines.peek()
        if not more or len(more) % 3:
            break
        cells += more
        lines.take()


def _substation(row: Row, lines: Lines, raw: Raw) -> None:
    raw.substations.append(row[0])
    for record in ("NODE", "SWITCH", "TERMINAL"):
        for inner in _records(lines, "SUBSTATION"):
            if is_quit(inner[1]):
                lines.number -= 1
                return
            raw.rows[record].append(inner)


_LONG_RECORDS = {
    "TRANSFORMER": _transformer,
    "TWO-TERMINAL DC": _two_terminal,
    "VSC DC LINE": _vsc,
    "MULTI-TERMINAL DC": _multi_terminal,
    "GNE": _gne,
    "IMPEDANCE CORRECTION": _correction,
    "SUBSTATION": _substation,
}
