"""A case's AC data by node and branch of its network."""

from __future__ import annotations

import numpy as np

from ...network import Complexes, Floats, GeneratorTable, Ints
from ...network.ac import AcData, generator_columns
from ...network.sharing import complex_node_sums, node_sums
from ..case.grid import Origin

#: A load with more Q than this many times its P is a reactor or a capacitor in effect.
_MOST_REACTIVE = 10.0


def ac_data(origin: Origin, table: GeneratorTable, held: Floats, omega: Floats) -> AcData:
    """Collect the AC data as they are before any power flow: no losses, and K = 1/(x·tap)."""
    grid, machine = origin.grid, table.is_machine
    units, loads, branches, used = grid.generators, grid.loads, grid.branches, origin.branch
    rows, count = origin.generator_rows[machine], int(machine.sum())
    size, load_at = len(omega) - count, origin.node[loads.bus]
    others = np.where(machine, -1, table.bus_node)

    def total(place: Ints, values: Complexes) -> Complexes:
        return complex_node_sums(place, values, size)

    def extreme(values: Floats, pick: np.ufunc, blank: float) -> Floats:
        found, inside = np.full(size, blank), origin.node >= 0
        pick.at(found, origin.node[inside], np.where(values > 0, values, np.nan)[inside])
        return found

    drawn = total(load_at, loads.power + 1j * loads.reactive)
    follows = (np.abs(drawn.imag) < _MOST_REACTIVE * drawn.real) & ~np.isin(np.arange(size), others)
    ratio = follows * drawn.imag / np.where(follows, drawn.real, 1.0)
    reactive = drawn.imag + total(origin.node, grid.fixed_power).imag
    reactive += ratio * omega[:size] - node_sums(others, table.reactive, size)
    half = 0.5j * branches.charging
    ends = half / branches.tap**2 + branches.tail_shunt, half + branches.head_shunt
    # A branch within one node is gone, but its charging is not.
    inner = np.where(origin.node[branches.tail] == origin.node[branches.head], 1, 0) * sum(ends)
    shunt, inner = total(origin.node, grid.shunt), total(origin.node[branches.tail], inner)
    tap = np.ones(len(used)) if "taps" in origin.departures else branches.tap[used]
    machines = table[machine]
    stator = np.nan_to_num(units.impedance[rows].real * units.machine_base[rows])
    link = (stator + machines.r_step_up) * machines.tap_step_up**2 * grid.base_mva / machines.mva
    return AcData(
        losses=np.zeros(size),
        reactive=reactive,
        reactive_ratio=ratio,
        by_current=total(load_at, loads.by_current),
        by_impedance=total(load_at, loads.by_impedance) + shunt.real,
        susceptance=np.asarray((shunt + inner).imag, float),
        held=held,
        lets_go=np.zeros(size),
        voltage=_stored_voltage(origin, size),
        voltage_low=extreme(grid.voltage_low, np.fmax, -np.inf),
        voltage_high=extreme(grid.voltage_high, np.fmin, np.inf),
        strength=np.append(1 / tap, np.ones(count)),
        tap=np.append(tap, np.ones(count)),
        resistance=np.append(branches.resistance[used], link),
        tail_shunt=np.append(ends[0][used], np.zeros(count)),
        head_shunt=np.append(ends[1][used], np.zeros(count)),
        omissions=grid.ac_omissions,
        curves={
            (str(grid.bus_ids[units.bus[row]]), str(units.ids[row])): curve
            for row, curve in enumerate(units.curve)
            if curve is not None
        },
        **generator_columns(table, GeneratorTable(), size),
    )


def _stored_voltage(origin: Origin, size: int) -> Complexes:
    grid, voltage = origin.grid, np.ones(size, complex)
    known = (origin.node >= 0) & (grid.voltage > 0)
    voltage[origin.node[known]] = (grid.voltage * np.exp(1j * np.nan_to_num(grid.angle)))[known]
    return voltage
