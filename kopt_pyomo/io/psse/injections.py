"""The loads, shunts and generators of a RAW file."""

from __future__ import annotations

import numpy as np

from ...network import Floats, Ints, Mask
from ..case.elements import Complexes, Generators, Loads
from .buses import LOAD, SWING, Buses
from .free_format import number
from .scan import Raw


def read_loads(raw: Raw, buses: Buses, base: float) -> Loads:
    table, at = raw["LOAD"], buses.at("LOAD")
    on = at >= 0
    # YQ is a susceptance, so it is negative for an inductive load.
    by_current, by_impedance = table.pair("IP", "IQ"), table.pair("YP", "YQ").conj()
    embedded = table.pair("DGENP", "DGENQ") * (table["DGENF"] != 0)
    total = (table.pair("PL", "QL") + by_current + by_impedance - embedded)[on]
    return Loads(
        bus=at[on],
        power=total.real / base,
        reactive=total.imag / base,
        by_current=by_current[on] / base,
        by_impedance=by_impedance[on] / base,
    )


def read_shunts(raw: Raw, buses: Buses, size: int) -> Complexes:
    """In MVA at 1 pu. A switched shunt keeps its stored setting."""
    total, own = np.zeros(size, complex), np.flatnonzero(buses.place >= 0)
    total[buses.place[own]] = raw["BUS"].pair("GL", "BL")[own]
    for record, values in (
        ("FIXED SHUNT", raw["FIXED SHUNT"].pair("GL", "BL")),
        ("SWITCHED SHUNT", 1j * raw["SWITCHED SHUNT"]["BINIT"]),
    ):
        at = buses.at(record)
        np.add.at(total, at[at >= 0], values[at >= 0])
    return total


def read_generators(raw: Raw, buses: Buses, base: float) -> tuple[Generators, Mask]:
    """Also which of them regulate another bus. One is added at a swing bus that has none."""
    table, ends = raw["GENERATOR"], buses.ends["GENERATOR", "I"]
    on, kind = ends.at >= 0, np.abs(raw["BUS"]["IDE"])
    if (odd := on & (kind[ends.row] <= LOAD) & (table["PG"] != 0)).any():
        raw.warn(f"{table.where(odd)}: a generator at a bus of type 1 was taken as running.")
    bare: Ints = np.setdiff1d(np.flatnonzero(kind == SWING), ends.row)
    rows = np.concatenate([ends.row[on], bare])
    if len(bare):
        first = buses.ids[buses.place[bare[0]]]
        raw.notes.append(
            f"Swing bus {first} has no generator record, so it got one without limits."
        )

    def column(values: np.ndarray, implied: object) -> np.ndarray:
        return np.concatenate([values[on], np.full(len(bare), implied)])

    size: Floats = np.where(table["MBASE"] > 0, table["MBASE"] / base, 1.0)
    setpoint = np.concatenate([table["VS"][on], raw["BUS"]["VM"][bare]])
    target = np.abs([number(cell) for cell in table["IREG"]])
    units = Generators(
        bus=np.concatenate([ends.at[on], buses.place[bare]]),
        power=column(table["PG"], 0.0) / base,
        low=column(table["PB"], -np.inf) / base,
        high=column(table["PT"], np.inf) / base,
        slack_angle=np.where(kind == SWING, np.radians(raw["BUS"]["VA"]), np.nan)[rows],
        implied=column(np.zeros(len(table), bool), True),
        reactive=column(table["QG"], 0.0) / base,
        reactive_low=column(table["QB"], -np.inf) / base,
        reactive_high=column(table["QT"], np.inf) / base,
        setpoint=np.where((kind[rows] > LOAD) & (setpoint > 0), setpoint, np.nan),
        ids=column(np.array(table["ID"], str), "1"),
        machine_base=column(size, np.nan),
        impedance=column(table.pair("ZR", "ZX") / size, complex(np.nan, np.nan)),
    )
    remote = column((target != 0) & (target != np.abs(table["I"])), False)
    return units, remote
