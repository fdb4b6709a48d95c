"""Columns of other programs' tables that change a flow, and that we must not pass over.

The headings are those of MATPOWER, PowerModels, pandapower, PyPSA, PSS/E, Egret and RTS-GMLC.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...network import Floats, Mask
from .headings import SHIFT, Column
from .table import Table, is_blank, number

STATUS = Column(
    "status",
    "br status, branch status, line status, gen status, stat, st, in service, active, "
    "is active, enabled, online, closed, connected, in svc, in serv, is in service, in operation",
)
TAP = Column(
    "tap",
    "ratio, tap ratio, tr ratio, turns ratio, transformer ratio, transformer tap ratio, windv1, "
    "off nominal tap, off nominal ratio, off nominal turns ratio, transformer tap, trafo tap, "
    "xfmr tap, xfrmr tap",
    {"pu": 1.0, "per unit": 1.0},
    required=False,
)
_POWERS = dict.fromkeys(("MW", "pu", "per unit"), 1.0)
_GENERATION = Column("generation", "gen, pg, p gen, gen p, mw gen, mw inj, supply", _POWERS)
_DEMAND = Column(
    "load", "demand, consumption, pd, pl, p load, load p, mw load, gs, mw shunt g", _POWERS
)
_ON = {"true", "yes", "y", "on", "in", "in service", "active", "closed", "online", "existing"}
_OFF = {"false", "no", "n", "off", "out", "out of service", "inactive", "open", "offline"}


def _is_on(cell: Any) -> bool:
    return is_blank(cell) or str(cell).lower() in _ON or number(cell) == 1


def _is_off(cell: Any) -> bool:
    return str(cell).lower() in _OFF or is_zero(cell)


def is_zero(cell: Any) -> bool:
    return number(cell) == 0


def _one_of(*values: float) -> Callable[[Any], bool]:
    return lambda cell: number(cell) in values


#: A column, a test of the cells that change nothing, and what to do about any other.
_Rule = tuple[Column, Callable[[Any], bool], str]

_AS_STATUS = "remove that row, or give a column status with 1 for in service and 0 for out"
_NONE_OFF: _Rule = (STATUS, lambda cell: not _is_off(cell), "remove that row, or the column")
_NONE_OUT: _Rule = (
    Column("out of service", "open, is open, disabled, inactive, offline, under construction"),
    _is_off,
    _AS_STATUS,
)
_SINGLE: _Rule = (
    Column(
        "parallel",
        "num parallel, n parallel, parallel circuits, parallel lines, circuits, n circuits, "
        "num circuits, number of circuits, no of circuits, number of units, no of units, "
        "n units, num units, n lines, num lines, number of lines, no of lines",
    ),
    _one_of(1),
    "give each of them on its own, or remove the column if the values are those of all together",
)
NO_TAP: _Rule = (TAP, _one_of(0, 1), "give the coupling 1/(x·tap) alone")
BRANCHES: tuple[_Rule, ...] = (
    _NONE_OUT,
    _SINGLE,
    # These two may also hold a region, or a rate.
    (Column("state"), lambda cell: str(cell).lower() not in _OFF - {"no"}, _AS_STATUS),
    (Column("outage", "on outage, tripped"), lambda cell: not _is_on(cell), _AS_STATUS),
    (Column("series compensation"), is_zero, "give the reactance after it, and remove the column"),
    (Column("tap pos", "tap position, tap step"), is_zero, "give the ratio, under tap"),
    (
        Column("angle", "ang, ang1, phase angle", None),
        is_zero,
        "head it 'shift (deg)' or 'shift (rad)' if it is a phase shift, and else remove it",
    ),
    (Column("phase deg", "phase rad"), is_zero, "head it 'shift (deg)' or 'shift (rad)'"),
    (
        Column("x_pu_eff"),
        is_zero,
        "PyPSA's reactances are in ohms or on 1 MVA, so load the PyPSA network itself",
    ),
)
CANDIDATES: tuple[_Rule, ...] = (
    *BRANCHES,
    _NONE_OFF,
    NO_TAP,
    (SHIFT, is_zero, "a new line has no phase shift"),
    (Column("max_i_ka", "i nom, rating ka, rating pu"), is_zero, "give rating_mw in its place"),
    (Column("s_max_pu", "df"), _one_of(1), "multiply rating_mw by it"),
    (Column("max_loading_percent"), _one_of(100), "multiply rating_mw by it"),
)
NODES: tuple[_Rule, ...] = (
    _NONE_OUT,
    _NONE_OFF,
    (Column("bus type", "ide"), lambda cell: number(cell) != 4, "remove that isolated bus"),
    (Column("scaling", "sign"), _one_of(1), "multiply omega by it"),
)
#: The marks of pandapower's tables of loads and of results, whose p_mw is what a bus draws.
NO_CONSUMPTION: _Rule = (
    Column("va_degree", "const z p percent, const z percent"),
    lambda cell: False,
    "beside it, p_mw is pandapower's consumption, so give 'omega (MW)' with the other sign",
)
MACHINES: tuple[_Rule, ...] = (
    _NONE_OUT,
    _SINGLE,
    (
        Column("xt", "transformer x, x transformer, step up x, x step up", _POWERS),
        is_zero,
        "add it to the reactances unless the case has that transformer, and remove the column",
    ),
)


def check_rules(table: Table, *rules: _Rule) -> None:
    for column, is_harmless, advice in rules:
        table.require(column, is_harmless, f"which we do not read; {advice}")


def in_service(table: Table) -> Mask:
    """Which rows no column of status takes out."""
    table.require(
        STATUS, lambda cell: _is_on(cell) or _is_off(cell), "but 1 is in service and 0 is out"
    )
    on = np.ones(len(table), bool)
    for _, cells in table.matching(STATUS):
        on &= [_is_on(cell) for cell in cells]
    return on


def check_net_injection(table: Table, omega: Floats, base_mva: float, decimal: str) -> None:
    """Refuse generation and load beside `omega`, unless it is plainly their difference."""
    parts = [
        (heading, sign * np.nan_to_num([number(cell, decimal) for cell in cells]))
        for column, sign in ((_GENERATION, 1), (_DEMAND, -1))
        for heading, cells in table.matching(column)
    ]
    if not parts:
        return
    powers = np.array([values for _, values in parts])
    # They may be in MW or per unit, and rounded.
    wrong = min(
        (
            powers.any(axis=0) & ~np.isclose(powers.sum(axis=0) / unit, omega, 0.01, 1e-3)
            for unit in (base_mva, 1.0)
        ),
        key=np.count_nonzero,
    )
    if wrong.any():
        row = int(wrong.argmax())
        raise table.error(
            row,
            f"the power under {' and '.join(repr(heading) for heading, _ in parts)} is not the "
            "node's omega; give omega as the generation less the load, and remove the rest",
        )
