"""Read a CSV table as people save it: any delimiter, letter case, title or decimal mark."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...errors import InputError, counted
from ...network import Floats
from ..files import MAX_BUSES, check_size, read_text

#: How many lines may stand above the header.
_TITLE_LINES = 50
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})([.,]0)?")
_GROUP_MARKS = " '’\u00a0\u202f\u2009"
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """Cells by lower-case column name, and the line of each row."""

    path: Path
    delimiter: str
    columns: dict[str, list[str]]
    lines: list[int]

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def texts(self, name: str) -> list[str]:
        """Without the apostrophe that keeps a cell text in a spreadsheet."""
        for row, cell in enumerate(self.columns[name]):
            if not cell.isascii() and re.search("[\udc80-\udcff]", cell):
                raise InputError(
                    f"{self.place(row)}: the text is not UTF-8; save it as UTF-8, or give the "
                    "encoding option (such as cp1252)"
                )
        # Systems differ on whether ü is one character or two.
        cells = self.columns[name]
        return [c[1:] if c.startswith("'") else unicodedata.normalize("NFC", c) for c in cells]

    def ids(self, name: str) -> list[Hashable]:
        """Plain whole numbers become ints; all else, such as 007, stays text."""
        ids: list[Hashable] = []
        for row, (cell, text) in enumerate(zip(self.columns[name], self.texts(name), strict=True)):
            if not text or cell.lower() == "nan":
                raise InputError(f"{self.place(row)}: {name} is {cell or 'empty'}, not a node id")
            whole = _WHOLE.fullmatch(cell)
            ids.append(int(whole[1]) if whole else text)
        return ids

    def numbers(self, name: str, decimal: str, default: float | None = None) -> Floats:
        """`default` stands in for a missing column, never for an empty cell."""
        if name not in self.columns and default is not None:
            return np.full(len(self.lines), default)
        values = [_number(cell, decimal) for cell in self.columns[name]]
        for row, value in enumerate(values):
            if not math.isfinite(value):
                cell = self.columns[name][row]
                mark = f" with the decimal mark {decimal!r}" if set(cell) & set(".,") else ""
                raise InputError(
                    f"{self.place(row)}: {name} is {ascii(cell) if cell else 'empty'}, not a "
                    f"finite number{mark}"
                )
        return np.array(values, float)

    def decimal_mark(self, names: tuple[str, ...]) -> str:
        """The mark that these columns show, or else the usual one for the delimiter."""
        usual, doubtful = "," if self.delimiter == ";" else ".", None
        for name in names:
            for row, cell in enumerate(self.columns.get(name, ())):
                if _EITHER_WAY.fullmatch(cell):
                    if usual not in cell:
                        doubtful = doubtful or f"{self.place(row)}: {name} is {cell!r}"
                    continue
                fits = [mark for mark in ".," if math.isfinite(_number(cell, mark))]
                if len(fits) == 1:
                    return fits[0]
        if doubtful:
            raise InputError(
                f"{doubtful}, which may hold a decimal mark or a thousands separator; give the "
                "decimal option ('.' or ',')"
            )
        return usual


def _number(cell: str, decimal: str) -> float:
    """NaN if the cell is not a number with this decimal mark."""
    marks = _GROUP_MARKS + ("," if decimal == "." else ".")
    cell = cell.replace("−", "-")
    if any(mark in cell for mark in marks):
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{marks}]\d{{3}})+(\{decimal}\d*)?", cell):
            return math.nan
        cell = re.sub(f"[{marks}]", "", cell)
    try:
        return math.nan if "_" in cell else float(cell.replace(decimal, "."))
    except ValueError:
        return math.nan


def read_table(path: Path, required: tuple[str, ...], encoding: str | None, what: str) -> Table:
    text = read_text(path, encoding, lenient=True)
    if text.count("\n") > MAX_BUSES:
        check_size(path, sum(1 for _ in re.finditer(r"(?m)^[^\w\n]*\w", text)) - 1, what)
    stream = io.StringIO(text)
    above, delimiter, header = _find_header(stream, path, required)
    if twice := [name for i, name in enumerate(header) if name and name in header[:i]]:
        raise InputError(f"{path}, line {above}: the column {twice[0]!a} appears twice")
    width = max(i for i, name in enumerate(header) if name) + 1
    rows, lines = [], []
    for line, cells in _rows(stream, delimiter, path, above):
        if len(cells) < width or any(cells[len(header) :]):
            hint = "is it cut short?" if len(cells) < width else "is there a stray delimiter?"
            raise InputError(
                f"{path}, line {line}: {counted(len(cells), 'value')} under {width} columns; {hint}"
            )
        if any(cells[width:]):
            raise InputError(f"{path}, line {line}: a value stands beyond the last named column")
        rows.append(cells)
        lines.append(line)
    if not rows:
        raise InputError(f"{path} has no rows below its header")
    columns = {name: [row[i] for row in rows] for i, name in enumerate(header) if name}
    return Table(path, delimiter, columns, lines)


def _rows(
    stream: io.StringIO, delimiter: str, path: Path, above: int
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, and the line on which each starts."""
    # A quote left open would swallow every later row, and with them this extra empty one.
    reader = csv.reader(chain(stream, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    line = start = above + 1
    row: list[str] = []
    try:
        for row in reader:
            line, start = start, above + reader.line_num + 1
            if any(cells := [cell if cell.startswith("'") else cell.strip() for cell in row]):
                yield line, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {start}: {error}; is a quote left open?") from error
    if row:
        raise InputError(f"{path}, line {line}: a quote is never closed")


def _find_header(
    stream: io.StringIO, path: Path, required: tuple[str, ...]
) -> tuple[int, str, list[str]]:
    for number, line in enumerate(islice(stream, _TITLE_LINES), 1):
        for delimiter in ",;\t|":
            cells = next(
                csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            header = [cell.strip().lower() for cell in cells]
            if set(required) <= set(header):
                return number, delimiter, header
    raise InputError(f"{path} has no header row with the columns {' and '.join(required)}")
