"""How capability curves narrow the reactive limits as the real outputs move.

During a solve, the power flow keeps the limits of the start. So a curve can only take from
them, and what it would add at another output goes unused.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...network import Floats, Network
from ...network.power_flow import PowerFlow
from .readings import supplied


@dataclass(frozen=True, eq=False)
class CurveLimit:
    """One reactive limit of a bus: sign·Q + Σ loss ≤ most, with a loss for each unit with a curve.

    A unit's loss is the largest of its lines slope·ω + offset, in the injection of its node.
    """

    bus: int
    #: 1 for the upper limit and −1 for the lower. It is 0 for a unit with a fixed Q, which must
    #: lose nothing.
    sign: int
    most: float
    #: For each unit: its node, and the slopes and offsets of its lines.
    units: tuple[tuple[int, Floats, Floats], ...]

    def loss(self, omega: Floats) -> float:
        return sum(float((slope * omega[at] + offset).max()) for at, slope, offset in self.units)

    def excess(self, state: PowerFlow) -> float:
        return float(self.sign * supplied(state)[self.bus]) + self.loss(state.injection) - self.most

    def rebased(self, unit: float) -> CurveLimit:
        units = tuple((at, slope, offset / unit) for at, slope, offset in self.units)
        return replace(self, most=self.most / unit, units=units)


def curve_limits(network: Network) -> tuple[CurveLimit, ...]:
    """The limits that the network's curves set, which are exact at its own outputs."""
    if (ac := network.ac) is None or not ac.curves:
        return ()
    table, found = network.generator_table, dict[tuple[int, int, int], CurveLimit]()
    for row, (points, low, high) in ac.curves_of(table).items():
        bus, node = int(table.bus_node[row]), table.node[row]
        for sign, curve, own, total in (
            (-1, low, table.reactive_low, ac.supplied_low),
            (1, high, table.reactive_high, ac.supplied_high),
        ):
            if table.holds[row] >= 0:
                key, limit = (bus, sign, -1), CurveLimit(bus, sign, sign * total[bus], ())
            else:
                key, limit, own = (bus, sign, row), CurveLimit(bus, 0, 0.0, ()), table.reactive
            if np.isfinite(limit.most):
                slope, offset = _lines(points - table.power[row], sign * (own[row] - curve))
                unit = (int(node), slope, offset - slope * network.omega[node])
                found[key] = replace(limit, units=(*found.get(key, limit).units, unit))
    return tuple(found.values())


def _lines(change: Floats, loss: Floats) -> tuple[Floats, Floats]:
    """Lines whose maximum is at least 0 and the loss, as a function of the change of output.

    They are the curve's own segments if it is convex, as a machine's is.
    """
    slopes, offsets = [np.zeros(1)], [np.zeros(1)]
    for way in (-1, 1):
        # The last point lies beyond the curve's end, where it is flat.
        ahead = np.unique(way * change[way * change > 1e-9])
        distance = np.r_[0.0, ahead, ahead.max(initial=0.0) + 1]
        values, step = np.interp(way * distance, change, loss), np.diff(distance)
        slope = np.maximum.accumulate(np.diff(values) / step)
        slopes.append(way * slope)
        offsets.append(values[0] + np.cumsum(slope * step) - slope * distance[1:])
    return np.concatenate(slopes), np.concatenate(offsets)
