"""Replace the limits that a case gives its generators only for want of real ones.

A limit of 9999 MW or the like is never believed, and one of 999 MW only if the plant may be that
large. Any other huge limit is a placeholder if it is far above the plant's rating and output, and
also above the demand, shared by most generators, or a round figure.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import counted
from ...network import Floats, GeneratorTable, Mask
from ...network.output_limits import FAR, HUGE_MW, believable_rating, is_nines
from .grid import Grid, Origin

#: The columns that `with_real_limits` sets.
LIMITS = ("low", "high", "capacity", "assumed")


def without_made_up_outputs(grid: Grid) -> Grid:
    """A case without a dispatch has the middle of each range, which is absurd up to 9999 MW."""
    units, base = grid.generators, grid.base_mva
    made_up = is_nines(units.high * base, 4) != is_nines(-units.low * base, 4)
    made_up &= np.isclose(units.high - units.power, units.power - units.low)
    if not made_up.any():
        return grid
    power = np.where(made_up, np.clip(0.0, units.low, units.high), units.power)
    words = f"Took {counted(made_up.sum(), 'generator')} as idle"
    note = f"{words}, whose output was only halfway to a placeholder for a limit."
    return replace(grid, generators=replace(units, power=power), notes=(*grid.notes, note))


def with_real_limits(origin: Origin, stated: GeneratorTable, *, balanced: bool) -> Origin:
    """The origin with the `stated` limits, in which the rating and 0 replace the placeholders.

    They are widened to the output. Without a rating, the output is all that a plant is known to
    give, so its maximum stays open until the case is `balanced`.
    """
    units, rows, base = origin.grid.generators, origin.generator_rows, origin.grid.base_mva
    power, demand = stated.power * base, np.abs(origin.grid.loads.power).sum() * base
    rating = believable_rating(stated, base, demand)
    outside = stated.is_infinite | (units.is_outside[rows] & ~stated.is_machine)
    plant = ~outside & (stated.low < stated.high)

    def is_placeholder(limit: Floats, used: Floats) -> Mask:
        limit, rated = limit * base, ~np.isnan(rating)
        # The equivalent of a whole region is huge too, but it has a figure of its own.
        largest = limit == limit.max(initial=0)
        common = largest & (2 * largest.sum() > len(limit))
        unreal = (limit > demand) | common | (rated & np.isclose(limit, limit.round(-1), 1e-9))
        huge = unreal & (limit >= HUGE_MW) & (limit > FAR * np.fmax(rating, used))
        # There are plants of 999 MW.
        fits = (rating >= limit) | ((FAR * used >= limit) & (~rated | (stated.low > 0)))
        return huge | is_nines(limit, 4) | (is_nines(limit, 3) & ~fits)

    output = origin.output[rows]
    assumed = plant & is_placeholder(stated.high, power)
    least = np.where(plant & is_placeholder(-stated.low, -power), np.minimum(output, 0), stated.low)
    size = np.where(np.isnan(rating), 0.0 if balanced else stated.high, rating / base)
    return origin.with_columns(
        low=np.where(plant, np.minimum(least, stated.high), stated.low),
        high=np.where(assumed, np.max([size, output, least], axis=0), stated.high),
        capacity=np.where(is_placeholder(stated.capacity, power), np.inf, stated.capacity),
        assumed=assumed,
    )


def as_idle(origin: Origin, stated: GeneratorTable) -> GeneratorTable:
    """The table of `Origin.of_idle`, with the limits and voltage control that each would have."""
    units, rows = (
        with_real_limits(origin, stated, balanced=True).grid.generators,
        origin.generator_rows,
    )
    remote = np.where(units.regulated >= 0, origin.node[units.regulated], -1)[rows]
    return replace(
        stated,
        holds=np.where((stated.holds >= 0) & (remote >= 0), remote, stated.holds),
        **{name: getattr(units, name)[rows] for name in (*LIMITS, "setpoint")},
    )


def limit_notes(stated: GeneratorTable, real: GeneratorTable, base_mva: float) -> list[str]:
    notes = [*filter(None, [real.assumed_limits(base_mva)])]
    if count := np.count_nonzero(real.low > stated.low):
        words = f"The case gives no real minimum for {counted(count, 'generator')}"
        notes.append(f"{words}, so 0 was taken, or the output where that is negative.")
    return notes
