"""Which buses supply the reactive power that holds each voltage, and which stand at a limit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .ac import AcData
from .arrays import Floats, Ints
from .generators import GeneratorTable
from .network import Network
from .sharing import node_sums, share

#: A voltage this close to its set point, per unit, is on neither side of it.
_SAME_VOLTAGE = 1e-10


def without_reactive_limits(network: Network, buses: Ints | None = None) -> Network:
    """The network in which these buses hold their voltages, whatever reactive power that takes.

    By default all do, and no reactive limit acts on the power flow at all.
    """
    if (ac := network.ac) is None or not ac.reactive_limits:
        return network
    lets_go = ac.lets_go.copy()
    lets_go[slice(None) if buses is None else buses] = 0.0
    return replace(network, ac=replace(ac, lets_go=lets_go, reactive_limits=buses is not None))


class ReactiveBalances:
    """The reactive equations of a power flow: one for each bus whose voltage is not `held`.

    With s the reactive power that each bus lacks, the equation of `bus[i]` is

        s[bus[i]] − ratio[i]·s[partner[i]] = fixed[i]

    The ratio is 0 at a bus that holds no voltage. Of the buses that hold one voltage together, the
    first makes up whatever is lacking, and is the partner that the others follow in proportion. A
    bus `at_limit` supplies a fixed amount, and a voltage is let go once all its suppliers do.
    """

    def __init__(self, ac: AcData, table: GeneratorTable, at_limit: Floats) -> None:
        self._set_point, size = ac.held, len(ac.held)
        target, weight = np.where(np.isnan(ac.held), -1, np.arange(size)), np.ones(size)
        rows = np.flatnonzero((table.holds >= 0) & ~np.isnan(ac.held[table.holds]))
        # A held bus supplies itself, as a converter's does, unless generators elsewhere hold it.
        target[table.holds[rows]] = -1
        target[table.bus_node[rows]] = table.holds[rows]
        weight[table.bus_node[rows]] = table.control_weight[rows]
        self._target = target
        #: The buses whose reactive output follows from the power flow.
        self.supplies = target >= 0
        limited = self.supplies & (ac.lets_go > 0)
        self._low = np.where(limited, ac.supplied_low - ac.supplied, -np.inf)
        self._high = np.where(limited, ac.supplied_high - ac.supplied, np.inf)
        limit = np.where(at_limit > 0, self._high, self._low)
        #: 1 for a bus at its upper limit, −1 for one at its lower limit, and else 0.
        self.at_limit = np.where(np.isfinite(limit), at_limit, 0.0)
        holding = np.flatnonzero(self.supplies & (self.at_limit == 0))
        targets, first = np.unique(target[holding], return_index=True)
        leader = np.full(size, -1)
        leader[targets] = holding[first]
        #: The |V| of each bus that is held, and NaN at the others.
        self.held = np.where(leader >= 0, ac.held, np.nan)
        self._leader = np.where(self.supplies, leader[target], -1)
        self._part = np.where(self._leader >= 0, weight / weight[self._leader], 0.0)
        self.bus = np.flatnonzero(self._leader != np.arange(size))
        self.partner = np.where(self._leader >= 0, self._leader, np.arange(size))[self.bus]
        self.ratio = np.where(self.at_limit == 0, self._part, 0.0)[self.bus]
        self._fixed = np.where(self.at_limit == 0, 0.0, limit)[self.bus]

    def of(self, lacking: Floats) -> Floats:
        """The residuals of these equations, given the reactive power that each bus lacks."""
        return lacking[self.bus] - self.ratio * lacking[self.partner] - self._fixed

    def pull_back(self, multipliers: Floats) -> Floats:
        """The gradient of multipliers·`of`(s) in s."""
        places = np.append(self.bus, self.partner)
        terms = np.append(multipliers, -self.ratio * multipliers)
        return node_sums(places, terms, len(self.supplies))

    def reached(self, lacking: Floats, tolerance: Floats) -> Floats:
        """`at_limit`, with the buses that have passed a limit put at it."""
        passed = 1.0 * (lacking > self._high + tolerance) - (lacking < self._low - tolerance)
        return np.where(self.at_limit == 0, passed, self.at_limit)

    def relieved(self, lacking: Floats, magnitude: Floats) -> Floats:
        """The entries of `at_limit` whose buses could hold their voltages again, and else 0."""
        side = self.at_limit
        if not side.any():
            return side
        overshoots = side * (magnitude - self._set_point)[self._target] > _SAME_VOLTAGE
        # While others hold the voltage, a bus comes back once its part is less than its limit.
        has_room = side * (self._part * lacking[self._leader] - lacking) < 0
        return side * np.where(self._leader < 0, overshoots, has_room)


def reactive_outputs(table: GeneratorTable, lacking: Floats) -> tuple[Floats, Floats]:
    """Each generator's Q, and its part of a further change at its bus.

    Those at one bus share by their size, and each stops at its limit while another has room.
    """
    at, size = np.where(table.holds < 0, -1, table.bus_node), len(lacking)
    low, high, parts = table.reactive_low, table.reactive_high, table.reactive_parts(size)
    total = node_sums(at, table.reactive, size) + lacking
    reactive = share(at, table.reactive, low, high, total, parts)
    moving = parts * ((low < reactive) & (reactive < high))
    together = node_sums(at, moving, size)[at]
    return reactive, np.divide(moving, together, out=parts, where=together > 0)
