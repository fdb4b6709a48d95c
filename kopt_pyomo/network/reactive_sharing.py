"""How the generators of one bus share its reactive power, within their own limits."""

from __future__ import annotations

import numpy as np

from .arrays import Floats
from .generators import GeneratorTable
from .sharing import node_sums

#: A generator slows down once its share of a change is within this part of all its room.
_EASED = 0.2
#: The room, per unit, of a generator without a limit, and the least that a divisor can be.
_AMPLE, _TINY = 1e6, 1e-200


def reactive_outputs(table: GeneratorTable, lacking: Floats) -> tuple[Floats, Floats]:
    """Each generator's Q if its bus lacks this much, and its part of a further change.

    They share a change by their size. Each eases into its limit, since a sudden stop would put a
    kink in λ₂, and the others take the rest in proportion to the room that they have left.
    """
    at, parts = table.bus_node, table.reactive_parts(len(lacking))

    def together(values: Floats) -> Floats:
        return node_sums(at, values, len(lacking))[at]

    low, high = table.reactive_low, table.reactive_high
    start = np.where(parts > 0, np.clip(table.reactive, low, high), table.reactive)
    change = lacking[at] + together(table.reactive - start)
    room = (parts > 0) * np.clip(np.where(change > 0, high - start, start - low), 0, _AMPLE)
    within = np.minimum(np.abs(change), together(room))

    band = np.maximum(2 * _EASED * room, _TINY)
    eased = np.clip(parts * within - (1 - _EASED) * room, 0, band)
    taken = np.minimum(parts * within, (1 + _EASED) * room) - eased * (eased / band) / 2
    slope = parts * (1 - eased / band)

    rest, spare = within - together(taken), together(room - taken)
    share = np.divide(room - taken, spare, out=parts.copy(), where=spare > 0)
    filled = np.divide(rest, spare, out=np.ones(len(at)), where=spare > 0)
    slope = (1 - filled) * (slope - share * together(slope)) + share

    # A bus that holds its voltage beyond all its limits goes back to sharing by size.
    excess, reach = np.abs(change) - within, _EASED * within + _TINY
    fading = np.exp(-excess / reach)
    moved = taken + share * rest + parts * excess + (share - parts) * reach * (1 - fading)
    return start + np.sign(change) * moved, slope + (parts - share) * (1 - fading)
