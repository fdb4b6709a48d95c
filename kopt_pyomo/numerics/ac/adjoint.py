"""The derivatives of Σ wᵀ·J·v in the injections, held voltages and couplings, for fixed w and v.

A name `by_x` holds the c of d(wᵀJv) = Re(c·dx).
"""

from __future__ import annotations

import numpy as np

from ...network import Complexes, Floats
from ...network.power_flow import PowerFlow
from ...network.sharing import node_sums
from .modes import SynchronisingMatrix
from .sensitivity import Gradient, across, in_couplings, through_power_flow


def derivatives(
    state: PowerFlow, matrix: SynchronisingMatrix, left: Floats, right: Floats
) -> Gradient:
    """The derivatives of Σ wᵀ·J·v, where `left` and `right` have a row for each w and each v."""
    circuit, ac, at = state.circuit, state.circuit.ac, state.circuit.terminal
    voltage, size, stator = state.voltage, state.magnitude, matrix.stator

    def solved(rows: Complexes, transpose: str) -> Complexes:
        at_buses = np.column_stack([matrix.at_buses(row) for row in rows])
        return matrix.factors.solve(at_buses, transpose).T

    forward, backward = solved(right * matrix.source, "N"), solved(left * matrix.probe, "T")

    # J is made of E, V and the loads' admittances; those, of the machines' outputs and `sent`.
    by_internal = (left * stator * (forward[:, at] - right * voltage[at])).conj()
    by_internal = 1j * (by_internal - right * stator * backward[:, at]).sum(axis=0)
    by_load = 1j * (backward * forward).sum(axis=0)
    by_current = (by_internal / stator).conj()
    by_voltage = matrix.at_buses(
        1j * (left * right).sum(axis=0) * matrix.probe
        + by_internal
        - by_current * state.output / voltage[at] ** 2
    )
    by_drawn = by_load.conj() / size**2
    by_output = by_current / voltage[at] + by_drawn[at]

    found = through_power_flow(
        state,
        by_voltage[None],
        by_size=-2 * (by_load * matrix.load).real / size,
        by_sent=-by_drawn,
        by_reactive=-node_sums(at, state.machine_shares[1] * by_output.imag, circuit.size),
        by_extra=by_output.real @ ac.slack[circuit.size :],
    )
    by_node = found.omega[0] + np.append(np.zeros(circuit.size), by_output.real)
    by_edge = in_couplings(state, 1j * across(state, backward, forward).sum(axis=0))
    by_injected = found.reactive[0] - np.append(np.zeros(circuit.size), by_output.imag)
    return Gradient(by_node, found.voltage[0], found.coupling[0] + by_edge, by_injected)
