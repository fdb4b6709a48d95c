"""What a reader hands over: a case element by element, before any adjustment."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, check_choice
from ...network import Floats, Ints


@dataclass(frozen=True)
class Options:
    """The options of `load`. None stands for the format's default."""

    nodes: Any = None
    balance: str | None = None
    island: Hashable | None = None
    negative: str = "signed"
    taps: bool | None = None
    voltages: bool = False
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        check_choice("rule for negative reactances", self.negative, ("signed", "abs"))
        if self.balance is not None:
            check_choice("balance", self.balance, ("generation", "slack", "mean"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if not isinstance(self.encoding, str | None):
            raise InputError(f"encoding must be a name such as 'cp1252', got {self.encoding!r}")
        for name, value in (("taps", self.taps), ("voltages", self.voltages)):
            if value is not None and not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be True or False, got {value!r}")

    def allow(self, source: str, *names: str) -> None:
        """Refuse every option that is set, other than the named ones."""
        for name, default in vars(Options()).items():
            value = getattr(self, name)
            is_set = value is not None if default is None else value not in (None, default)
            if is_set and name not in names:
                raise InputError(f"the {name} option does not apply to {source}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Elements:
    """Rows in service. For write-back, `table` and `row` give each one's place in the source."""

    table: NDArray[np.str_] = field(default_factory=lambda: np.array([], str))
    row: Ints = field(default_factory=lambda: np.array([], np.intp))


@dataclass(frozen=True, eq=False, kw_only=True)
class Branches(Elements):
    tail: Ints
    head: Ints
    #: 1/x. It is infinite where x = 0.
    susceptance: Floats
    tap: Floats
    shift: Floats
    rating: Floats
    names: Sequence[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Loads(Elements):
    bus: Ints
    power: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Generators(Elements):
    bus: Ints
    power: Floats
    low: Floats
    high: Floats
    #: The angle that a slack generator holds; NaN for the others.
    slack_angle: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """Per unit and radians throughout. Elements refer to buses by position in `bus_ids`."""

    name: str
    base_mva: float
    bus_ids: Sequence[Hashable]
    #: Star points are the only buses of a grid format with damping 0.
    damping: Floats
    base_kv: Floats
    #: |V| of a solved case; NaN where it is not known.
    voltage: Floats
    #: Consumption that write-back leaves alone: shunts, HVDC ends, storage.
    fixed_demand: Floats
    branches: Branches
    generators: Generators
    loads: Loads
    #: The default balancing rule.
    balance: str
    #: Pairs of buses that closed switches join, one pair a row.
    joined: Ints | None = None
    #: Counts of what the reader left out, by a phrase such as "loads".
    out_of_service: tuple[tuple[str, int], ...] = ()
    notes: tuple[str, ...] = ()
    #: A graph or CSV: it has no limits, and is not repaired.
    plain: bool = False
    #: Whether the ends of negative branches may be made algebraic.
    choose_damping: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """How a network's nodes and branches came from a `Grid`."""

    grid: Grid
    #: The node of each bus; −1 outside the chosen island.
    node: Ints
    #: The position in `grid.branches` of each branch, and its coupling as loaded.
    branch: Ints
    coupling: Floats
    #: Each generator's output after balancing.
    output: Floats
    #: The options that made the couplings differ from the case's own 1/(x·tap).
    departures: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """The value of `Network.source`."""

    origin: Origin | None = None
    #: The files that were read, which must not be overwritten.
    paths: tuple[Path, ...] = ()
    #: Our own copy of the pandapower net or of the MATPOWER case, if it was one.
    pandapower: Any = None
    matpower: Any = None


def inverse(reactance: Floats) -> Floats:
    """1/x, with +∞ at zero."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(reactance == 0, np.inf, 1 / reactance)


def counted(count: int | np.integer, noun: str) -> str:
    plural = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{'' if count == 1 else plural}"
