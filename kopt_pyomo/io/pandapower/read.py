"""A pandapower net as a `Grid`, with the physics of its `rundcpp`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError, check_number
from ...network import Floats, Ints, Mask
from ..case.grid import Branches, Generators, Grid, Loads, counted, inverse
from ..case.notices import warn
from .checks import check, column
from .internal import LEGS, Model, convert


def read_net(net: Any, name: str, where: str) -> Grid:
    check(net, where)
    base = check_number(f"{where}: sn_mva", net.sn_mva, above=0)
    model = convert(net)
    buses = np.flatnonzero(column(net.bus, "in_service"))
    stars = np.flatnonzero(column(net.trafo3w, "in_service"))
    labels = net.bus.index[buses]
    ids = [*labels.tolist(), *(f"trafo3w {i} star" for i in net.trafo3w.index[stars])]
    # Fused buses share one bus of the model, which stands for the first of them.
    in_model = np.concatenate([model.bus[buses], model.star[stars]])
    shared, first = np.unique(in_model, return_index=True)
    place = np.full(len(model.demand), -1)
    place[shared] = first
    fixed = np.zeros(len(ids))
    fixed[first] = model.demand[shared]
    if not np.isfinite(fixed).all():
        bus = ids[np.isfinite(fixed).argmin()]
        raise InputError(f"{where}: a shunt, ward, motor or storage at bus {bus} has NaN data")
    notes = _add_dc_lines(net, labels, fixed) + _unbalanced(net)
    branches, idle = _branches(net, model, place, where)
    generators, loads = _generators(net, labels, base), _loads(net, labels, base)
    voltage = [
        column(net.res_bus.reindex(labels), "vm_pu"),
        column(net.res_trafo3w.reindex(net.trafo3w.index[stars]), "vm_internal_pu"),
    ]
    return Grid(
        name=name,
        base_mva=base,
        bus_ids=ids,
        damping=np.repeat([1.0, 0.0], [len(buses), len(stars)]),
        base_kv=np.concatenate([column(net.bus, "vn_kv")[buses], np.full(len(stars), np.nan)]),
        voltage=np.concatenate(voltage),
        fixed_demand=fixed / base,
        branches=branches,
        generators=generators,
        loads=loads,
        balance="slack",
        joined=np.column_stack([np.arange(len(ids)), place[in_model]]),
        out_of_service=(
            ("bus", len(net.bus) - len(buses)),
            ("branch", idle),
            ("generator", len(net.ext_grid) + len(net.gen) + len(net.sgen) - len(generators.bus)),
            ("load", len(net.load) - len(loads.bus)),
        ),
        notes=tuple(notes),
    )


def _live(table: Any, labels: Any, bus: str = "bus") -> tuple[Ints, Ints]:
    """The rows in service at a bus in service, and the positions of those buses."""
    at = labels.get_indexer(table[bus])
    on = (column(table, "in_service") > 0) & (column(table, "scaling", 1.0) != 0)
    rows = np.flatnonzero(on & (at >= 0))
    return rows, at[rows]


def _power(table: Any) -> Floats:
    return column(table, "p_mw", 0.0) * column(table, "scaling", 1.0)


def _loads(net: Any, labels: Any, base: float) -> Loads:
    rows, at = _live(net.load, labels)
    power = _power(net.load)[rows] / base
    return Loads(table=np.full(len(rows), "load"), row=rows, bus=at, power=power)


def _generators(net: Any, labels: Any, base: float) -> Generators:
    parts: list[tuple[np.ndarray, ...]] = []
    for name in ("ext_grid", "gen", "sgen"):
        table = net[name]
        rows, at = _live(table, labels)
        power = np.zeros(len(rows)) if name == "ext_grid" else _power(table)[rows]
        low = column(table, "min_p_mw", -np.inf)[rows]
        high = column(table, "max_p_mw", np.inf)[rows]
        angle = np.where(column(table, "slack", 0.0) > 0, 0.0, np.nan)[rows]
        if name == "ext_grid":
            angle = np.radians(column(table, "va_degree"))[rows]
        if name == "sgen":
            # Otherwise a rooftop panel would lift the limits of the plant at its bus.
            passive = (column(table, "controllable", 0.0)[rows] == 0) & np.isinf(high)
            pinned = passive & np.isin(at, np.concatenate([part[2] for part in parts]))
            low, high = np.where(pinned, power, low), np.where(pinned, power, high)
        tables = np.full(len(rows), name)
        parts.append((tables, rows, at, power / base, low / base, high / base, angle))
    fields = ("table", "row", "bus", "power", "low", "high", "slack_angle")
    return Generators(**{f: np.concatenate([p[i] for p in parts]) for i, f in enumerate(fields)})


def _add_dc_lines(net: Any, labels: Any, demand: Floats) -> list[str]:
    table = net.dcline
    power = column(table, "p_mw")
    sent = np.abs(power)
    received = sent * (1 - column(table, "loss_percent") / 100) - column(table, "loss_mw")
    for end, sends in (("from_bus", power > 0), ("to_bus", power <= 0)):
        rows, at = _live(table, labels, end)
        np.add.at(demand, at, np.where(sends, sent, -received)[rows])
    count = np.count_nonzero(column(table, "in_service"))
    return [f"Took {counted(count, 'HVDC link')} as fixed injections."] if count else []


def _unbalanced(net: Any) -> list[str]:
    tables = (net.asymmetric_load, net.asymmetric_sgen)
    if count := sum(np.count_nonzero(column(table, "in_service")) for table in tables):
        what = counted(count, "asymmetric element")
        return [warn(f"Left out {what} (loads or generators), as pandapower's rundcpp does.")]
    return []


def _branches(net: Any, model: Model, place: Ints, where: str) -> tuple[Branches, int]:
    """Also the number left out. A branch behind an open switch ends at no bus of ours."""
    tail, head = place[model.tail], place[model.head]
    live: Mask = (tail >= 0) & (head >= 0)
    names, rating = np.empty(len(live), object), np.full(len(live), np.inf)
    for kind in np.unique(model.table):
        name, _, leg = str(kind).partition(" ")
        rows = model.row[model.table == kind]
        names[model.table == kind] = [f"{name} {i} {leg}".strip() for i in net[name].index[rows]]
        rating[model.table == kind] = _rating_mva(net, name, leg)[rows] / net.sn_mva
    bad = live & ~np.isfinite(model.reactance + model.tap + model.shift)
    if bad.any():
        raise InputError(f"{where}, {names[bad.argmax()]}: its data give no finite reactance")
    branches = Branches(
        table=model.table[live],
        row=model.row[live],
        tail=tail[live],
        head=head[live],
        susceptance=inverse(model.reactance[live]),
        tap=model.tap[live],
        shift=model.shift[live],
        rating=np.where(rating > 0, rating, np.inf)[live],
        names=names[live].tolist(),
    )
    return branches, model.idle + int(np.count_nonzero(~live & (model.table != "xward")))


def _rating_mva(net: Any, name: str, leg: str) -> Floats:
    table = net[name]
    if name == "line":
        volts = column(net.bus, "vn_kv")[net.bus.index.get_indexer(table.from_bus)]
        full = np.sqrt(3) * volts * column(table, "max_i_ka")
    else:
        # An impedance's sn_mva is only the base of its per-unit values.
        size = f"sn_{leg}_mva" if leg in LEGS else "sn_mva" if name == "trafo" else ""
        full = column(table, size)
    allowed = column(table, "max_loading_percent", 100.0) / 100
    return full * allowed * column(table, "df", 1.0) * column(table, "parallel", 1.0)
