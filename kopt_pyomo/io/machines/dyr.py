"""The synchronous machines of a PSS/E DYR file, and all its records for the check of damping.

A record is a bus, a model, an id and the model's constants. It runs over any number of lines, up
to a slash.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, some_of
from ...network.dynamic_models import DynamicModel
from ..files import read_text
from ..psse.free_format import QuoteError, is_quoted, number, split, text
from .record import MachineData, Record


class _Layout(NamedTuple):
    """Where a model has each constant, counted from 1 after the id. D always follows H."""

    h: int
    #: The position of x′d, or None if the ZX of the case's generator is taken.
    xd_prime: int | None
    #: The position of x″d, or None in a model without damper windings.
    xd_subtransient: int | None
    constants: int


_ROUND, _SALIENT = _Layout(5, 9, 11, 14), _Layout(4, 8, 9, 12)
MODELS = {
    "GENCLS": _Layout(1, None, None, 2),
    "GENROU": _ROUND,
    "GENROE": _ROUND,
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "GENTRA": _Layout(2, 6, None, 9),
    "GENDCO": _Layout(5, 9, 11, 15),
    **dict.fromkeys(("GENTPJ", "GENTPJ1", "GENTPJU1"), _Layout(5, 9, 11, 16)),
    # An integer that selects the saturation curve stands before their 16 constants.
    **dict.fromkeys(("GENQEC", "GENQECU", "GENQEJ", "GENQEJU"), _Layout(6, 10, 12, 17)),
}
#: A user model's name is followed by this many counts, and then by its constants.
_USER_COUNTS = 6
_COMMENTS = ("@!", "//", "#", "!", "%")


def read_dyr(path: Path, encoding: str | None) -> MachineData:
    records, models, skipped = [], [], Counter[str]()
    for line, cells in _records(read_text(path, encoding), path):
        place = f"{path}, line {line}"
        if len(cells) < 2 or math.isfinite(number(cells[1])):
            raise InputError(
                f"{place}: expected a bus and a model's name, got {' '.join(cells[:3])!a}; does "
                "the record above end too early?"
            )
        model, constants = text(cells[1]).upper(), cells[3:]
        if model == "USRMDL" and constants:
            model, constants = text(constants[0]).upper(), constants[1 + _USER_COUNTS :]
        if hidden := [name for c in constants if (name := text(c).upper()) in MODELS]:
            raise InputError(f"{place}: this record has no / before the next, of {hidden[0]}")
        models.append(_as_text(cells, model, constants, f"{path.name}, line {line}"))
        if model in MODELS:
            records.append(_machine(cells, model, constants, place))
        else:
            skipped[model] += 1
    notes = []
    if skipped:
        counts = (f"{count:,} {ascii(name)[1:-1]}" for name, count in skipped.most_common())
        notes.append(f"Models of {path.name} that were skipped for λ₂: {some_of(counts, 6)}.")
    if not records:
        raise InputError(f"{path} has no record of a machine model: we read {', '.join(MODELS)}")
    return MachineData(
        str(path), tuple(records), tuple(notes), path, is_dyr=True, models=tuple(models)
    )


def _records(content: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The fields of each record, and the line on which it starts."""
    cells: list[str] = []
    start = 0
    for count, line in enumerate(content.split("\n"), 1):
        if line.lstrip().startswith(_COMMENTS) and not (cells and line.lstrip().startswith("/")):
            continue
        try:
            fields, comment = split(line)
        except QuoteError as error:
            raise InputError(f"{path}, line {count}: {error}") from error
        # A comma may stand before the line's first field, or after its last.
        fields = fields[1:] if fields[:1] == [""] else fields
        start = start if cells else count
        cells += fields
        if comment.startswith("/") and cells:
            yield start, cells
            cells = []
    if cells and cells not in (["Q"], ["0"]):
        raise InputError(f"{path}, line {start}: the record has no closing /; is it cut short?")


def _as_text(cells: list[str], model: str, constants: list[str], place: str) -> DynamicModel:
    values = [text(cell) for cell in constants]
    while values and not values[-1]:
        values.pop()
    name = text(cells[2]) if len(cells) > 2 else ""
    return DynamicModel(model, text(cells[0]), name, tuple(values), place)


def _machine(cells: list[str], model: str, constants: list[str], place: str) -> Record:
    layout, bus = MODELS[model], number(cells[0])
    if not bus.is_integer():
        raise InputError(f"{place}: the bus of a {model} record is {cells[0]!a}, not a bus number")
    while constants and not constants[-1]:
        constants.pop()
    # A lost or an extra constant would put another in the place of H or x′d.
    if len(constants) != layout.constants or any(map(is_quoted, constants)):
        raise InputError(
            f"{place}: {model} takes an id and {layout.constants} numbers, but this record has "
            f"{len(constants)}; is a value or the closing / missing?"
        )

    def constant(label: str, position: int) -> float:
        cell = constants[position - 1]
        if not math.isfinite(value := number(cell)):
            shown = ascii(cell) if cell else "missing"
            raise InputError(f"{place}: {label} of {model} is {shown}, not a finite number")
        return value

    # Files made for swing studies may hold a placeholder for x″d, which then counts as not given.
    subtransient = number(constants[layout.xd_subtransient - 1]) if layout.xd_subtransient else 0
    h = constant("H", layout.h)
    return Record(
        bus=int(bus),
        id=text(cells[2]),
        # This is how PSS/E marks an infinite bus.
        h=math.inf if model == "GENCLS" and h == 0 else h,
        d=constant("D", layout.h + 1),
        xd_prime=constant("x′d", layout.xd_prime) if layout.xd_prime else None,
        xd_subtransient=subtransient if subtransient > 0 else None,
        mva=None,
        place=place,
    )
