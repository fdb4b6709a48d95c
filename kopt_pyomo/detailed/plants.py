"""The machines and inverters with their controls, linearised for the conditions at their ports.

A port is where a plant meets the grid: its terminal, or a remote bus or branch that it measures.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, NoSteadyStateError, counted, some_of
from ..network import Floats, GeneratorTable, Ints, Network
from ..network.dynamic_models import DynamicModel, key
from .diagram import WIRES, Constants, Diagram, Limit, Sheet
from .models import MODELS
from .records import LENIENT, bus_nodes, choose, substitute

#: A signal that is beyond its limit by less than this is at the limit.
AT_LIMIT = 1e-6
#: No margin is larger than this, so that its differences are finite.
_FAR = 1e3
#: The constants that hold a port, and those that name its bus or its branch.
_PORTS = {"BUSR": ["BUSR"], "BUSR2": ["BUSR2"], "meter": ["BUS1", "BUS2"]}
_BARE_LEAD = "has a lead or a rate feedback whose lag is 0, which programs read in different ways"


class ControlsError(NoSteadyStateError):
    """The controls cannot hold the operating point, so it has no damping ratio."""


class Port(NamedTuple):
    plant: int
    node: int
    #: The branch whose flow out of the node it measures, or −1.
    branch: int = -1


@dataclass(frozen=True)
class Linearised:
    """The plants' equations E·dx/dt = A·x at one steady state."""

    a: sp.csr_array
    e: sp.csr_array
    #: The plant of each variable.
    owner: Ints
    limits: list[Limit]
    #: The records in which a dead band stops a signal.
    dead_bands: list[DynamicModel]
    #: Words for each record of which a block was skipped.
    skipped: list[str]

    @property
    def margins(self) -> Floats:
        """How far each limited signal is from its limit. It is negative beyond the limit."""
        each = (limit.side * (limit.bound - limit.value) for limit in self.limits)
        return np.clip(np.concatenate([np.empty(0), *each]), -_FAR, _FAR)

    @property
    def margin_owner(self) -> Ints:
        return np.concatenate([np.empty(0, np.intp), *(limit.plants for limit in self.limits)])

    def broken(self) -> Iterator[str]:
        """Words for each limit that the steady state is beyond."""
        for records, _, name, side, value, bound in self.limits:
            for row in np.flatnonzero(side * (value - bound) > AT_LIMIT).tolist():
                record, beyond = records[row], "above" if side > 0 else "below"
                yield (
                    f"{record.place}: {record.name} of generator {record.id!r} at bus {record.bus} "
                    f"needs {value[row]:.4g}, {beyond} the {bound[row]:.4g} that {name} allows"
                )


class Plants:
    """The plants of a network's DYR records. Plant k has its terminal at port k.

    They also serve the network at other injections, set points and couplings.
    """

    def __init__(self, network: Network, *, strict: bool = True) -> None:
        self.network, self.strict = network, strict
        self.generators, groups, self._cautions, self._substituted = choose(network, strict=strict)
        self.table = table = network.generator_table[np.array(self.generators)]
        self.ports = [Port(plant, node) for plant, node in enumerate(table.bus_node.tolist())]
        #: The plants whose rotors swing.
        self.rotors: Ints = np.flatnonzero(table.is_machine & ~table.is_infinite)
        self._nodes = bus_nodes(network)
        self._groups = [self._group(*zip(*group, strict=True)) for group in groups.values()]

    def _group(
        self, records: tuple[DynamicModel, ...], places: tuple[int, ...]
    ) -> tuple[tuple[DynamicModel, ...], Ints, Constants]:
        """One model's records, plants and constants. Ports take the place of bus numbers."""
        model, plants, table = MODELS[records[0].name], np.array(places), self.table
        constants = model.constants(
            [model.read(record) for record in records],
            mva=table.mva[plants],
            hertz=table.frequency,
            Ra=stator_resistance(self.network, table)[plants],
            Xsource=table.xd_prime[plants],
        )
        for plant in plants[~(constants.mva > 0)]:
            raise InputError(f"{table.label(plant)} needs an MVA base for its detailed model")
        columns = vars(constants)
        for name, buses in _PORTS.items():
            if buses[0] in columns:
                rows = zip(records, places, *(columns[bus] for bus in buses), strict=True)
                columns[name] = np.array([self._port(*row) for row in rows])
        return records, plants, constants

    def _port(self, record: DynamicModel, plant: int, *buses: float) -> int:
        """The port at one bus, or on the branch between two. Bus 0 is the plant's terminal."""
        if not all(buses):
            return plant
        names, network = [key(abs(bus))[0] for bus in buses], self.network
        nodes, branches = [self._nodes.get(name, -1) for name in names], np.array([-1])
        fault = f"the grid has no bus {names[nodes.index(-1)]}" if -1 in nodes else None
        if len(nodes) == 2:
            own = network.n_edges - len(network.parallel_to)
            ends = np.sort([network.tail[:own], network.head[:own]], axis=0).T
            branches = np.flatnonzero((ends == sorted(nodes)).all(axis=1))
            # A network does not keep the circuits' ids, which only equal circuits can do without.
            # An outage must not change which one is measured.
            if not len(branches) or len(set(network.coupling[branches].tolist()) - {0.0}) > 1:
                found = "unequal branches" if len(branches) else "no branch"
                fault = f"the grid has {found} from bus {names[0]} to {names[1]}"
        if fault:
            fault = f"{fault} for {record.name} to measure"
            self._substituted.append(
                substitute(record, fault, "measures its terminal", self.strict)
            )
            return plant
        self.ports.append(Port(plant, nodes[0], int(branches[0])))
        return len(self.ports) - 1

    def wire(self, name: str) -> Ints:
        """The variables of this wire, by port."""
        return WIRES.index(name) * len(self.ports) + np.arange(len(self.ports))

    def linearise(self, conditions: Floats) -> Linearised:
        """`conditions` have the rows angle, |V|, P and Q, and a column for each port."""
        sheet = Sheet(conditions, np.array([port.plant for port in self.ports]))
        # A branch that a plant does not take may divide by 0. The equations are checked.
        with np.errstate(all="ignore"):
            for records, plants, constants in self._groups:
                model, diagram = MODELS[records[0].name], Diagram(sheet, records, plants, constants)
                model.draw(constants, diagram)
                for n, (name, bound) in enumerate(model.gives(constants).items()):
                    diagram.limit(name, 1 if n else -1, diagram.pm.rest, bound)
        skipped = [
            substitute(record, f"this {record.name} {_BARE_LEAD}", "loses that term", self.strict)
            for record in dict.fromkeys(sheet.bare_leads)
        ]
        owner = np.concatenate(sheet.owners)
        return Linearised(*sheet.matrices(), owner, sheet.limits, sheet.dead_bands, skipped)

    def substituted(self, linearised: Linearised) -> list[str]:
        """All that departs from the DYR file. If `strict`, a broken limit is a `ControlsError`."""
        broken = list(linearised.broken())
        if broken and self.strict:
            raise ControlsError(
                f"the controls cannot hold the operating point of {self.network.name}: "
                f"{some_of((f'({each})' for each in broken), 3)}. With {LENIENT} such limits are "
                "widened"
            )
        widened = (f"{each}, so that limit is widened" for each in broken)
        return [*self._substituted, *linearised.skipped, *widened]

    def cautions(self, linearised: Linearised) -> list[str]:
        """What the user must know about how the records are taken, as sentences."""
        network, found = self.network, list(self._cautions)
        machines = self.table[self.table.is_machine]
        inertia = machines.inertia(network.base_mva)
        if not np.allclose(network.damping[machines.node], inertia, atol=0):
            found.append(
                "The detailed model has the DYR file's inertia, not the network's weights."
            )
        if cut := list(dict.fromkeys(linearised.dead_bands)):
            found.append(
                f"A dead band keeps small swings out of {counted(len(cut), 'control')}, so larger "
                f"swings may be damped differently. The first is the {cut[0].name} at "
                f"{cut[0].place}."
            )
        return found


def stator_resistance(network: Network, table: GeneratorTable) -> Floats:
    """Each machine's Ra, on its own base. Its link holds the resistance of the step-up too."""
    assert network.ac is not None
    link = network.ac.resistance[table.link] * table.mva / network.base_mva
    return np.where(table.is_machine, link / table.tap_step_up**2 - table.r_step_up, 0.0)
