"""The records of a DYR file, from which the detailed model is built."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

#: A generator as a DYR file names it: by its bus and its id.
Key = tuple[str, str]


def key(bus: object, name: str = "") -> Key:
    """The key by which a record finds its generator: the bus and the id, both as text.

    A DYR file names a bus by its number, even if an open switch has split the bus.
    """
    return re.sub(r"^0*(\d+)(\.0*| node \d+)?$", r"\1", str(bus)), name.strip().upper()


def number(text: str) -> float:
    """A finite number, or else NaN. Fortran may write the exponent with a D."""
    try:
        value = float(text.upper().replace("D", "E"))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


class DynamicModel(NamedTuple):
    """One record of a machine, an exciter, a governor or another device. Its fields are text."""

    #: The model's name in capitals, such as "EXDC2".
    name: str
    bus: str
    id: str
    constants: tuple[str, ...]
    #: The file and the line, for messages.
    place: str

    @property
    def generator(self) -> Key:
        return key(self.bus, self.id)

    @property
    def is_machine(self) -> bool:
        return self.name.startswith("GEN")

    @property
    def is_event(self) -> bool:
        """ANDES lets a DYR file hold switchings and faults, which are no part of the grid."""
        return self.name in ("TOGGLE", "FAULT")
