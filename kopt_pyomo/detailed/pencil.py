"""Join the plants to our AC power flow, as the sparse matrices of E·dx/dt = A·x.

All that has no dynamic model is a load, and so are the generators without a record. The plants
therefore stand at our operating point by construction.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, check_number
from ..network import Floats
from ..network.power_flow import PowerFlow
from ..network.sharing import complex_node_sums
from .plants import Plants

#: The exponents of a load's P and Q in the voltage.
Loads = tuple[float, float]
LOADS: Loads = (2.0, 2.0)


def check_loads(loads: object) -> Loads:
    if not isinstance(loads, tuple | list | np.ndarray) or len(loads) != 2:
        raise InputError(f"loads must be the exponents of P and Q, such as (1, 2), got {loads!r}")
    real, reactive = (check_number("an exponent of the loads", each, at_least=0) for each in loads)
    return real, reactive


class Grid:
    """The grid at one power flow, as the plants see it.

    Its nodes are the buses, and then the terminals of the generators behind a step-up transformer.
    Each has the variables angle and |V|, and the rows P and Q. After the nodes comes a meter for
    each remote port, whose variables and rows are the P and Q of its branch.
    """

    def __init__(self, plants: Plants, state: PowerFlow, loads: Loads) -> None:
        table, circuit, buses = plants.table, state.circuit, len(state.voltage)
        output = state.generation[plants.generators]
        #: What the case itself gives as an admittance, such as a shunt, stays one.
        self.fixed = fixed = circuit.ac.by_impedance * state.magnitude**2
        load = complex_node_sums(table.bus_node, output, buses) - state.sent - fixed
        #: The derivative in |V| of what each bus draws.
        self.load_slope = (
            2 * fixed + loads[0] * load.real + 1j * loads[1] * load.imag
        ) / state.magnitude

        self.rating = table.mva / plants.network.base_mva
        self.step_up = step_up = (table.r_step_up + 1j * table.x_step_up) / self.rating
        behind = np.flatnonzero(step_up)
        bus, own = table.bus_node[behind], buses + np.arange(len(behind))
        series, tap = 1 / step_up[behind], table.tap_step_up[behind]
        current = (output[behind] * tap / state.voltage[bus]).conj()
        self.voltage = np.append(state.voltage, state.voltage[bus] / tap + current / series)
        output[behind] = self.voltage[own] * current.conj()

        plant, self.node, branch = np.transpose(plants.ports)
        self.node[behind] = own
        nodes, lines = len(self.voltage), circuit.admittance.tocoo()
        #: The node at which each row's power is taken.
        self.at = np.r_[:nodes, self.node[len(table) :]]
        metered = np.flatnonzero(branch >= 0)
        line, meter = np.searchsorted(circuit.lines, branch[metered]), nodes - len(table) + metered
        tail, head = circuit.tail[line], circuit.head[line]
        at_tail, base = self.node[metered] == tail, self.rating[plant[metered]]
        ends = np.array(circuit.ports)[:, line] / base
        ends = np.where(at_tail, ends[:2], ends[2:]).ravel()
        #: Each meter's row, its line, and its current for a unit of that in the line's impedance.
        self.meters = meter, line, np.where(at_tail, 1 / circuit.ratio[line].conj(), -1) / base
        # The admittances that give each row's current. Those in one place add up.
        rows = np.r_[lines.row, bus, bus, own, own, meter, meter]
        columns = np.r_[lines.col, bus, own, bus, own, tail, head]
        entries = np.r_[lines.data, series / tap**2, -series / tap, -series / tap, series, ends]
        terms = self.voltage[self.at[rows]] * (entries * self.voltage[columns]).conj()
        #: Each row's power by the node whose voltage drives it, and their sums.
        self.terms = sp.coo_array((terms, (rows, columns)), shape=(len(self.at), nodes))
        self.sent = complex_node_sums(rows, terms, len(self.at))

        power, voltage = (
            np.append(output / self.rating, self.sent[nodes:]),
            self.voltage[self.node],
        )
        #: At each port: the angle against its plant's terminal, |V|, P and Q on the plant's base.
        self.conditions: Floats = np.array(
            [np.angle(voltage / voltage[plant]), np.abs(voltage), power.real, power.imag]
        )

    @cached_property
    def jacobian(self) -> sp.csr_array:
        """The derivatives of each row's P and Q, in the angles and the voltages."""
        size, terms = len(self.at), self.terms.data
        rows, columns = np.r_[self.terms.row, :size], np.r_[self.terms.col, self.at]
        by_angle = 1j * np.append(-terms, self.sent)
        by_voltage = np.append(terms, self.sent) / np.abs(self.voltage[columns])
        by_voltage[len(terms) :][: len(self.load_slope)] += self.load_slope
        values = np.r_[by_angle.real, by_voltage.real, by_angle.imag, by_voltage.imag]
        rows = np.r_[rows, rows, rows + size, rows + size]
        columns = np.tile(np.append(columns, columns + size), 2)
        return sp.csr_array((values, (rows, columns)), shape=(2 * size, 2 * size))


class Pencil:
    """A and E of the whole system, whose variables are the grid's and then the plants' own."""

    def __init__(self, plants: Plants, state: PowerFlow, loads: Loads) -> None:
        self.plants, self.state, self.loads = plants, state, loads
        self.grid = grid = Grid(plants, state, loads)
        self.linearised = own = plants.linearise(grid.conditions)
        half, count = grid.jacobian.shape[0] // 2, len(plants.table)
        angle, voltage, p, q = (plants.wire(name) for name in ("angle", "voltage", "p", "q"))
        meters = np.arange(len(grid.voltage), half)
        place = np.full(len(own.owner), -1)
        place[angle], place[voltage] = grid.node, half + grid.node
        place[p[count:]], place[q[count:]] = meters, half + meters
        inner = np.flatnonzero(place < 0)
        place[inner] = 2 * half + np.arange(len(inner))
        #: Where each of the plants' variables is in the whole system.
        self.place, size = place, 2 * half + len(inner)
        lines, a, e = grid.jacobian.tocoo(), own.a.tocoo(), own.e.tocoo()
        # Each plant's P and Q feed the balances at its terminal.
        rows = np.r_[lines.row, place[np.r_[a.row, angle[:count], voltage[:count]]]]
        columns = np.r_[lines.col, place[np.r_[a.col, p[:count], q[:count]]]]
        entries = np.r_[lines.data, a.data, -grid.rating, -grid.rating]
        self.a = sp.csc_array((entries, (rows, columns)), shape=(size, size))
        self.e = sp.csc_array((e.data, (place[e.row], place[e.col])), shape=(size, size))
        self.e.eliminate_zeros()
        #: The variables with a column in E.
        self.states = np.flatnonzero(np.diff(self.e.indptr))
