"""The tables of studies, as JSON and as text."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd
from tabulate import tabulate

from ..errors import KoptWarning
from ..io.json.write import FORMAT_VERSION
from ..network import Network


@contextmanager
def warnings_held() -> Iterator[None]:
    """Mute our warnings. Studies put them into a row, since those of a worker would be lost."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KoptWarning)
        yield


def heading(network: Network) -> dict[str, Any]:
    """The keys that every study's JSON starts with."""
    about = {"name": network.name, "base_mva": network.base_mva, "notes": list(network.notes)}
    return {"format_version": FORMAT_VERSION, **about}


def describe(network: Network, subject: str, *parts: str) -> str:
    """A printed report: the grid and how it was read, the subject, then each part that exists."""
    size = f"{network.name}: {network.extent}"
    top = "\n".join([size, *(f"  {note}" for note in network.notes), subject])
    return "\n\n".join([top, *filter(None, parts)])


def layout(table: pd.DataFrame, columns: Mapping[str, tuple[str, str]]) -> str:
    """Lay the table out as aligned text.

    `columns` gives each column's title and format. The format "" is text, which is set to the left.
    """
    cells = {
        name: [title, *("-" if pd.isna(value) else format(value, spec) for value in table[name])]
        for name, (title, spec) in columns.items()
    }
    sides = ["right" if spec else "left" for _, spec in columns.values()]
    return tabulate(cells, tablefmt="plain", colalign=sides, disable_numparse=True)
