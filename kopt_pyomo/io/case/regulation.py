"""The voltage at which generators hold each bus."""

from __future__ import annotations

import numpy as np

from ...network import Floats, Mask
from .elements import Generators


def held_voltages(
    units: Generators, voltage: Floats, angle: Floats, remote: Mask | None = None
) -> Floats:
    """NaN at a bus without a regulating generator.

    A solved case, which stores angles and reactive outputs, keeps its voltages: they allow for
    reactive limits, and its set points are often stale. Any other takes the set point of each
    bus's first generator, unless that is for a `remote` bus.
    """
    regulating, held = ~np.isnan(units.setpoint), np.full(len(voltage), np.nan)
    held[units.bus[regulating]] = np.where(voltage > 0, voltage, 1.0)[units.bus[regulating]]
    solved = len(np.unique(angle[np.isfinite(angle)])) > 1 and bool(units.reactive.any())
    obeyed = regulating & ~(solved & (voltage[units.bus] > 0))
    rows = np.flatnonzero(obeyed if remote is None else obeyed & ~remote)
    buses, first = np.unique(units.bus[rows], return_index=True)
    held[buses] = units.setpoint[rows[first]]
    return held
