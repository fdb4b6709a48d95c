"""A MATPOWER case as a `Grid`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError, check_number, counted, some_of
from ...network import Floats, Ints
from ...network.graphs import shown
from ...network.kinds import kinds_of
from ...network.labels import Labels, label_buses, label_circuits
from ...network.size_limit import check_size
from ..case.elements import Branches, Generators, Loads, ids_by_order
from ..case.grid import Grid, inverse
from ..case.regulation import with_held_voltages
from .converters import read_converters
from .costs import read_costs
from .extensions import check_fields
from .fields import COLUMNS, OPTIONAL, Case
from .syntax import strings

REGULATED, REFERENCE, ISOLATED = 2, 3, 4

_FINITE = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "GS"),
    "branch": ("BR_X", "TAP", "SHIFT", "BR_STATUS"),
    "gen": ("PG", "GEN_STATUS"),
    "dcline": ("BR_STATUS", "PF", "PT", "LOSS0", "LOSS1"),
    "storage": ("PS", "STATUS"),
    "switch": ("STATE", "STATUS"),
}
_MAY_BE_INFINITE = ("RATE_A", "PMIN", "PMAX")
#: A DC power flow does without these, so a gap in them is no error.
_AC = ("QD", "BS", "BR_R", "BR_B", "QG", "QF", "QT", "QS")


def read_case(case: Case) -> Grid:
    bus, branch, gen, link, storage, switch = (_columns(case, name) for name in COLUMNS)
    strangers = check_fields(case)
    if not len(bus["BUS_I"]):
        raise InputError(f"{case.path}: the bus table is empty")
    base = check_number(f"{case.path}: baseMVA", _plain(case.fields.get("baseMVA")), above=0)
    gaps = _fill_ac_gaps(bus, branch, gen, link, storage)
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
    loaded = np.flatnonzero(live & ((bus["PD"] != 0) | (bus["QD"] != 0)))
    voltage, angle = bus["VM"][live], np.radians(bus["VA"][live])
    kind, held = bus["BUS_TYPE"][live], np.full(len(voltage), np.nan)
    # As in runpf, the last set point at a bus counts, and DC lines come after the generators.
    regulating = running[np.isin(kind[at[running]], (REGULATED, REFERENCE))]
    _hold(held, at[regulating], gen["VG"][regulating])
    ends = np.array([positions("dcline", link[end]) for end in ("F_BUS", "T_BUS")])
    linked = (link["BR_STATUS"] > 0) & (ends >= 0).all(axis=0)
    ends, fixed = np.where(linked, ends, -1), np.zeros(len(voltage), complex)
    _hold(held, ends.ravel(), np.append(link["VF"], link["VT"]))
    site = np.where(storage["STATUS"] > 0, positions("storage", storage["STORAGE_BUS"]), -1)
    converters = read_converters(link, ends, storage, site, base, fixed)
    pairs = np.column_stack([positions("switch", switch[end]) for end in ("F_BUS", "T_BUS")])
    joining = (switch["STATE"] > 0) & (switch["STATUS"] > 0) & (pairs >= 0).all(axis=1)
    tap = np.where(branch["TAP"] == 0, 1.0, branch["TAP"])
    leak = _by_branch(case, "branch_g") / 2
    uneven = (_by_branch(case, "branch_g_asym") + 1j * _by_branch(case, "branch_b_asym")) / 2
    faults = [f"{case.path} has {gap}" for gap in gaps] + [
        f"{case.path}: we do not model mpc.{name}"
        for name in ("branch_r_asym", "branch_x_asym")
        if _by_branch(case, name)[closed].any()
    ]
    notes = [f"Took {gap} as 0." for gap in gaps]
    if strangers:
        notes.append(f"Fields that were not read: {some_of(strangers, 8)}.")
    if case.conversions:
        notes.append(f"Applied {counted(case.conversions, 'column conversion')} from the file.")
    for on, noun in ((linked, "HVDC link"), (site >= 0, "storage unit")):
        if on.any():
            notes.append(f"Took {counted(on.sum(), noun)} as fixed injections.")
    emergency = np.where(branch["RATE_C"] > 0, branch["RATE_C"], np.fmax(branch["RATE_B"], 0))
    off, kinds = np.flatnonzero((gen["GEN_STATUS"] <= 0) & (at >= 0)), _kinds(case, len(at))
    units, idle = (_generators(gen, r, at[r], kind, angle, held, base) for r in (running, off))
    units = replace(units, cost=read_costs(case, running, notes), kind=kinds[running])
    idle = replace(idle, cost=read_costs(case, off, []), kind=kinds[off])
    grid = Grid(
        name=case.path.stem,
        base_mva=base,
        bus_ids=bus["BUS_I"][live].astype(np.int64).tolist(),
        damping=np.ones(live.sum()),
        base_kv=bus["BASE_KV"][live],
        voltage=voltage,
        angle=angle,
        voltage_low=bus["VMIN"][live],
        voltage_high=bus["VMAX"][live],
        held_voltage=held,
        shunt=(bus["GS"] + 1j * bus["BS"])[live] / base,
        fixed_power=fixed / base,
        ac_faults=tuple(faults),
        branches=Branches(
            row=closed,
            tail=tail[closed],
            head=head[closed],
            susceptance=inverse(branch["BR_X"][closed]),
            tap=tap[closed],
            shift=np.radians(branch["SHIFT"][closed]),
            rating=np.where(branch["RATE_A"] > 0, branch["RATE_A"] / base, np.inf)[closed],
            emergency=emergency[closed] / base,
            names=[f"branch {row + 1}" for row in closed.tolist()],
            resistance=branch["BR_R"][closed],
            charging=branch["BR_B"][closed],
            tail_shunt=(leak / tap**2 + 0j)[closed],
            head_shunt=(leak + uneven)[closed],
        ),
        generators=units,
        idle=idle,
        converters=converters,
        joined=pairs[joining],
        loads=Loads(
            row=loaded,
            bus=place[loaded],
            power=bus["PD"][loaded] / base,
            reactive=bus["QD"][loaded] / base,
        ),
        labels=_labels(case, bus, branch),
        all_generators=list(
            zip(gen["GEN_BUS"].astype(int).tolist(), ids_by_order(gen["GEN_BUS"]), strict=True)
        ),
        balance="generation",
        out_of_service=(
            ("bus", int((~live).sum())),
            ("branch", len(tail) - len(closed)),
            ("generator", len(at) - len(running)),
            ("HVDC link", int((~linked).sum())),
            ("storage unit", int((site < 0).sum())),
        ),
        notes=tuple(notes),
    )
    return with_held_voltages(grid)


def _labels(case: Case, bus: dict[str, Floats], branch: dict[str, Floats]) -> Labels:
    ids, tail, head = (
        each.astype(np.int64).tolist() for each in (bus["BUS_I"], branch["F_BUS"], branch["T_BUS"])
    )

    def names(table: str, size: int) -> list[str] | None:
        """A list of another length than its table cannot be matched with the rows."""
        found = strings(text) if isinstance(text := case.fields.get(f"{table}_name"), str) else []
        return found if len(found) == size else None

    keys = (f"branch {row + 1}" for row in range(len(tail)))
    kv, area = bus["BASE_KV"].tolist(), bus["BUS_AREA"].tolist()
    return Labels(
        label_buses(ids, name=names("bus", len(ids)), kv=kv, area=area),
        label_circuits(keys, tail, head, names=names("branch", len(tail))),
    )


def _generators(
    gen: dict[str, Floats],
    rows: Ints,
    at: Ints,
    kind: Floats,
    angle: Floats,
    held: Floats,
    base: float,
) -> Generators:
    regulating = np.isin(kind[at], (REGULATED, REFERENCE)) & (gen["VG"][rows] > 0)
    low, high = _reactive_limits(gen)
    return Generators(
        row=rows,
        bus=at,
        power=gen["PG"][rows] / base,
        low=gen["PMIN"][rows] / base,
        high=gen["PMAX"][rows] / base,
        slack_angle=np.where(kind == REFERENCE, np.nan_to_num(angle), np.nan)[at],
        reactive=gen["QG"][rows] / base,
        reactive_low=low[rows] / base,
        reactive_high=high[rows] / base,
        setpoint=np.where(regulating, np.where(held[at] > 0, held[at], gen["VG"][rows]), np.nan),
        ids=ids_by_order(gen["GEN_BUS"])[rows],
        machine_base=np.where(gen["MBASE"] > 0, gen["MBASE"] / base, np.nan)[rows],
    )


def _kinds(case: Case, count: int) -> Ints:
    stated = (case.fields.get(name) for name in ("genfuel", "gentype"))
    columns = [strings(each) for each in stated if isinstance(each, str)]
    return kinds_of([""] * count, *(each for each in columns if len(each) == count))


def _reactive_limits(gen: dict[str, Floats]) -> tuple[Floats, Floats]:
    """QMIN and QMAX, narrowed by the capability curve at the stored output."""
    span = gen["PC2"] - gen["PC1"]
    with np.errstate(all="ignore"):
        along = (gen["PG"] - gen["PC1"]) / np.where(span == 0, np.nan, span)
        low, high = (
            gen[f"QC1{side}"] + along * (gen[f"QC2{side}"] - gen[f"QC1{side}"])
            for side in ("MIN", "MAX")
        )
    # Some files fill in PC1 and PC2 alone, which leaves no range.
    low, high = (np.where(low < high, side, np.nan) for side in (low, high))
    least, most = np.fmax(gen["QMIN"], -np.inf), np.fmin(gen["QMAX"], np.inf)
    return np.fmax(least, np.minimum(low, most)), np.fmin(most, np.maximum(high, least))


def _hold(held: Floats, at: Ints, setpoint: Floats) -> None:
    """Give each bus the last of its set points."""
    given = np.flatnonzero((setpoint > 0) & (at >= 0))[::-1]
    buses, last = np.unique(at[given], return_index=True)
    held[buses] = setpoint[given[last]]


def _by_branch(case: Case, name: str) -> Floats:
    """One of the columns that pandapower exports beside the branch table, or zeros."""
    values, count = np.ravel(case.fields.get(name, 0.0)), len(case.table("branch"))
    # It has a value for each branch out of service too, which its table lacks.
    if len(kept := case.table("internal.branch_is").ravel()) == len(values) > 1:
        values = values[kept > 0]
    if len(values) > count > 0 or values.dtype.kind != "f" or not np.isfinite(values).all():
        raise InputError(f"{case.path}: mpc.{name} must hold a number for each branch")
    return np.append(values, np.zeros(count))[:count]


def _fill_ac_gaps(*tables: dict[str, Floats]) -> tuple[str, ...]:
    gaps = []
    for table in tables:
        for label in (label for label in _AC if label in table):
            if (bad := ~np.isfinite(table[label])).any():
                table[label] = np.where(bad, 0.0, table[label])
                gaps.append(f"the non-finite {label} of {counted(bad.sum(), 'row')}")
    return tuple(gaps)


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value


def _columns(case: Case, name: str) -> dict[str, Floats]:
    labels, table = COLUMNS[name], case.fields.get(name)
    is_needed = name in ("bus", "branch", "gen")
    if not is_needed and isinstance(table, str) and (case.table(name).size or table == "{}"):
        table = case.table(name)
    if not isinstance(table, np.ndarray) and (is_needed or table is not None):
        raise InputError(
            f"{case.path} has no {name} table: it is cut short, or not a MATPOWER case"
        )
    if table is None or not table.size:
        table = np.zeros((0, len(labels)))
    check_size(case.path, len(table), "buses" if name == "bus" else f"{name} rows")
    if name == "storage" and table.shape[1] in (14, 16):
        # Early PowerModels had one column of losses, and before that no PS and QS.
        table = np.insert(table, [1, 1, 13] if table.shape[1] == 14 else [15], 0.0, axis=1)
    if table.shape[1] < len(labels):
        raise InputError(f"{case.place(name, 0)}: {table.shape[1]} columns, not {len(labels)}")
    columns = dict(zip(labels, table.T, strict=False))
    for index, label in enumerate(OPTIONAL.get(name, ()), len(labels)):
        columns[label] = table[:, index] if index < table.shape[1] else np.zeros(len(table))
    if name == "dcline" and table.shape[1] < 17:
        columns["LOSS0"] = columns["PF"] - columns["PT"]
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
