"""λ₂ of the AC model, as a grey box that solves the power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel

from ... import sizes
from ...errors import InputError, NoSteadyStateError
from ...network import Complexes, Floats, Ints, Mask, Network
from ...network.voltage_control import without_reactive_limits
from ...numerics.ac.collapse import KEPT_MARGIN, has_margin
from ...numerics.ac.inputs import AcInputs
from ...numerics.ac.point import AcPoint
from ...numerics.ac.readings import first_heating, readings_gradient
from ...numerics.ac.sensitivity import Gradient
from ...numerics.ac.smoothing import Smooth, merged_modes, soft_minimum
from ...numerics.clock import check_time
from ...numerics.secant import SecantHessian
from .greybox import CROWDED, Lambda2GreyBox

_MODES = 5
#: A solve that has made this many evaluations for its Hessians has stalled.
_MOST_DIFFERENCES = 12_000


class NoPowerFlow(NoSteadyStateError, PyNumeroEvaluationError):
    """At a trial point, this makes IPOPT shorten its step."""


def dense_matrix(values: Floats) -> sp.coo_matrix:
    """Zeros stay stored, so that the pattern never changes."""
    return sp.coo_matrix((values.ravel(), np.indices(values.shape).reshape(2, -1)), values.shape)


@dataclass
class Terms:
    """A weighted sum of outputs at one point, in a form that needs few adjoint solves."""

    point: AcPoint
    #: The sum has Re Σ on_modes·dλ + on_readings·d`readings` + the derivatives in `others`.
    on_modes: Complexes
    on_readings: Floats
    others: list[Gradient]

    @classmethod
    def none(cls, point: AcPoint) -> Terms:
        count = first_heating(point.network) + 4 * point.network.n_edges
        return cls(point, np.zeros(len(point.eigenvalues), complex), np.zeros(count), [])

    def add_modes(self, multiplier: float, function: Smooth) -> None:
        missing = len(self.on_modes) - len(function.factors)
        self.on_modes = self.on_modes + multiplier * np.append(function.factors, np.zeros(missing))

    def gradient(self, inputs: AcInputs) -> Floats:
        parts = list(self.others)
        if self.on_modes.any():
            parts.append(self.point.gradient_of(self.on_modes))
        if self.on_readings.any():
            parts.append(readings_gradient(self.point.state, self.on_readings[None]))
        none = np.zeros(inputs.count(self.point.network))
        return sum((inputs.select(part)[0] for part in parts), none)


class AcGreyBox(Lambda2GreyBox):
    """Its output is the soft minimum of the AC modes. It holds the power flow of its state.

    Its Hessian comes from differences of the gradient, and covers the state's other outputs too.
    That costs a power flow for each input, so a solver may first have one that is learnt.
    """

    solves_flow = True

    def __init__(self, network: Network, inputs: AcInputs, hessian: str = "auto") -> None:
        super().__init__(network, hessian, inputs.count(network))
        self.inputs, self.tuned = inputs, inputs.tuned
        #: The grey boxes that give the state's other outputs to a solver.
        self.others: list[AcOutputs] = []
        #: The inputs that a solver can move.
        self.free: Mask = np.ones(self._size, dtype=bool)
        #: Those that are no constants, if their curvature is learnt here and not by IPOPT's L-BFGS.
        self.learning: Mask | None = None
        #: How often each bus has reached or left its lower and its upper reactive limit.
        self.switchings = np.zeros((2, network.n_buses), np.intp)
        self._last: AcPoint | None = None
        self._point: AcPoint | None = None
        self.rest()

    def __getstate__(self) -> dict[str, object]:
        """A point holds factors that cannot be copied."""
        return {**self.__dict__, "_point": None, "_last": None}

    @property
    def point(self) -> AcPoint:
        if self._point is None:
            self._point = self._solved(self._inputs)
            now, before = (each.state.at_limit for each in (self._point, self._last or self._point))
            self.switchings += [(now == side) != (before == side) for side in (-1, 1)]
            self._last = self._point
        return self._point

    def hold(self, buses: Ints) -> None:
        """Keep these buses from switching at their reactive limits, which rows must then keep."""
        self.network = without_reactive_limits(self.network, buses)
        self._last = None
        self._moved()

    @property
    def soft(self) -> Smooth:
        return soft_minimum(self.point.eigenvalues, self._temperature)

    def smooth(self, temperature: float, *, implicit: bool = False) -> None:
        self._temperature = temperature * self.scale
        self._slopes: Floats | None = None

    def crowded(self) -> bool:
        values = self.point.values
        return bool(np.count_nonzero(values < values[0] + CROWDED * abs(values[0])) > 1)

    def rest(self) -> None:
        super().rest()
        #: Whether a solver is to use the Hessian, which costs an evaluation for each free input.
        self.differenced = False
        self._differences = 0
        self._learnt: tuple[Ints, SecantHessian] | None = None

    def overworked(self) -> bool:
        return self._differences > _MOST_DIFFERENCES

    def offers_hessian(self) -> bool:
        return self.differenced or self.learning is not None

    def sharpen(self) -> bool:
        affordable = self.free.sum() * self.network.n_nodes <= sizes.DIFFERENCED_HESSIAN_WORK
        if self.differenced or self.hessian != "auto" or not affordable:
            return False
        self.differenced = True
        return True

    def stall_cause(self) -> str | None:
        point = self.point
        if not has_margin(point.state, KEPT_MARGIN):
            bus = self.network.node_ids[int(point.state.magnitude.argmin())]
            return f"the grid is near voltage collapse, with its lowest voltage at bus {bus}"
        if merged_modes(point.eigenvalues[:3], 0.0):
            return "two of the slowest modes merge into a complex pair"
        met = [other.met for other in self.others if other.met]
        return met[-1] if met else "the slowest modes meet" if self.crowded() else None

    def find_fault(self) -> str | None:
        return None

    def evaluate_jacobian_outputs(self) -> sp.coo_matrix:
        return dense_matrix(self._gradient())

    def evaluate_hessian_outputs(self) -> sp.coo_matrix:
        if self.learning is not None and not self.differenced:
            free, matrix = self._learn(self.free & self.learning)
        else:
            free, matrix = self._difference()
        rows, columns = np.tril_indices(len(free))
        places = free[rows], free[columns]
        return sp.coo_matrix((matrix[rows, columns], places), (self._size, self._size))

    def _gradient(self) -> Floats:
        """A solver asks for it with the Jacobian, and again with the Hessian."""
        if self._slopes is None:
            self._slopes = self.inputs.select(self.point.gradient_of(self.soft.factors))
        return self._slopes

    def _learn(self, free: Mask) -> tuple[Ints, Floats]:
        gradient = self._gradient()[0]
        if self._learnt is None:
            order = np.argsort(-np.abs(gradient))
            strongest = order[free[order]][: sizes.LEARNT_HESSIAN_INPUTS]
            self._learnt = np.sort(strongest), SecantHessian()
        chosen, secant = self._learnt
        others = (other.evaluate_jacobian_outputs().data for other in self.others)
        jacobian = np.concatenate([gradient, *others]).reshape(-1, self._size)
        # In their usual steps, powers, voltages and couplings have curvatures of one order.
        steps = self.inputs.steps(self.network)[chosen]
        secant.add(self._inputs[chosen] / steps, jacobian[:, chosen] * steps)
        weights = np.concatenate([[self._multiplier], *(each.multipliers for each in self.others)])
        return chosen, secant.matrix(weights) / np.outer(steps, steps)

    def _difference(self) -> tuple[Ints, Floats]:
        free, steps = np.flatnonzero(self.free), self.inputs.steps(self.network)
        steps *= max((other.roughness for other in self.others), default=1.0)
        matrix, here = np.zeros((len(free), len(free))), self._lagrangian_gradient(self.point)
        for row, moved in enumerate(free):
            check_time("finding the Hessian")
            inputs = self._inputs.copy()
            inputs[moved] += steps[moved]
            there = self._lagrangian_gradient(self._solved(inputs))
            matrix[row] = (there - here)[free] / steps[moved]
        self._differences += len(free)
        return free, (matrix + matrix.T) / 2

    def _lagrangian_gradient(self, point: AcPoint) -> Floats:
        terms = Terms.none(point)
        terms.add_modes(self._multiplier, soft_minimum(point.eigenvalues, self._temperature))
        for other in self.others:
            other.add_to(terms)
        return terms.gradient(self.inputs)

    def _moved(self) -> None:
        self._point = self._slopes = None

    def _solved(self, inputs: Floats) -> AcPoint:
        self.evaluations += 1
        try:
            network, omega = self.inputs.applied(self.network, inputs)
            return AcPoint(network, omega, start=self._last, modes=_MODES)
        except (NoSteadyStateError, InputError) as error:
            raise NoPowerFlow(str(error)) from error


class AcOutputs(ExternalGreyBoxModel):
    """Further outputs of the state whose λ₂ the grey box `source` gives."""

    #: The trouble that a solve has met if it has these outputs, for a message.
    met: str | None = None
    #: The factor on the usual step that differences of these outputs' gradients need.
    roughness = 1.0

    def __init__(self, source: AcGreyBox, count: int) -> None:
        self.source, self.multipliers = source, np.zeros(count)

    def add_to(self, terms: Terms) -> None:
        """Add multipliers·outputs at a point nearby. Only the source's `others` need this."""
        raise NotImplementedError

    def input_names(self) -> list[int]:
        return self.source.input_names()

    def output_names(self) -> list[int]:
        return list(range(len(self.multipliers)))

    def set_input_values(self, input_values: Floats) -> None:
        self.source.set_input_values(input_values)

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Any) -> None:
        self.multipliers = np.array(output_con_multiplier_values, dtype=float)

    def evaluate_hessian_outputs(self) -> sp.coo_matrix:
        """It is part of the source's Hessian."""
        return sp.coo_matrix((self.source.n_inputs(),) * 2)
