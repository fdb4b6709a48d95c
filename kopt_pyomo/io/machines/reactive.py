"""Turn the reactive limits on, in such a way that a solved case keeps its state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...network import Floats, GeneratorTable, Network
from ..case.grid import Origin


def with_limits(network: Network, origin: Origin, solved: Floats | None = None) -> Network:
    """The network in which every bus but the slack's lets its voltage go at a reactive limit.

    In a solved case the limits are widened to the stored outputs, and to those that we `solved`
    for, which differ by the rounding of the file.
    """
    table, ac = network.stored_generators, network.ac
    assert ac is not None
    lets_go = (ac.supplied_low <= ac.supplied_high).astype(float)
    slack = ~np.isnan(origin.grid.generators.slack_angle[origin.generator_rows])
    lets_go[table.bus_node[slack]] = 0.0
    network = replace(network, ac=replace(ac, lets_go=lets_go, reactive_limits=True))
    if not origin.grid.keeps_voltages:
        return network
    outputs = [table.reactive] if solved is None else [table.reactive, solved]
    low = np.min([table.reactive_low, *outputs], axis=0)
    high = np.max([table.reactive_high, *outputs], axis=0)
    return network.with_generators(replace(table, reactive_low=low, reactive_high=high))


def with_widened_case(origin: Origin, table: GeneratorTable) -> Origin:
    """A net that is written from this origin needs the limits as they were widened."""
    units, rows = origin.grid.generators, origin.generator_rows
    low, high = units.reactive_low.copy(), units.reactive_high.copy()
    low[rows], high[rows] = table.reactive_low, table.reactive_high
    units = replace(units, reactive_low=low, reactive_high=high)
    return replace(origin, grid=replace(origin.grid, generators=units))
