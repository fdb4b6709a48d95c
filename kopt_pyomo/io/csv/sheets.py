"""Find a table in a CSV file or an Excel workbook, whatever its delimiter, sheet or title."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError, counted, ignoring, some_of
from ...network.size_limit import MAX_BUSES, check_size
from ..files import check_bytes, read_bytes, read_text
from .headings import Column, by_name, lacking, recognise, refusal
from .table import Table

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
#: How many lines may stand above the header.
_TITLE_LINES = 50
#: The number of a line, and its cells.
_Row = tuple[int, list[Any]]


class _Header(NamedTuple):
    """A line that may hold the headings."""

    #: The delimiter that split it, or the sheet that has it.
    key: str
    line: int
    headings: list[str]


def read_table(path: Path, columns: Sequence[Column], encoding: str | None, what: str) -> Table:
    """The table in the file that has the required `columns`. Its rows are `what`, as "buses"."""
    if path.suffix.lower() in (".xls", ".xlsb", ".ods"):
        raise InputError(f"cannot read {path}: save it as .xlsx or .csv")
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        return _from_workbook(path, columns, what)
    text = read_text(path, encoding, keep_returns=True)
    if text.count("\n") > MAX_BUSES:
        check_size(path, sum(1 for _ in re.finditer(r"(?m)^[^\w\n]*\w", text)) - 1, what)
    lines = io.StringIO(text, newline="").readlines()
    header = next(_headers(_split_each_way(lines), columns, path, "line"))
    rows = _csv_rows(lines[header.line :], header.key, path, header.line)
    return _table(str(path), "line", header, rows, columns)


def sheet_names(path: Path) -> list[str]:
    with closing(_workbook(path, formulas=False)) as book:
        return list(book.sheetnames)


def _headers(
    candidates: Iterable[_Header], columns: Sequence[Column], path: Path, noun: str
) -> Iterator[_Header]:
    """The lines that name all required columns. If none does, refuse with the likeliest one."""
    likeliest, most, succeeded = _Header("", 1, []), (0, 0), False
    widest: dict[str, int] = {}
    for header in candidates:
        found = recognise(header.headings, columns)
        width = sum(map(bool, header.headings))
        if width <= widest.get(header.key, 0) and any(
            c.could_be_data(header.headings) for c in columns
        ):
            continue
        widest[header.key] = max(width, widest.get(header.key, 0))
        if not lacking(found, columns):
            succeeded = True
            yield header
        elif (score := (len(found), width)) > most:
            likeliest, most = header, score
    if not succeeded:
        sheet = f" of sheet {likeliest.key!r}" if noun == "row" and likeliest.key else ""
        where = f", or no header row; the headings in {noun} {likeliest.line}{sheet} are"
        raise InputError(refusal(str(path), likeliest.headings, columns, where))


def _table(
    source: str, noun: str, header: _Header, rows: Iterable[_Row], columns: Sequence[Column]
) -> Table:
    headings = header.headings
    found = by_name(headings, columns, f"{source}, {noun} {header.line}")
    width = max(i for i, name in enumerate(headings) if name) + 1
    kept, labels = [], []
    for line, cells in rows:
        if len(cells) != width:
            _check_width(f"{source}, {noun} {line}", cells, width, len(headings))
        kept.append(cells)
        labels.append(f"{noun} {line}")
    if not kept:
        raise InputError(f"{source} has no rows below its header")
    return Table(source, headings, found, kept, labels, "," if header.key == ";" else ".")


def _check_width(place: str, cells: Sequence[Any], width: int, headings: int) -> None:
    """A row must reach the last named column, which is number `width`, and be empty beyond it."""
    if len(cells) < width or any(cell != "" for cell in cells[headings:]):
        hint = "is it cut short?" if len(cells) < width else "is there a stray delimiter?"
        raise InputError(f"{place}: {counted(len(cells), 'value')} under {width} columns; {hint}")
    if any(cell != "" for cell in cells[width:]):
        raise InputError(f"{place}: a value stands beyond the last named column")


def _trimmed(cell: str) -> str:
    """Strip a cell's blanks, unless a leading apostrophe makes them part of the text."""
    return cell if cell.startswith("'") else cell.strip()


def _split_each_way(lines: list[str]) -> Iterator[_Header]:
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        for delimiter in ",;\t|":
            # With another delimiter than its own, a wide header is one cell that is too long.
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                yield _Header(delimiter, number, [cell.strip() for cell in cells])


def _csv_rows(lines: list[str], delimiter: str, path: Path, above: int) -> Iterator[_Row]:
    """The rows that are not empty, and the line on which each starts."""
    # A quote left open would swallow every later row, and with them this extra empty one.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    line = start = above + 1
    row: list[str] = []
    try:
        for row in reader:
            line, start = start, above + reader.line_num + 1
            if any(cells := [_trimmed(cell) for cell in row]):
                yield line, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {start}: {error}; is a quote left open?") from error
    if row:
        raise InputError(f"{path}, line {line}: a quote is never closed")


def _from_workbook(path: Path, columns: Sequence[Column], what: str) -> Table:
    sheets = _sheets(path, what)
    candidates = (
        _Header(title, line, [str(cell) for cell in cells])
        for title, rows in sheets.items()
        for line, cells in rows[:_TITLE_LINES]
    )
    header, *others = _headers(candidates, columns, path, "row")
    if unread := dict.fromkeys(repr(each.key) for each in others if each.key != header.key):
        raise InputError(
            f"{path} has {what} on the sheet {header.key!r}, and also on {some_of(unread)}; save "
            "the one that you mean as a file of its own"
        )
    width = len(header.headings)
    # Remarks often stand beside a table, and a sheet has no delimiter that could be astray.
    rows = [
        (line, (cells + [""] * width)[:width])
        for line, cells in sheets[header.key]
        if line > header.line and any(cell != "" for cell in cells[:width])
    ]
    return _table(f"{path}, sheet {header.key!r}", "row", header, rows, columns)


def _workbook(path: Path, *, formulas: bool) -> Any:
    import openpyxl

    data = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(data) as archive:
            check_bytes(path, sum(member.file_size for member in archive.infolist()))
        with ignoring(UserWarning):
            return openpyxl.load_workbook(data, read_only=True, data_only=not formulas)
    except InputError:
        raise
    # openpyxl reports a damaged file with any type of exception.
    except Exception as error:
        raise InputError(f"cannot read {path} as an Excel workbook: {error}") from error


def _sheets(path: Path, what: str) -> dict[str, list[_Row]]:
    """The rows of each sheet that are not empty, each up to its last value."""
    sheets: dict[str, list[_Row]] = {}
    with (
        closing(_workbook(path, formulas=False)) as book,
        closing(_workbook(path, formulas=True)) as written,
        ignoring(UserWarning),
    ):
        try:
            for sheet, typed in zip(book.worksheets, written.worksheets, strict=True):
                sheets[sheet.title] = list(islice(_sheet_rows(sheet, typed), 3 * MAX_BUSES + 2))
        except Exception as error:
            raise InputError(f"cannot read {path} as an Excel workbook: {error}") from error
    check_size(path, max(map(len, sheets.values()), default=1) - 1, what)
    return sheets


def _sheet_rows(sheet: Any, typed: Any) -> Iterator[_Row]:
    # Some programs state a wrong size, which would hide rows.
    sheet.reset_dimensions()
    typed.reset_dimensions()
    for line, (row, formulas) in enumerate(zip(sheet.rows, typed.values, strict=True), 1):
        cells = [_value(cell, formula) for cell, formula in zip(row, formulas, strict=True)]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield line, cells


def _value(cell: Any, formula: Any) -> Any:
    """The value of a workbook's cell.

    A formula that was never calculated stays text, so that it cannot pass for an empty cell.
    """
    if cell.value is None:
        return "" if formula is None or cell.data_type == "str" else str(formula)
    if isinstance(cell.value, str):
        return _trimmed(cell.value)
    is_percent = cell.data_type == "n" and cell.number_format.endswith("%")
    return f"{cell.value * 100:.15g}%" if is_percent else cell.value
