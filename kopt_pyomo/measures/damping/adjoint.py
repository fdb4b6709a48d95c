"""Carry derivatives in the detailed model's grid back to the inputs of the power flow.

A name `by_x` holds the c of dq = Re(c·dx), with a row for each quantity q. `by_log` is in each
node's ln V, whose imaginary part is the angle.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...detailed.pencil import Grid, Pencil
from ...network import Complexes, Floats, Ints
from ...network.power_flow import PowerFlow
from ...network.reactive_sharing import reactive_outputs
from ...numerics.ac.sensitivity import Gradient, across, in_couplings, through_power_flow

#: The step, per unit, that shows how the generators of one node share a change.
_STEP = 1e-6


def through_grid(
    pencil: Pencil, by_conditions: Floats, left: Complexes, right: Complexes
) -> Gradient:
    """The total derivatives of quantities with these partial ones, by condition, row and port.

    The first quantities also hold Re(wᵀ·J·v), where J is the grid's Jacobian, and w and v are the
    columns of `left` and `right`.
    """
    grid, state, plants = pencil.grid, pencil.state, pencil.plants
    by_angle, by_size, by_p, by_q = by_conditions
    by_power, count, size = by_p - 1j * by_q, len(plants.table), len(grid.at)
    nodes, buses = len(grid.voltage), len(state.voltage)

    terminal = grid.node[[port.plant for port in plants.ports]]
    by_log = _sums(by_size * grid.conditions[1] - 1j * by_angle, grid.node, nodes)
    by_log += _sums(1j * by_angle, terminal, nodes)
    by_meter = np.pad(by_power[:, count:], ((0, 0), (nodes, 0)))
    metered, by_series = _of_terms(grid, state, by_meter, np.full((1, nodes), 0.5))
    by_log += metered

    by_slope, modes = np.zeros((len(by_log), buses), complex), slice(left.shape[1])
    for w, v in ((left.real.T, right.real.T), (-left.imag.T, right.imag.T)):
        weight, growth = w[:, :size] - 1j * w[:, size : 2 * size], v[:, size : size + nodes]
        relative = growth / np.abs(grid.voltage)
        logs, series = _of_terms(grid, state, weight, relative + 1j * v[:, :nodes])
        # The relative change of |V| has |V| as its divisor.
        by_relative = _sums(weight * grid.sent, grid.at, nodes) + weight @ grid.terms
        by_log[modes] += logs - relative * by_relative.real
        by_series[modes] = by_series[modes] + series
        by_slope[modes] += weight[:, :buses] * growth[:, :buses]

    real, reactive = pencil.loads
    by_drawn = by_slope / state.magnitude
    by_load = real * by_drawn.real + 1j * reactive * by_drawn.imag
    by_log[:, :buses] += (2 * (2 * by_drawn - by_load) * grid.fixed).real
    by_log[:, :buses] -= (by_slope * grid.load_slope).real

    by_output = _through_step_ups(pencil, by_log, by_power[:, :count] / grid.rating)
    by_output = by_output + by_load[:, plants.table.bus_node]
    found = _through_outputs(state, by_log[:, :buses], -by_load, by_output, plants.generators)
    return found._replace(coupling=found.coupling + in_couplings(state, by_series))


def _of_terms(
    grid: Grid, state: PowerFlow, weight: Complexes, change: Complexes | Floats
) -> tuple[Complexes, Complexes]:
    """`by_log` and `by_series` of Re Σ weightᵣ·Tᵣₙ·(uᵣ + ūₙ), for the grid's terms T.

    That sum is the weighted change of the rows' powers, if ln V changes by u.
    """
    nodes, buses, circuit = len(grid.voltage), len(state.voltage), state.circuit
    near, far = weight * change[:, grid.at], change.conj()
    by_log = _sums(near * grid.sent + weight * (far @ grid.terms.T), grid.at, nodes)
    by_log += (near @ grid.terms + (weight @ grid.terms) * far).conj()

    by_series = np.zeros((len(weight), len(circuit.lines)), complex)
    meter, line, side = grid.meters
    for of_row, column in ((near, grid.voltage), (weight, grid.voltage * change)):
        row = (of_row * grid.voltage[grid.at]).conj()
        by_series += across(state, row[:, :buses], column)
        drop = column[..., circuit.tail[line]] / circuit.ratio[line]
        drop -= column[..., circuit.head[line]]
        by_series += _sums(row[:, meter] * side * drop, line, len(circuit.lines))
    return by_log, by_series


def _through_step_ups(pencil: Pencil, by_log: Complexes, by_power: Complexes) -> Complexes:
    """From the plants' terminals to their buses. Adds to `by_log`, and returns `by_output`."""
    grid, table = pencil.grid, pencil.plants.table
    behind = np.flatnonzero(grid.step_up)
    bus, own, tap = table.bus_node[behind], grid.node[behind], table.tap_step_up[behind]
    near, far, impedance = grid.voltage[bus], grid.voltage[own], grid.step_up[behind]
    current = (far - near / tap) / impedance
    # The terminal has V = V_bus/tap + z·I and the power V·Ī, where Ī = tap·S_bus/V_bus.
    by_far = by_log[:, own] / far + by_power[:, behind] * current.conj()
    by_conjugate = by_power[:, behind] * far + (by_far * impedance).conj()
    by_log += _sums(by_far * near / tap - by_conjugate * current.conj(), bus, by_log.shape[1])
    by_output = by_power.copy()
    by_output[:, behind] = by_conjugate * tap / near
    return by_output


def _through_outputs(
    state: PowerFlow, by_log: Complexes, by_sent: Complexes, by_output: Complexes, rows: list[int]
) -> Gradient:
    """The gradient, where `by_output` is in these rows of `state.generation`."""
    circuit, network = state.circuit, state.circuit.network
    table = network.generator_table
    parts = table.reactive_parts(circuit.size)
    if circuit.shares_limited:
        parts = reactive_outputs(table, state.shortfall.imag)[1]
    by_p, by_q, node = by_output.real, -by_output.imag, table.node[rows]
    found = through_power_flow(
        state,
        by_log / state.voltage,
        by_sent=by_sent,
        by_reactive=_sums(by_q * parts[rows], table.bus_node[rows], circuit.size).real,
        by_extra=by_p @ table.slack_share[rows],
    )
    more, less = (
        PowerFlow(circuit, state.omega + step, state.voltage, state.extra).generation.real[rows]
        for step in (_STEP, -_STEP)
    )
    own_p = _sums(by_p * (more - less) / (2 * _STEP), node, network.n_nodes).real
    own_q = _sums(by_q * table.is_machine[rows], node, network.n_nodes).real
    return found._replace(omega=found.omega + own_p, reactive=found.reactive + own_q)


def _sums(values: Complexes | Floats, places: Ints, size: int) -> Any:
    """Add up the columns that have the same place."""
    count = len(places)
    return values @ sp.csr_array(
        (np.ones(count, complex), (np.arange(count), places)), (count, size)
    )
