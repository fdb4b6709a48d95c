"""Check a PSS/E RAW file record by record, and label its sections.

powerio finds sections by the comments on their end marks, which the format does not require. It
also accepts a file that is cut short, and its errors name no line. This pass makes up for that.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ..files import MAX_BUSES, check_size

_SECTIONS = (
    *("SYSTEM-WIDE", "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH"),
    *("SYSTEM SWITCHING DEVICE", "TRANSFORMER", "AREA", "TWO-TERMINAL DC", "VSC DC LINE"),
    *("IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE"),
    *("INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE"),
    *("INDUCTION MACHINE", "SUBSTATION"),
)
# How many leading fields of a record are buses, and the fewest fields it can have.
_SHAPES = {
    "BUS": (0, 1),
    "LOAD": (1, 6),
    "FIXED SHUNT": (1, 4),
    "GENERATOR": (1, 3),
    "BRANCH": (2, 5),
    "SYSTEM SWITCHING DEVICE": (2, 4),
    "TRANSFORMER": (3, 2),
}
_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|/.*|[^\s,/]*)\s*,?""")

Record = list[list[str]]


@dataclass
class Records:
    """The text for powerio, and the VSC links, which it does not read."""

    text: str = ""
    #: The bus that each link feeds, the one it draws from, and the MW.
    vsc_links: list[tuple[int, int, float]] = field(default_factory=list)


def _fields(line: str) -> list[str]:
    cells = [cell for cell in _FIELD.findall(line) if not cell.startswith("/")]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def scan(text: str, path: Path) -> Records:
    numbered = [
        (n, s) for n, s in enumerate(text.split("\n"), 1) if not s.lstrip().startswith("@!")
    ]
    while numbered and not numbered[0][1].strip():
        del numbered[0]
    header = _fields(numbered[0][1]) if numbered else []
    revision = header[2].partition(".")[0] if len(header) > 2 else "not stated"
    if revision not in ("32", "33", "34", "35"):
        raise InputError(f"{path}, line 1: the RAW revision is {revision!a}; we read 32 to 35")
    body = [(n, line) for n, line in numbered[3:] if line.strip()]
    sections = [s for s in _SECTIONS[1:] if int(revision) >= 34 or not s.startswith("SYSTEM")]
    if int(revision) >= 34 and body and not re.match(r"\s*[1-9]", body[0][1]):
        sections.insert(0, _SECTIONS[0])
    if len(body) > MAX_BUSES:
        ends = (i for i, (_, line) in enumerate(body) if re.match(r"\s*0\s*(/|$)", line))
        marks = [-1, next(ends, len(body)), next(ends, len(body))][sections.index("BUS") :]
        check_size(path, marks[1] - marks[0] - 1)
    records, lines = Records(), [line for _, line in numbered[:3]]
    buses: set[int] = set()
    at = section = 0
    while at < len(body) and (cells := _fields(body[at][1]))[:1] not in (["Q"], ["q"]):
        name = sections[min(section, len(sections) - 1)]
        if cells == ["0"] and name != "SUBSTATION":
            section += 1
            following = f", BEGIN {sections[section]} DATA" if section < len(sections) else ""
            lines.append(f"0 / END OF {name} DATA{following}")
            at += 1
            continue
        size = _record_lines(name, cells)
        if at + size > len(body):
            break
        part = body[at : at + size]
        if cells and (name in _SHAPES or size > 1):
            record = [cells, *(_fields(line) for _, line in part[1:])]
            _check(name, record, [f"{path}, line {n}" for n, _ in part], buses, records)
        lines += [line for _, line in part]
        if name == "BRANCH":
            # A minus sign on the second bus only marks the metered end.
            lines[-1] = re.sub(r"^(\s*\d+[\s,]+)-", r"\1", lines[-1])
        at += size
    closed = at < len(body) and _fields(body[at][1]) in (["Q"], ["q"])
    if not closed and section <= sections.index("SWITCHED SHUNT"):
        last = body[-1][0] if body else len(numbered)
        raise InputError(
            f"{path}, line {last}: the file is cut short in its {sections[section].lower()} data"
        )
    records.text = "\n".join([*lines, "Q", ""])
    return records


def _record_lines(section: str, cells: list[str]) -> int:
    if section == "TRANSFORMER":
        return 4 if cells[2:3] in ([], [""], ["0"]) else 5
    return 3 if section in ("TWO-TERMINAL DC", "VSC DC LINE") else 1


def _check(name: str, record: Record, places: list[str], buses: set[int], out: Records) -> None:
    def bus(line: int, position: int, *, new: bool = False) -> int:
        cell = "".join(record[line][position : position + 1])
        if not re.fullmatch(r"-?[0-9]{1,15}", cell):
            raise InputError(f"{places[line]}: {cell!a} is not a bus number")
        if ((number := abs(int(cell))) in buses) == new:
            fault = f"bus {number} appears twice" if new else f"unknown bus {number}"
            raise InputError(f"{places[line]}: {fault}")
        return number

    ends, fewest = _SHAPES.get(name, (0, 2))
    if len(record[0]) < fewest:
        raise InputError(f"{places[0]}: this {name.lower()} record is incomplete")
    if name == "BUS":
        buses.add(bus(0, 0, new=True))
    for position in range(2 if len(record) == 4 else ends):
        bus(0, position)
    if name in _SHAPES:
        for line, cells in enumerate(record):
            # Ids and names need no quotes. They stand just after the buses.
            for cell in cells[max(ends, 1) + 1 :] if line == 0 else cells:
                if cell and cell[0] not in "'\"" and not _is_number(cell):
                    raise InputError(f"{places[line]}: {cell!a} is not a finite number")
        return
    converters = [bus(1, 0), bus(2, 0)]
    if name == "VSC DC LINE" and record[0][1] != "0":
        # The converter of type 2 sets the power, which is positive into its AC bus.
        for line in (1, 2):
            if record[line][1:2] == ["2"]:
                if not _is_number(power := "".join(record[line][3:4])):
                    raise InputError(f"{places[line]}: {power!a} is not a finite number")
                out.vsc_links.append((converters[line - 1], converters[2 - line], float(power)))


def _is_number(cell: str) -> bool:
    try:
        return math.isfinite(float(cell))
    except ValueError:
        return False
