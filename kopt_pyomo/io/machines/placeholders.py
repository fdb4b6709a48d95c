"""Replace the limits that a case gives its generators only for want of real ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...network import Floats, GeneratorTable, Mask

#: From this many MW on, a limit that is far above the machine's rating is no real one.
_HUGE_MW, _FAR = 9000.0, 2.0


def with_real_limits(table: GeneratorTable, base_mva: float) -> GeneratorTable:
    """Replace the placeholders. A maximum becomes the larger of the rating and the output.

    The rating can be a placeholder too, which is why the output counts. A placeholder for a
    minimum becomes 0, or the output if that is lower. An infinite bus keeps its limits.
    """
    rating = np.where(table.is_infinite, np.nan, table.mva / base_mva)
    most = np.maximum(rating, table.power)
    high = _is_placeholder(table.high * base_mva, most * base_mva) & (table.high > most)
    low = _is_placeholder(-table.low * base_mva, most * base_mva) & np.isfinite(table.low + rating)
    nameplate = _is_placeholder(table.capacity * base_mva, most * base_mva) & (
        table.capacity > most
    )
    return replace(
        table,
        high=np.where(high, most, table.high),
        low=np.where(low, np.minimum(table.power, 0.0), table.low),
        capacity=np.where(nameplate, np.inf, table.capacity),
        assumed=high | low,
    )


def _is_placeholder(limit_mw: Floats, rating_mw: Floats) -> Mask:
    """Which limits are 999, 9999.9 and the like, or huge beside the machine's rating."""
    nines = np.isin(np.floor(limit_mw + 1e-6), 10.0 ** np.arange(3, 10) - 1)
    return nines | (limit_mw >= np.maximum(_HUGE_MW, _FAR * rating_mw))
