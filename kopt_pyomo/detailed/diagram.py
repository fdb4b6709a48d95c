"""The sheet on which the models draw their block diagrams, which become linear equations."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..network import Floats, Ints
from ..network.dynamic_models import DynamicModel
from .signals import Signal

#: A model's constants by their names, each with an entry for each of its records.
Constants = SimpleNamespace
#: The signals that the models of a plant share, per unit of its own base. One that no model sets
#: keeps its value at rest.
WIRES = (
    *("angle", "voltage", "p", "q"),  # at the terminal
    *("rotor_angle", "speed", "pm"),  # of the shaft, with the speed less 1
    *("efd", "ifd", "vs", "compensation"),  # of the field, and what adds to the exciter's input
    *("ipcmd", "iqcmd", "pref", "qref"),  # the commands within an inverter
)


class Limit(NamedTuple):
    """One limit in all the records of a model. `side` is 1 for an upper one, and else −1."""

    records: Sequence[DynamicModel]
    plants: Ints
    name: str
    side: int
    value: Floats
    bound: Floats


class Sheet:
    """The equations E·dx/dt = A·x of all plants, with a row for each variable.

    The wires come first, each with a variable for each port. `conditions` are the first four at
    rest, and `owner` is the plant of each port.
    """

    def __init__(self, conditions: Floats, owner: Ints) -> None:
        self.rest = np.pad(conditions, ((0, len(WIRES) - len(conditions)), (0, 0)))
        self.owners, self.size = [np.tile(owner, len(WIRES))], self.rest.size
        #: The rows, columns and values of A, and then those of −E.
        self.entries: tuple[list[Any], list[Any]] = [], []
        self.limits: list[Limit] = []
        #: The records with a dead band that stops a signal, and with a lead that lacks its lag.
        self.dead_bands: list[DynamicModel] = []
        self.bare_leads: list[DynamicModel] = []

    def matrices(self) -> tuple[sp.csr_array, sp.csr_array]:
        """A and E. The grid has the equations of the angles and the voltages."""
        own = np.arange(2 * self.rest.shape[1], self.size)
        diagonal = own, own, -np.ones(len(own))
        return self._matrix([diagonal, *self.entries[0]]), -self._matrix(self.entries[1])

    def _matrix(self, entries: list[Any]) -> sp.csr_array:
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=(self.size, self.size))


class Variable(Signal):
    """An unknown in each plant of a diagram. It is constant until it is given an equation."""

    def __init__(self, diagram: Diagram, index: Ints, rest: Any) -> None:
        super().__init__(rest, {(self, 0): np.ones(len(index))})
        self.diagram, self.index = diagram, index

    def set(self, signal: Signal) -> None:
        """Let it change as the signal does."""
        finite = np.isfinite(list(signal.slopes.values())).all(axis=0)
        self.diagram.require(finite, "has constants that make it divide by 0")
        variable: Any
        for (variable, order), slope in signal.slopes.items():
            self.diagram.sheet.entries[order].append((self.index, variable.index, slope))

    def solve(self, residual: Signal) -> None:
        """Give it the equation that the residual stays 0."""
        self.set(self + residual)


class Diagram:
    """One model in all the plants that have it. The plants' wires are its attributes."""

    def __init__(
        self, sheet: Sheet, records: Sequence[DynamicModel], plants: Ints, constants: Constants
    ) -> None:
        self.sheet, self.records, self.plants, self.constants = sheet, records, plants, constants

    def __getattr__(self, name: str) -> Variable:
        if name not in WIRES:
            raise AttributeError(name)
        # Kept as an attribute, so that all uses of a wire add up to one slope.
        vars(self)[name] = wire = self.wire(name, self.plants)
        return wire

    def wire(self, name: str, ports: Ints) -> Variable:
        """The wire at these ports, such as the remote buses that the records name."""
        row, rest = WIRES.index(name), self.sheet.rest
        return Variable(self, row * rest.shape[1] + ports, rest[row, ports])

    def ask(self, **rests: Floats) -> None:
        """State the values at which the controls further out must hold these wires."""
        for name, rest in rests.items():
            self.sheet.rest[WIRES.index(name), self.plants] = rest
            vars(self).pop(name, None)

    def variable(self, rest: Any = 0.0) -> Variable:
        sheet, count = self.sheet, len(self.plants)
        sheet.owners.append(self.plants)
        sheet.size += count
        return Variable(self, np.arange(sheet.size - count, sheet.size), rest)

    def within(self, value: Any, low: str, high: str, *, used: Any = True) -> None:
        """The value at rest must lie between the constants with these names."""
        for name, side in ((low, -1), (high, 1)):
            bound = np.where(used, getattr(self.constants, name), side * np.inf)
            self.limit(name, side, value, bound)

    def limit(self, name: str, side: int, value: Any, bound: Any) -> None:
        value, bound, _ = np.broadcast_arrays(value, bound, self.plants)
        self.sheet.limits.append(Limit(self.records, self.plants, name, side, value, bound))

    def require(self, met: Any, fault: str, error: type[Exception] = InputError) -> None:
        if not np.all(met):
            record = self.records[int(np.argmin(met))]
            raise error(f"{record.place}: this {record.name} {fault}")


def diagram_of(signal: Signal) -> Diagram:
    variable: Any = next(iter(signal.slopes))[0]
    return variable.diagram
