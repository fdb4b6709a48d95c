"""A pandapower net as a `Grid`, with the physics of its `rundcpp`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, check_number, counted
from ...network import Floats, Ints, Mask
from ..case.elements import Branches, Complexes, ids_by_order
from ..case.grid import Grid, Options, inverse
from ..case.stored import is_solved
from . import injections
from .checks import check, column
from .columns import MADE_UP_HZ, STAR_POINT, STORED_ANGLE, STORED_VOLTAGE
from .costs import read_costs
from .internal import LEGS, Model, convert
from .labels import read_labels
from .settle import settle

#: The sn_mva that pandapower gave a converted transformer without a rating, in kVA at that time.
_UNRATED_MVA = 99.999
#: The tables whose elements have a bus inside, and the end of that bus's name.
_INNER = {"trafo3w": "star", "xward": "source"}


def read_net(net: Any, name: str, where: str, options: Options) -> Grid:
    """Read our own copy of a net, which `settle` may change."""
    ac = options.machines is not None
    check(net, where, ac=ac)
    base = check_number(f"{where}: sn_mva", net.sn_mva, above=0)
    notes = settle(net, limit_reactive=ac and options.reactive_limits)
    model = convert(net)
    buses = np.flatnonzero(column(net.bus, "in_service"))
    inner = {kind: np.flatnonzero(column(net[kind], "in_service")) for kind in _INNER}
    if not ac:
        # An xward's source makes only reactive power.
        inner["xward"] = inner["xward"][:0]
    stars = [
        f"{kind} {i} {end}" for kind, end in _INNER.items() for i in net[kind].index[inner[kind]]
    ]
    labels, bus = net.bus.index[buses], net.bus.iloc[buses]
    ids = _ids(bus, stars)
    # Fused buses share one bus of the model, which stands for the first of them.
    in_model = np.concatenate([model.bus[buses], *(model.inner[k][inner[k]] for k in _INNER)])
    shared, first = np.unique(in_model, return_index=True)
    place = np.full(len(model.demand), -1)
    place[shared] = first
    fixed, shunt = np.zeros((2, len(ids)), complex)
    fixed[first], shunt[first] = model.demand[shared], model.shunt[shared]
    held = np.full(len(ids), np.nan)
    if ac:
        held[len(ids) - len(inner["xward"]) :] = column(net.xward, "vm_pu")[inner["xward"]]
        injections.add_compensators(net, labels, fixed, shunt, held)
    if not (finite := np.isfinite(fixed + shunt)).all():
        raise InputError(
            f"{where}: a shunt, ward, motor or storage at bus {ids[finite.argmin()]} has NaN data"
        )
    branches, idle = _branches(net, model, place, where)
    generators = injections.generators(net, labels, base)
    generators = replace(generators, cost=read_costs(net, generators, where, notes))
    off = injections.generators(net, labels, base, on=False)
    loads = injections.loads(net, model, labels, base)
    converters = injections.local_converters(net, labels, base)
    converters += injections.add_dc_lines(net, labels, fixed, held, base)
    low, high = (
        np.append(v, np.full(len(stars), np.nan)) for v in injections.voltage_limits(net, labels)
    )
    # The DC power flow has no losses in branches.
    open_ended = _open_ended(model, place, len(ids))
    open_ended.real *= ac
    regulating = ~np.isnan(generators.setpoint)
    held[generators.bus[regulating][::-1]] = generators.setpoint[regulating][::-1]

    def per_bus(label: str, at_stars: float = np.nan, default: float = np.nan) -> Floats:
        return np.concatenate([column(bus, label, default), np.full(len(stars), at_stars)])

    def solved(label: str, inside: str, stored: str) -> Floats:
        found = [column(net.res_bus.reindex(labels), label)]
        found += [injections.solved(net, kind, inside, np.nan)[inner[kind]] for kind in _INNER]
        return np.concatenate(found) if len(net.res_bus) else per_bus(stored)

    grid = Grid(
        name=name,
        base_mva=base,
        bus_ids=ids,
        damping=(per_bus(STAR_POINT, 1.0, 0.0) == 0).astype(float),
        base_kv=per_bus("vn_kv"),
        voltage=solved("vm_pu", "vm_internal_pu", STORED_VOLTAGE),
        angle=np.radians(solved("va_degree", "va_internal_degree", STORED_ANGLE)),
        voltage_low=low,
        voltage_high=high,
        held_voltage=held,
        shunt=shunt / base + open_ended,
        fixed_power=fixed / base,
        frequency=float(net.f_hz) if 0 < net.f_hz != net.get(MADE_UP_HZ) else None,
        branches=branches,
        generators=generators,
        idle=replace(off, cost=read_costs(net, off, where, [])) if len(off.bus) else None,
        loads=loads,
        converters=converters,
        labels=read_labels(net, dict(zip(labels.tolist(), ids, strict=False)), branches),
        all_generators=injections.generator_names(net),
        balance="slack",
        joined=np.column_stack([np.arange(len(ids)), place[in_model]]),
        out_of_service=(
            ("bus", len(net.bus) - len(buses)),
            ("branch", idle),
            ("generator", len(net.ext_grid) + len(net.gen) + len(net.sgen) - len(generators.bus)),
            ("load", len(net.load) - len(loads.bus)),
        ),
        notes=(*notes, *_notes(net)),
    )
    # Results that were found for other set points are stale.
    at_set_points = np.allclose(grid.voltage[held > 0], held[held > 0], rtol=0, atol=1e-9)
    return replace(grid, keeps_voltages=ac and at_set_points and is_solved(grid))


def _notes(net: Any) -> Iterator[str]:
    if unrated := int(np.sum(column(net.trafo, "sn_mva") == _UNRATED_MVA)):
        yield f"A transformer with the placeholder sn_mva = 99.999 is unrated ({unrated} in all)."
    if count := np.count_nonzero(column(net.dcline, "in_service")):
        yield f"Took {counted(count, 'HVDC link')} as fixed injections."
    if count := np.count_nonzero(column(net.get("controller", {}), "in_service") > 0):
        yield f"Like runpp, did not run {counted(count, 'controller')}."


def _ids(bus: Any, stars: list[str]) -> list[Hashable]:
    """The bus index. A star point that we wrote as a bus gets its name back."""
    ids, taken = bus.index.tolist(), set(stars)
    for row in np.flatnonzero(column(bus, STAR_POINT, 0.0)):
        if isinstance(name := bus["name"].iloc[row], str) and name not in taken:
            ids[row] = name
            taken.add(name)
    return [*ids, *stars]


def _open_ended(model: Model, place: Ints, size: int) -> Complexes:
    """The admittance at each bus of the branches that are open at their other end."""
    tail, head = place[model.tail], place[model.head]
    impedance, total = model.resistance + 1j * model.reactance, np.zeros(size, complex)
    for near, far, own, other, ratio in (
        (tail, head, model.tail_leak, model.head_leak, model.tap),
        (head, tail, model.head_leak, model.tail_leak, 1.0),
    ):
        hanging = (near >= 0) & (far < 0)
        with np.errstate(all="ignore"):
            seen: Complexes = (own + other / (1 + impedance * other)) / ratio**2
        np.add.at(total, near[hanging], np.nan_to_num(seen[hanging]))
    return total


def _branches(net: Any, model: Model, place: Ints, where: str) -> tuple[Branches, int]:
    """Read the branches, and count those that are left out.

    A branch behind an open switch ends at no bus of ours, and is one of those. Each parallel
    circuit is a branch of its own, and those after the first come last.
    """
    tail, head = place[model.tail], place[model.head]
    live: Mask = (tail >= 0) & (head >= 0)
    names, rating = np.empty(len(live), object), np.full(len(live), np.inf)
    parallel = np.ones(len(live))
    for kind in np.unique(model.table):
        name, _, leg = str(kind).partition(" ")
        own, rows = model.table == kind, model.row[model.table == kind]
        names[own] = [f"{name} {i} {leg}".strip() for i in net[name].index[rows]]
        rating[own] = _rating_mva(net, name, leg)[rows] / net.sn_mva
        if name in ("line", "trafo"):
            parallel[own] = column(net[name], "parallel")[rows]
    bad = live & ~np.isfinite(model.reactance + model.tap + model.shift)
    if bad.any():
        raise InputError(f"{where}, {names[bad.argmax()]}: its data give no finite reactance")
    first = np.flatnonzero(live)
    circuits = np.where((parallel > 1) & (parallel % 1 == 0), parallel, 1).astype(np.intp)
    more = np.repeat(first, circuits[first] - 1)
    later = [
        f"{names[e]} circuit {int(k) + 1}" for e, k in zip(more, ids_by_order(more), strict=True)
    ]
    at = np.append(first, more)
    count, charging = circuits[at], np.where(model.table == "line", 2 * model.tail_leak.imag, 0.0)
    branches = Branches(
        table=model.table[at],
        row=model.row[at],
        tail=tail[at],
        head=head[at],
        susceptance=inverse(model.reactance[at] * count),
        tap=model.tap[at],
        shift=model.shift[at],
        rating=np.where(rating > 0, rating * parallel, np.inf)[at] / count,
        names=names[first].tolist() + later,
        resistance=model.resistance[at] * count,
        charging=charging[at] / count,
        tail_shunt=((model.tail_leak - 0.5j * charging) / model.tap**2)[at] / count,
        head_shunt=(model.head_leak - 0.5j * charging)[at] / count,
    )
    return branches, model.idle + int(np.count_nonzero(~live & (model.table != "xward")))


def _rating_mva(net: Any, name: str, leg: str) -> Floats:
    """The rating of one circuit."""
    table = net[name]
    if name in ("line", "switch"):
        end, current = ("from_bus", "max_i_ka") if name == "line" else ("bus", "in_ka")
        volts = column(net.bus, "vn_kv")[net.bus.index.get_indexer(table[end])]
        full = np.sqrt(3) * volts * column(table, current)
    else:
        # An impedance's sn_mva is only the base of its per-unit values.
        size = f"sn_{leg}_mva" if leg in LEGS else "sn_mva" if name == "trafo" else ""
        full = np.where(column(table, size) == _UNRATED_MVA, np.inf, column(table, size))
    allowed = column(table, "max_loading_percent", 100.0) / 100
    return full * allowed * column(table, "df", 1.0)
