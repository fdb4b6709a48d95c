"""A PSS/E RAW file as a `Grid`."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError, counted
from ...network import Floats, Ints
from ..case.grid import Grid
from ..case.regulation import with_held_voltages
from ..files import read_text
from .branches import read_branches
from .buses import Buses
from .hvdc import add_links
from .injections import read_generators, read_loads, read_shunts
from .scan import Raw, scan
from .substations import apply_switches

# Sections that move power, and that we leave out.
_UNMODELLED = ("MULTI-TERMINAL DC", "FACTS DEVICE", "GNE", "INDUCTION MACHINE")


def read_raw(path: Path, encoding: str | None) -> Grid:
    raw = scan(read_text(path, encoding), path)
    header = raw["HEADER"]
    header.refuse(header["SBASE"] <= 0, "the system base SBASE is {}, not above 0", header["SBASE"])
    base, frequency = float(header["SBASE"][0]), float(header["BASFRQ"][0])
    buses = Buses(raw)
    if not buses.ids:
        raise InputError(f"{path} has no bus in service: all are of type 4")
    buses.attach()
    joined = np.vstack([apply_switches(raw, buses), _closed_switches(buses)])
    three = raw["TRANSFORMER"]["K"] != 0
    starred = three & (raw["TRANSFORMER"]["STATUS"] != 0)
    stars = [f"trafo3w {n} star" for n in np.cumsum(three)[starred].tolist()]
    star = np.where(starred, len(buses.ids) + np.cumsum(starred) - 1, -1)
    size = len(buses.ids) + len(stars)

    def per_bus(name: str, at_stars: str | None = None) -> Floats:
        inner = raw["IMPEDANCE"][at_stars][starred] if at_stars else np.full(len(stars), np.nan)
        return np.concatenate([buses.column(name), inner])

    voltage, angle = per_bus("VM", "VMSTAR"), np.radians(per_bus("VA", "ANSTAR"))
    branches, idle = read_branches(raw, buses, base, star)
    units, loads = read_generators(raw, buses, base), read_loads(raw, buses, base)
    held, fixed = np.full(size, np.nan), np.zeros(size, complex)
    if links := add_links(raw, buses, voltage, fixed, held):
        raw.notes.append(f"Took {counted(links, 'HVDC link')} as fixed injections.")
    omissions = _warn_of_the_unapplied(raw, buses)
    grid = Grid(
        name=path.stem,
        base_mva=base,
        bus_ids=[*buses.ids, *stars],
        damping=np.repeat([1.0, 0.0], [len(buses.ids), len(stars)]),
        base_kv=per_bus("BASKV"),
        voltage=voltage,
        angle=angle,
        voltage_low=per_bus("NVLO"),
        voltage_high=per_bus("NVHI"),
        held_voltage=held,
        shunt=read_shunts(raw, buses, size) / base,
        fixed_power=fixed / base,
        frequency=frequency if frequency > 0 else None,
        ac_omissions=omissions,
        branches=branches,
        generators=units,
        loads=loads,
        all_generators=[
            (int(abs(bus)), name)
            for bus, name in zip(raw["GENERATOR"]["I"], raw["GENERATOR"]["ID"], strict=True)
        ],
        balance="generation",
        joined=joined,
        out_of_service=(
            ("bus", int(np.count_nonzero(buses.place < 0))),
            ("branch", idle),
            ("generator", int(np.count_nonzero(buses.at("GENERATOR") < 0))),
            ("load", len(raw["LOAD"]) - len(loads.bus)),
            ("HVDC link", len(raw["TWO-TERMINAL DC"]) + len(raw["VSC DC LINE"]) - links),
        ),
        notes=tuple(raw.notes),
    )
    return with_held_voltages(grid)


def _closed_switches(buses: Buses) -> Ints:
    pairs = np.column_stack([buses.at("SYSTEM SWITCHING DEVICE", end) for end in "IJ"])
    return pairs[(pairs >= 0).all(axis=1)]


def _warn_of_the_unapplied(raw: Raw, buses: Buses) -> tuple[str, ...]:
    """Warn of the records that we do not apply. Return those that an AC power flow lacks too."""
    omissions, header, line = [], raw["HEADER"], raw["BRANCH"]
    if (changes := header["IC"] != 0).any():
        raw.warn(
            f"{header.where(changes)}: IC marks changes to another case; they were read alone."
        )
    for section in _UNMODELLED:
        if (live := raw[section]["STATUS"] != 0).any():
            omissions.append(counted(live.sum(), f"{section} record"))
            raw.warn(f"{raw[section].where(live)}: left out {omissions[-1]} in service.")
    closed = (buses.at("BRANCH", "I") >= 0) & (buses.at("BRANCH", "J") >= 0)
    if (leaking := closed & ((line["GI"] != 0) | (line["GJ"] != 0))).any():
        raw.warn(
            f"{line.where(leaking)}: the conductances GI and GJ count as the branch's losses, "
            "which our flows leave out."
        )
    if (bypassed := closed & (line["BP"] != 0)).any():
        raw.warn(f"{line.where(bypassed)}: the bypass BP was not applied; set X to 0 to apply it.")
    return tuple(omissions)
