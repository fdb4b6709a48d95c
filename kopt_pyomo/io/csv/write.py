"""CSV that a spreadsheet opens safely and that our reader takes back."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

from ..files import PathLike, write_atomic

# Text that a spreadsheet would run, or that our reader would alter or take for a number.
_NEEDS_MARK = re.compile(r"[=+\-@'\s]|\d+([.,]0)?\Z|.*\s\Z|(?i:nan)\Z", re.DOTALL)


def _marked(value: object) -> object:
    if not isinstance(value, str):
        return value
    plain = unicodedata.is_normalized("NFC", value) and not _NEEDS_MARK.match(value)
    return value if plain else f"'{value}"


def csv_text(table: Any) -> str:
    """The DataFrame as CSV. Its index is written only if it has a name."""
    named = any(name is not None for name in table.index.names)
    table = table.reset_index(drop=not named).rename(columns=_marked)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].astype(object).map(_marked)
    text: str = table.to_csv(index=False, lineterminator="\n")
    # Without a byte-order mark, Excel reads other letters in the local code page.
    return text if text.isascii() else "\ufeff" + text


def write_csv(path: PathLike, dataframe: Any) -> None:
    """Write a DataFrame atomically. Text such as =A1 gets a leading apostrophe, to stay text."""
    write_atomic(path, csv_text(dataframe))
