"""The two-terminal and VSC links of a RAW file, as fixed injections."""

from __future__ import annotations

import numpy as np

from ...network import Floats, Ints, Mask
from ..case.elements import Complexes, Converters
from .buses import Buses
from .free_format import number
from .scan import Raw

#: Rounds for a VSC link's current, whose error shrinks each time by the share that is lost.
_ROUNDS = 30


def add_links(
    raw: Raw, buses: Buses, voltage: Floats, base: float, drawn: Complexes, held: Floats
) -> list[Converters]:
    """Add each end's MVA to `drawn`, and a VSC's voltage to `held`. Return the ends."""

    def add(
        record: str, ends: tuple[str, str], power: Complexes, high: Floats, **limits: Floats
    ) -> Converters:
        np.add.at(drawn, at[live], power[live])
        names = np.array(raw[record]["ID"], str)[live]
        return Converters(
            bus=at[live].ravel(),
            power=-power[live].real.ravel() / base,
            ids=[f"dc {name} {end}" for name in names for end in ends],
            high=high[live].ravel() / base,
            **{name: each[live].ravel() / base for name, each in limits.items()},
        )

    at, live = _ends(buses, "TWO-TERMINAL DC")
    power = _line_commutated(raw, voltage[at], live)
    # The record has no rating, and its rectifier can only draw power.
    high = np.tile([0.0, np.inf], (len(at), 1))
    classic = add("TWO-TERMINAL DC", ("rectifier", "inverter"), power, high)
    at, live = _ends(buses, "VSC DC LINE")
    of = {name: np.reshape(values, (-1, 2)) for name, values in raw["VSC"].columns.items()}
    live &= (of["TYPE"] != 0).all(axis=1)
    holding = live[:, None] & (of["MODE"] == 1) & np.isnan(held[at])
    # A set point for another bus says nothing of the converter's own.
    remote = np.reshape([number(cell) for cell in raw["VSC"]["REMOT"]], (-1, 2))
    is_own = (remote == 0) | (remote == of["I"])
    held[at[holding]] = np.where(is_own, of["ACSET"], voltage[at])[holding]
    high = np.where(of["SMAX"] > 0, of["SMAX"], np.inf)
    least, most = (np.where(holding, of[name], np.nan) for name in ("MINQ", "MAXQ"))
    power = _voltage_source(raw, of, live)
    return [
        classic,
        add("VSC DC LINE", ("1", "2"), power, high, reactive_low=least, reactive_high=most),
    ]


def _ends(buses: Buses, record: str) -> tuple[Ints, Mask]:
    at = np.column_stack([buses.at(record, end) for end in "IJ"])
    return at, (at[:, 0] >= 0) & (at[:, 1] >= 0)


def _line_commutated(raw: Raw, voltage: Floats, live: Mask) -> Complexes:
    """What the rectifier and the inverter draw, in MVA.

    The inverter's DC voltage is VSCHD − RCOMP·I. In mode 1, SETVL is the MW at the rectifier, or
    if negative at the inverter. In mode 2 it is the current in A.
    """
    table = raw["TWO-TERMINAL DC"]
    order, scheduled, by_current = table["SETVL"], table["VSCHD"], table["STATUS"] == 2
    slope = np.where(order > 0, table["RDC"], 0.0) - table["RCOMP"]
    square = scheduled**2 + 4 * slope * np.abs(order)
    table.refuse(live & ~by_current & (square < 0), "no DC current gives the power SETVL")
    table.refuse(live & by_current & (scheduled <= 0) & (order != 0), "VSCHD must be above 0")
    known = scheduled > 0
    current = 2 * np.abs(order) / np.where(known, scheduled + np.sqrt(np.abs(square)), np.inf)
    current = np.where(by_current, np.abs(order) / 1e3, current)[:, None]
    direct = scheduled[:, None] + current * (
        np.outer(table["RDC"], [1, 0]) - table["RCOMP"][:, None]
    )
    power = np.where(known[:, None], direct * current, np.abs(order)[:, None])
    return power * [1, -1] + 1j * power * _reactive_ratio(raw, voltage, direct, current)


def _reactive_ratio(raw: Raw, voltage: Floats, direct: Floats, current: Floats) -> Floats:
    """tan φ = (2μ + sin 2α − sin 2(α + μ))/(cos 2α − cos 2(α + μ)), with the overlap μ.

    The firing or extinction angle α is that which gives the DC voltage at the stored AC voltage
    and tap, within its limits.
    """
    of = {name: values.reshape(-1, 2) for name, values in raw["CONVERTER"].columns.items()}
    with np.errstate(all="ignore"):
        valve = voltage * of["EBAS"] * of["TR"] / of["TAP"]
        drop = (3 / np.pi * of["XC"] + 2 * of["RC"] * [1, -1]) * current
        cosine = (direct / of["NB"] + drop) / (3 * np.sqrt(2) / np.pi * valve)
        least, most = np.radians(of["ANMN"]), np.radians(np.maximum(of["ANMX"], of["ANMN"]))
        start = np.arccos(cosine.clip(-1, 1)).clip(least, most)
        end = np.arccos((np.cos(start) - np.sqrt(2) * current * of["XC"] / valve).clip(-1, 1))
        ratio = 2 * (end - start) + np.sin(2 * start) - np.sin(2 * end)
        ratio /= np.cos(2 * start) - np.cos(2 * end)
        return np.nan_to_num(np.where(end - start > 1e-6, ratio, np.tan(start)))


def _voltage_source(raw: Raw, of: dict[str, Floats], live: Mask) -> Complexes:
    """What each end of the VSC links draws, in MVA.

    The end of type 2 feeds DCSET into its bus, and the other holds DCSET kV. Each loses
    max(ALOSS + BLOSS·I, MINLOSS) kW at a DC current of I amperes. In mode 2, ACSET is an end's
    power factor.
    """
    table = raw["VSC DC LINE"]
    ordered = of["TYPE"] == 2
    fault = "one converter of a VSC link must be of TYPE 1 and the other of TYPE 2"
    table.refuse(live & (ordered.sum(axis=1) != 1), fault)
    order, volts = ((of["DCSET"] * side).sum(axis=1) for side in (ordered, ~ordered))
    needs_current = (table["RDC"] != 0) | of["BLOSS"].any(axis=1)
    table.refuse(live & needs_current & (volts <= 0), "the DC voltage DCSET must be above 0")
    current = np.zeros(len(table))
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            lost = of["ALOSS"] / 1e3 + of["BLOSS"] * np.abs(current)[:, None]
            lost = np.maximum(lost, of["MINLOSS"] / 1e3)
            sent = order + (lost * ordered).sum(axis=1) + table["RDC"] * current**2
            current, before = sent / np.where(volts > 0, volts, np.inf), current
        table.refuse(live & ~np.isclose(current, before), "no DC current gives the power DCSET")
    fed = np.where(ordered, order[:, None], -sent[:, None] - lost)
    factor = np.where((of["MODE"] == 2) & (of["ACSET"] != 0), of["ACSET"], 1.0).clip(-1, 1)
    return -fed * (1 + 1j * np.sqrt(1 - factor**2) / factor)
