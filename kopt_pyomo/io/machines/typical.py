"""Typical machines, for a case that has no dynamic data.

The kind of plant comes from MATPOWER's `genfuel` and `gentype`, pandapower's `type`, PyPSA's
`carrier`, or Egret's `fuel` and `unit_type`. An `sgen` of no known kind and a RAW generator whose
WMOD is not 0 count as inverters. A study's table has `attrs["typical_machines"]`.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from ...errors import counted, some_of
from ...network import Floats, GeneratorTable, Mask
from ...network.kinds import POWER_FACTOR, Kind
from ...network.output_limits import HUGE_MW, has_default_rating
from ..case import balancing
from ..case.generators import case_table
from ..case.grid import Origin
from ..case.placeholders import with_real_limits
from .record import TYPICAL_NOTE, MachineData, Record

#: H, x′d and x″d of the units F11, N4, H10 and SC3 in Anderson and Fouad, "Power System Control and
#: Stability", appendix D, as the library OpenIPSL lists them. Round figures serve an unknown kind.
_VALUES = {
    Kind.UNKNOWN: (4.0, 0.3, 0.2),
    Kind.THERMAL: (4.13, 0.256, 0.185),
    Kind.NUCLEAR: (3.76, 0.355, 0.275),
    Kind.HYDRO: (3.12, 0.314, 0.28),
    Kind.CONDENSER: (2.1, 0.244, 0.141),
}
#: A stated rating is believed from this share of what the limits ask for, up to this multiple.
_LEAST_RATING, _MOST_RATING = 0.7, 5.0
#: Reactive limits from this many Mvar are placeholders.
_HUGE_MVAR = 990.0


def asks_typical(machines: object) -> bool:
    return isinstance(machines, str) and machines.lower() == "typical"


def typical_machines(origin: Origin) -> MachineData:
    """A machine for each generator that is no inverter, also for those that are off."""
    grid, table = origin.grid, case_table(origin)
    missing = max(balancing.shortfall(grid, origin.node), 0.0)
    # A case that is not solved may store no output for its slack.
    records, is_inverter = _records(origin, table.power + table.slack_share * missing)
    notes = [_note(table, records, is_inverter)]
    if outside := [record.bus for record in records if record.h == np.inf]:
        notes.append(
            f"The outside grid at bus {some_of(outside, 3)} is an infinite bus, behind its "
            "short-circuit reactance if the case gives one, and else behind none."
        )
    idle = origin.of_idle()
    records += _records(idle, idle.output[idle.generator_rows])[0]
    return MachineData('machines="typical"', tuple(records), tuple(notes), is_typical=True)


def _records(origin: Origin, output: Floats) -> tuple[list[Record], Mask]:
    table, rows, base = case_table(origin), origin.generator_rows, origin.grid.base_mva
    # As a machine, an outside grid has its placeholders found too.
    as_machines = replace(table, link=np.zeros(len(table), np.intp))
    units = with_real_limits(origin, as_machines, balanced=True).grid.generators[rows]
    is_infinite = units.is_outside & (units.assumed | (units.short_circuit > 0))
    is_load = units.consumes & (units.high <= 0) & (units.kind != Kind.HYDRO)
    has_none = is_load | (units.kind == Kind.INVERTER)
    limits = np.abs([output, units.low, np.where(units.assumed, 0, units.high), units.capacity])
    real = np.nan_to_num(limits, posinf=0).max(axis=0) * base
    is_condenser = (real == 0) & ~units.assumed
    sizes, records = _ratings(table, real, base), []
    for row in np.flatnonzero(~has_none).tolist():
        h, transient, subtransient = _VALUES[
            Kind.CONDENSER if is_condenser[row] else units.kind[row]
        ]
        if is_infinite[row]:
            h, transient = np.inf, np.nan_to_num(sizes[row] / base / units.short_circuit[row])
            subtransient = transient
        records.append(
            Record(
                bus=table.bus[row],
                id=table.ids[row],
                h=h,
                d=0.0,
                xd_prime=transient,
                xd_subtransient=subtransient,
                mva=float(sizes[row]),
                typical=True,
                place='machines="typical"',
            )
        )
    return records, has_none


def _ratings(table: GeneratorTable, real: Floats, base: float) -> Floats:
    """The MVA rating that the case states, where it is believable, and else what the limits need.

    `real` is the most real power, in MW, that each is known to give or take.
    """
    reactive = np.abs([table.reactive, table.reactive_low, table.reactive_high]) * base
    reactive = np.where(reactive < _HUGE_MVAR, reactive, 0.0).max(axis=0)
    # A plant of a few megawatts with a wide reactive range is mostly a condenser.
    needed = np.maximum(real / POWER_FACTOR, reactive * (real < reactive / _MOST_RATING))
    fits = (table.mva >= _LEAST_RATING * needed) & (table.mva <= _MOST_RATING * needed)
    is_stated = ~has_default_rating(table, base) & (fits | ((needed == 0) & (table.mva < HUGE_MW)))
    sizes = np.where(is_stated, table.mva, needed)
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else base)


def _note(table: GeneratorTable, records: list[Record], has_none: Mask) -> str:
    names = {values[0]: kind.name.lower() for kind, values in _VALUES.items()}
    counts = Counter(names.get(record.h, "outside grid") for record in records)
    kinds = ", ".join(f"{count:,} {name}" for name, count in counts.most_common())
    note = f"{TYPICAL_NOTE} Their kinds: {kinds}."
    if has_none.any():
        buses = some_of(dict.fromkeys(table[has_none].bus), 3)
        note += (
            f" Inverters and loads got none: {counted(has_none.sum(), 'generator')} at bus {buses}."
        )
    return note
