"""A MATPOWER case as a `Grid`."""

from __future__ import annotations

import numpy as np

from ...errors import InputError, check_number
from ...network import Floats, Ints
from ...network.graphs import shown
from ..case.grid import Branches, Generators, Grid, Loads, counted, inverse
from ..files import check_size
from .fields import COLUMNS, Case

REFERENCE, ISOLATED = 3, 4

_FINITE = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "GS"),
    "branch": ("BR_X", "TAP", "SHIFT", "BR_STATUS"),
    "gen": ("PG", "GEN_STATUS"),
    "dcline": ("BR_STATUS", "PF", "PT"),
}
_MAY_BE_INFINITE = ("RATE_A", "PMIN", "PMAX")


def read_case(case: Case) -> Grid:
    bus, branch, gen, link = (_columns(case, name) for name in COLUMNS)
    base = check_number(f"{case.path}: baseMVA", _plain(case.fields.get("baseMVA")), above=0)
    _check_bus_numbers(case, bus["BUS_I"])
    live = bus["BUS_TYPE"] != ISOLATED
    place = np.where(live, np.cumsum(live) - 1, -1)
    order = np.argsort(bus["BUS_I"])

    def positions(table: str, numbers: Floats) -> Ints:
        rows = order[np.searchsorted(bus["BUS_I"], numbers, sorter=order).clip(max=len(order) - 1)]
        if (unknown := bus["BUS_I"][rows] != numbers).any():
            row = unknown.argmax()
            raise InputError(f"{case.place(table, row)}: unknown bus {numbers[row]:.15g}")
        return place[rows]

    tail, head = positions("branch", branch["F_BUS"]), positions("branch", branch["T_BUS"])
    closed = np.flatnonzero((branch["BR_STATUS"] > 0) & (tail >= 0) & (head >= 0))
    at = positions("gen", gen["GEN_BUS"])
    running = np.flatnonzero((gen["GEN_STATUS"] > 0) & (at >= 0))
    loaded = np.flatnonzero(live & (bus["PD"] != 0))
    fixed = bus["GS"][live]
    sender, receiver = positions("dcline", link["F_BUS"]), positions("dcline", link["T_BUS"])
    linked = (link["BR_STATUS"] > 0) & (sender >= 0) & (receiver >= 0)
    np.add.at(fixed, sender[linked], link["PF"][linked])
    np.add.at(fixed, receiver[linked], -_received(case, link)[linked])
    notes = []
    if case.conversions:
        notes.append(f"Applied {counted(case.conversions, 'column conversion')} from the file.")
    if linked.any():
        notes.append(f"Took {counted(linked.sum(), 'HVDC link')} as fixed injections.")
    angle = np.where(bus["BUS_TYPE"] == REFERENCE, np.radians(np.nan_to_num(bus["VA"])), np.nan)
    return Grid(
        name=case.path.stem,
        base_mva=base,
        bus_ids=bus["BUS_I"][live].astype(np.int64).tolist(),
        damping=np.ones(live.sum()),
        base_kv=bus["BASE_KV"][live],
        voltage=bus["VM"][live],
        fixed_demand=fixed / base,
        branches=Branches(
            row=closed,
            tail=tail[closed],
            head=head[closed],
            susceptance=inverse(branch["BR_X"][closed]),
            tap=np.where(branch["TAP"] == 0, 1.0, branch["TAP"])[closed],
            shift=np.radians(branch["SHIFT"][closed]),
            rating=np.where(branch["RATE_A"] > 0, branch["RATE_A"] / base, np.inf)[closed],
            names=[f"branch {row + 1}" for row in closed.tolist()],
        ),
        generators=Generators(
            row=running,
            bus=at[running],
            power=gen["PG"][running] / base,
            low=gen["PMIN"][running] / base,
            high=gen["PMAX"][running] / base,
            slack_angle=angle[live][at[running]],
        ),
        loads=Loads(row=loaded, bus=place[loaded], power=bus["PD"][loaded] / base),
        balance="generation",
        out_of_service=(
            ("bus", int((~live).sum())),
            ("branch", len(tail) - len(closed)),
            ("generator", len(at) - len(running)),
            ("HVDC link", int((~linked).sum())),
        ),
        notes=tuple(notes),
    )


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value


def _received(case: Case, link: dict[str, Floats]) -> Floats:
    """MATPOWER ignores the stored PT, and takes PF less the losses LOSS0 + LOSS1·PF."""
    if not len(link["PF"]) or case.fields["dcline"].shape[1] < 17:
        return link["PT"]
    constant, share = case.fields["dcline"][:, 15:17].T
    return link["PF"] - constant - share * link["PF"]


def _columns(case: Case, name: str) -> dict[str, Floats]:
    labels, table = COLUMNS[name], case.fields.get(name)
    if not isinstance(table, np.ndarray) and (name != "dcline" or table is not None):
        raise InputError(
            f"{case.path} has no {name} table: it is cut short, or not a MATPOWER case"
        )
    if table is None or not table.size:
        if name == "bus":
            raise InputError(f"{case.path}: the bus table is empty")
        table = np.zeros((0, len(labels)))
    check_size(case.path, len(table), "buses" if name == "bus" else f"{name} rows")
    if table.shape[1] < len(labels):
        raise InputError(f"{case.place(name, 0)}: {table.shape[1]} columns, not {len(labels)}")
    columns = dict(zip(labels, table.T, strict=False))
    for label in (*_FINITE[name], *(c for c in _MAY_BE_INFINITE if c in columns)):
        values = columns[label]
        if (bad := np.isnan(values) if label in _MAY_BE_INFINITE else ~np.isfinite(values)).any():
            row = bad.argmax()
            raise InputError(f"{case.place(name, row)}: {label} is {shown(values[row])}")
    return columns


def _check_bus_numbers(case: Case, numbers: Floats) -> None:
    repeated = np.ones(len(numbers), bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    for bad, fault in (
        ((numbers % 1 != 0) | (np.abs(numbers) > 2**53), "is not a whole number below 2^53"),
        (repeated, "appears twice"),
    ):
        if bad.any():
            row = bad.argmax()
            raise InputError(f"{case.place('bus', row)}: bus {numbers[row]:.15g} {fault}")
