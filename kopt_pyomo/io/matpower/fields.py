"""The fields of a MATPOWER case, from a .m or a .mat file. Nothing in either is executed."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...network.size_limit import MAX_BUSES, check_size
from ..files import read_bytes, read_text
from .syntax import CONSTANTS, CodeError, cells, evaluate, matrix, statements, without_comments

_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
_DCLINE = "F_BUS T_BUS BR_STATUS PF PT"
_DCLINE_REST = "QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
_CURVE = "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX"
_STORAGE = (
    "STORAGE_BUS PS QS ENERGY ENERGY_RATING CHARGE_RATING DISCHARGE_RATING CHARGE_EFFICIENCY "
    "DISCHARGE_EFFICIENCY THERMAL_RATING QMIN QMAX R X P_LOSS Q_LOSS STATUS"
)
#: The columns that each table must have, in order.
COLUMNS = {
    "bus": _BUS.split(),
    "branch": _BRANCH.split(),
    "gen": _GEN.split(),
    "dcline": _DCLINE.split(),
    "storage": _STORAGE.split(),
    "switch": ["F_BUS", "T_BUS", "PSW", "QSW", "STATE", "THERMAL_RATING", "STATUS"],
}
#: The columns that may follow those. They are 0 where a table ends before them.
OPTIONAL = {"gen": _CURVE.split(), "dcline": _DCLINE_REST.split()}
_ALL_ROWS = r"\s*(?::|1\s*:\s*end)\s*"
# What MATPOWER's idx_ functions return first: four bus types for idx_bus, then column numbers.
_INDEXERS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 14)],
    "idx_brch": list(range(1, 12)),
    "idx_gen": list(range(1, 11)),
}


@dataclass(eq=False)
class Case:
    """The fields of a MATPOWER case.

    A field is a number, a matrix, or MATLAB text (a string or a cell array) that is kept as it is.
    """

    path: Path
    fields: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, np.ndarray] = field(default_factory=dict)
    #: The names of a table's columns, where a comment above it gives them.
    headings: dict[str, list[str]] = field(default_factory=dict)
    #: That comment, with its line end. PowerModels cannot read such a table without it.
    captions: dict[str, str] = field(default_factory=dict)
    #: The opening comments, which often hold a licence.
    header: str = ""
    conversions: int = 0
    #: Fields of a .mat file that a .m file cannot hold.
    skipped: list[str] = field(default_factory=list)

    def place(self, table: str, row: int | np.integer) -> str:
        line = f", line {self.lines[table][row]}" if table in self.lines else ""
        return f"{self.path}{line} ({table} row {row + 1})"

    def table(self, name: str) -> np.ndarray:
        """A matrix, or a cell array with NaN for its text. Any other field has no rows."""
        value = self.fields.get(name)
        if isinstance(value, str) and value.startswith("{"):
            return cells(value[1:-1])
        return value if isinstance(value, np.ndarray) else np.zeros((0, 0))


def read_m(path: Path, encoding: str | None) -> Case:
    text = read_text(path, encoding)
    opening = re.match(r"(?:[ \t]*(?:%(?!\{).*|function\b.*)?\n)*+", text)
    comments = [line for line in opening[0].split("\n") if "%" in line[:4]] if opening else []
    reader = _Reader(Case(path, header="\n".join(comments)))
    line, statement = 1, ""
    try:
        for line, statement in statements(without_comments(text)):
            reader.apply(statement, line)
    except CodeError as error:
        reason = str(error) or (
            f"cannot apply the code {' '.join(statement[:200].split())[:70]!a}; case files are "
            "never run, so save the case as plain tables with MATPOWER's savecase"
        )
        raise InputError(f"{path}, line {error.line or line}: {reason}") from error
    above = text.split("\n") if reader.first_lines else []
    for name, line in reader.first_lines.items():
        # PowerModels starts the line with %column_names%, and MATPOWER with % alone.
        comment = re.fullmatch(r"\s*%(?:column_names%|(?!%))(.*)", above[line - 2])
        labels = re.sub(r"\(.*?\)", "", comment[1].lower()).split() if comment else []
        if labels and len(labels) == reader.case.table(name).shape[1]:
            reader.case.headings[name], reader.case.captions[name] = labels, f"{above[line - 2]}\n"
    return reader.case


class _Reader:
    """Applies literals, scalar arithmetic and the scaling of whole columns (unit conversions)."""

    def __init__(self, case: Case) -> None:
        self.case, self.struct, self.ended = case, "mpc", False
        self.names: dict[str, Any] = dict(CONSTANTS)
        #: Where each field begins whose columns are not fixed by the format.
        self.first_lines: dict[str, int] = {}

    def apply(self, statement: str, line: int) -> None:
        target, equals, value = statement.partition("=")
        line += target.count("\n")
        target, value = target.replace("...\n", " ").strip(), value.strip()
        if update := re.fullmatch(r"(.*?)\s*(\.?[*/]|[+-])", target):
            # Octave's x *= 2.
            target, value = update[1], f"{update[1]} {update[2]} ({value})"
        member = re.fullmatch(rf"{self.struct}\.([\w.]+)\s*(?:\({_ALL_ROWS},(.*)\))?", target)
        if statement in ("end", "return", "endfunction"):
            self.ended = True
        elif self.ended:
            raise CodeError
        elif re.match(r"function\b", target) and not self.case.fields:
            if not (output := re.fullmatch(r"function\s*\[?\s*(\w+)\s*\]?", target)):
                raise CodeError("this is a version 1 case; convert it with MATPOWER's savecase")
            self.struct = output[1]
        elif statement == "define_constants":
            for table_name in ("bus", "branch", "gen"):
                self.names |= {label: i for i, label in enumerate(COLUMNS[table_name], 1)}
        elif value in _INDEXERS and re.fullmatch(r"\[[\w\s,~]*\]", target):
            self.names |= zip(re.findall(r"\w+|~", target), _INDEXERS[value], strict=False)
        elif member and member[2] is None:
            self._set(member[1], value, line)
        elif member:
            table, columns = self._table(member[1]), self._columns(member[1], member[2])
            scaled = self._evaluate(value)
            if np.shape(scaled) not in ((), (len(table), len(columns))):
                raise CodeError
            table[:, columns] = scaled
            self.case.conversions += 1
        elif equals and target.isidentifier() and target != self.struct:
            self.names[target] = self._scalar(value)
        else:
            raise CodeError

    def _set(self, name: str, value: str, line: int) -> None:
        if name not in COLUMNS and not re.search(r"cost$|_name$|_data$|^version|^baseMVA", name):
            self.first_lines[name] = line
        if value.startswith("[") and value.endswith("]"):
            if name in COLUMNS and value.count("\n") > MAX_BUSES:
                rows = sum(1 for _ in re.finditer(r"(?m)^[ \t]*\d", value))
                check_size(self.case.path, rows, "buses" if name == "bus" else f"{name} rows")
            self.case.fields[name], self.case.lines[name] = matrix(value[1:-1], line, self.names)
        elif value[:1] + value[-1:] in ("''", '""', "{}"):
            self.case.fields[name] = value
        else:
            self.case.fields[name] = self._scalar(value)

    def _table(self, name: str) -> np.ndarray:
        if not isinstance(table := self.case.fields.get(name), np.ndarray):
            raise CodeError
        return table

    def _index(self, text: str, size: int) -> int:
        number = float(evaluate(text, self.names | {"end": size}))
        if not (1 <= number <= size and number.is_integer()):
            raise CodeError
        return int(number) - 1

    def _columns(self, name: str, text: str) -> list[int]:
        """List the columns that an index such as 3, [PD, QD], 3:4 or [3 5:2:end] stands for."""
        width, columns = self._table(name).shape[1], list[int]()
        text = re.sub(r"\s*([:*/])\s*|\s+([+-])\s+", r"\1\2", text.strip(" []"))
        for word in text.replace(",", " ").split():
            first, *rest = (self._index(part, width) for part in word.split(":"))
            if len(rest) > 2:
                raise CodeError
            step = rest[0] + 1 if len(rest) == 2 else 1
            columns += range(first, (rest[-1] if rest else first) + 1, step)
        return columns

    def _scalar(self, expression: str) -> float:
        if np.ndim(value := self._evaluate(expression)):
            raise CodeError
        return np.float64(value)

    def _evaluate(self, expression: str) -> Any:
        names = dict(self.names)

        def look_up(match: re.Match[str]) -> str:
            name, row, columns = match.groups()
            if row is None:
                if not isinstance(value := self.case.fields.get(name), float):
                    raise CodeError
            else:
                value = self._table(name)[:, self._columns(name, columns)]
                if not re.fullmatch(_ALL_ROWS, row):
                    value = value[self._index(row, len(value))].squeeze()
            names[key := f"_{len(names)}"] = value
            return key

        reference = rf"\b{self.struct}\.(\w+)(?:\s*\(([^(),]*),([^()]*)\))?"
        return evaluate(re.sub(reference, look_up, expression.replace("...\n", " ")), names)


def read_mat(path: Path) -> Case:
    from scipy.io import loadmat

    data = read_bytes(path)
    try:
        contents = loadmat(io.BytesIO(data))
    except NotImplementedError as error:
        raise InputError(f"{path} is a version 7.3 MAT-file; save it with -v7") from error
    except Exception as error:
        raise InputError(f"{path} is not a MAT-file, or is cut short: {error}") from error
    variables = {name: value for name, value in contents.items() if not name.startswith("__")}
    found = [name for name, value in variables.items() if "bus" in (_members(value) or ())]
    if len(found) > 1:
        raise InputError(f"{path} holds several cases ({', '.join(found)}); save one alone")
    case = Case(path)
    _flatten(case, "", (_members(variables[found[0]]) or {}) if found else variables)
    return case


def _members(value: Any) -> dict[str, Any] | None:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value[name].item() for name in value.dtype.names}
    return None


def _flatten(case: Case, prefix: str, members: dict[str, Any]) -> None:
    for member, value in members.items():
        name = prefix + member
        kind = value.dtype.kind if isinstance(value, np.ndarray) else ""
        if (inner := _members(value)) is not None:
            _flatten(case, f"{name}.", inner)
        elif kind in ("b", "i", "u", "f") and value.ndim == 2:
            case.fields[name] = float(value.item()) if value.size == 1 else value.astype(float)
        elif kind == "U" and value.size == 1:
            case.fields[name] = _quoted(value)
        elif kind == "O" and all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):
            case.fields[name] = "{\n" + "".join(f"\t{_quoted(c)};\n" for c in value.flat) + "}"
        else:
            case.skipped.append(name)


def _quoted(text: Any) -> str:
    words = " ".join("".join(np.ravel(text)).splitlines())
    return "'" + words.replace("'", "''") + "'"
