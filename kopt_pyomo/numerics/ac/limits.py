"""The limits on voltages and reactive power that an AC optimum keeps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...errors import NoSteadyStateError
from ...network import Floats, Mask, Network
from ...network.power_flow import Circuit, PowerFlow
from .capability import CurveLimit, curve_limits
from .readings import supplied

#: A limit that the start sets is this much wider, so that the start lies inside it.
_ROOM = 2e-7


@dataclass(frozen=True, eq=False)
class AcLimits:
    """Each array has a row for the lower and one for the upper limit, and a column for each bus."""

    voltage: Floats
    #: The limits on what the bus's regulating generators supply together.
    reactive: Floats
    curves: tuple[CurveLimit, ...] = ()
    #: Whether each bus must stay on the side of its reactive limits that it starts on.
    no_switching: bool = False

    @classmethod
    def none(cls, network: Network) -> AcLimits:
        free = np.outer([-np.inf, np.inf], np.ones(network.n_buses))
        return cls(free, free)

    @classmethod
    def of_case(cls, network: Network) -> AcLimits:
        """The limits as the case gives them."""
        ac = network.ac
        assert ac is not None
        voltage = np.array([ac.voltage_low, ac.voltage_high])
        return cls(voltage, np.array([ac.supplied_low, ac.supplied_high]), curve_limits(network))

    @classmethod
    def kept(cls, network: Network) -> AcLimits:
        """The case's limits. One that the network's own point breaks is moved out to that point."""
        circuit, own = Circuit(network), cls.of_case(network)
        ac, voltage, reactive = circuit.ac, own.voltage, own.reactive
        try:
            state = circuit.solve(network.omega)
        except NoSteadyStateError:
            held = np.array([np.fmin(voltage[0], ac.held), np.fmax(voltage[1], ac.held)])
            return replace(own, voltage=held)
        return cls(
            _around(voltage, state.magnitude, _ROOM),
            _around(reactive, supplied(state), _ROOM * network.unit),
            tuple(
                replace(each, most=each.most + max(each.excess(state) + _ROOM * network.unit, 0.0))
                for each in own.curves
            ),
        )

    def as_rows(self, network: Network, held: Mask, switching: Mask) -> AcLimits:
        """With the case's reactive limits at the buses `held`, and none where the flow switches."""
        unset = held & np.isinf(self.reactive)
        reactive = np.where(unset, self.of_case(network).reactive, self.reactive)
        return replace(self, reactive=np.where(switching, self.none(network).reactive, reactive))

    def rebased(self, unit: float) -> AcLimits:
        curves = tuple(each.rebased(unit) for each in self.curves)
        return replace(self, reactive=self.reactive / unit, curves=curves)

    def excess(self, state: PowerFlow) -> tuple[Floats, Floats]:
        """How far each bus's voltage, and its reactive supply, lie outside; negative if inside."""
        reactive = _outside(self.reactive, supplied(state))
        for each in self.curves:
            reactive[each.bus] = max(reactive[each.bus], each.excess(state))
        return _outside(self.voltage, state.magnitude), reactive


def _around(limits: Floats, values: Floats, room: float) -> Floats:
    return np.array([np.minimum(limits[0], values - room), np.maximum(limits[1], values + room)])


def _outside(limits: Floats, values: Floats) -> Floats:
    return np.maximum(limits[0] - values, values - limits[1])
