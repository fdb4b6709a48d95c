"""The decisions that an AC power flow depends on, as one vector."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...network import Floats, Ints, Network
from .sensitivity import Gradient

#: The step of the differences, relative to an input's usual size.
_STEP = 1e-6


def node_reactive(network: Network) -> Floats:
    """Each node's reactive injection, apart from what follows its ω or holds a voltage."""
    assert network.ac is not None
    return np.append(-network.ac.reactive, network.ac.machine_reactive)


def with_reactive(network: Network, nodes: Ints, values: Floats) -> Network:
    """The network with these entries of `node_reactive`."""
    assert network.ac is not None
    reactive, table = node_reactive(network), network.stored_generators
    reactive[nodes] = values
    by_bus, by_machine = np.split(reactive, [network.n_buses])
    table = replace(
        table, reactive=np.where(table.is_machine, reactive[table.node], table.reactive)
    )
    ac = replace(network.ac, reactive=-by_bus, machine_reactive=by_machine)
    return replace(network, ac=ac, stored_generators=table)


@dataclass(frozen=True, eq=False)
class AcInputs:
    """In order: all injections, the voltages `held`, the nodes' `reactive` and the `tuned` K."""

    held: Ints
    tuned: Ints
    reactive: Ints = field(default_factory=lambda: np.zeros(0, np.intp))

    def count(self, network: Network) -> int:
        return network.n_nodes + len(self.held) + len(self.reactive) + len(self.tuned)

    def of(self, network: Network, omega: Floats) -> Floats:
        assert network.ac is not None
        return self._joined(omega, network.ac.held, node_reactive(network), network.coupling)

    def applied(self, network: Network, inputs: Floats) -> tuple[Network, Floats]:
        """The network with all but the injections among these inputs, and the injections."""
        ends = np.cumsum([network.n_nodes, len(self.held), len(self.reactive)])
        omega, voltages, reactive, couplings = np.split(inputs, ends)
        if len(reactive):
            network = with_reactive(network, self.reactive, reactive)
        if not (len(voltages) or len(couplings)):
            return network, omega
        assert network.ac is not None
        held, coupling = network.ac.held.copy(), network.coupling.copy()
        held[self.held], coupling[self.tuned] = voltages, couplings
        return replace(network, coupling=coupling, ac=replace(network.ac, held=held)), omega

    def select(self, gradient: Gradient) -> Floats:
        """The derivatives in the inputs, with a row for each quantity."""
        parts = gradient.omega, gradient.voltage, gradient.reactive, gradient.coupling
        return np.atleast_2d(self._joined(*parts))

    def steps(self, network: Network) -> Floats:
        """A step in each input that suits finite differences. Voltages act the most strongly."""
        powers, voltages = np.full(network.n_nodes, network.unit), np.full(network.n_buses, 0.1)
        couplings = np.where(network.coupling, np.abs(network.coupling), network.unit)
        return _STEP * self._joined(powers, voltages, powers, couplings)

    def _joined(self, omega: Floats, voltage: Floats, reactive: Floats, coupling: Floats) -> Floats:
        chosen = voltage[..., self.held], reactive[..., self.reactive], coupling[..., self.tuned]
        return np.concatenate([omega, *chosen], axis=-1)
