"""A floor on the damping ratio of the detailed model's modes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData

from ..blocks.swing.ac_greybox import AcGreyBox, AcOutputs, NoPowerFlow, dense_matrix
from ..detailed.pencil import LOADS, Loads, check_loads
from ..detailed.records import dynamic_models
from ..errors import InputError, NoSteadyStateError, check_number
from ..measures.damping.modes import BAND, Band, Modes, check_band
from ..measures.damping.smooth import SmoothDamping, smooth_damping
from ..network import Floats, Network
from ..network.power_flow import Circuit, PowerFlow
from ..numerics.ac.inputs import AcInputs
from .constraints import ConstraintSet
from .region import DampingFloor, Point, Region

#: The grey box does not follow a mode whose ratio is this far above the floor.
_HEADROOM = 0.1
#: A solution stays this far above the floor, in per cent, so that no rounding takes it below.
_CLEARANCE = 1e-4


@dataclass(frozen=True)
class MinDamping(ConstraintSet):
    """Every electromechanical mode of the detailed model keeps at least this damping ratio.

    It needs the AC flow, and a DYR file with detailed models. It moves nothing itself, so give it
    together with a set such as `Redispatch` or `Voltages`. It holds for the intact grid, and also
    keeps the exciters and governors within their limits. The result reports the damping.

    Its components are the variables `min_damping.percent` (the least ratios, in per cent) and
    `min_damping.margin`, which the grey box `min_damping.modes` gives, and the rows
    `min_damping.floor` and `min_damping.control_limit`.

    Args:
        ratio: The least damping ratio; 0.05 is 5%.
        band: The lowest and the highest frequency of the modes that count, in hertz.
        loads: The exponents of the loads' P and Q in the voltage, as in `damping_ratios`.
        strict: With False, an unknown control holds its output, and a limit that the start breaks
            is widened to the start.

    Example:
        >>> import kopt_pyomo as kopt
        >>> grid = kopt.load("cases/two_area.raw", machines="cases/two_area.dyr")
        >>> result = kopt.optimize(grid, [kopt.Redispatch(100), kopt.MinDamping(0.052)])
        >>> round(result.damping_ratio, 4)
        0.052
    """

    ratio: float
    band: Band = BAND
    loads: Loads = LOADS
    strict: bool = True
    name: ClassVar[str] = "min_damping"
    unit_free: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("the damping ratio, where 0.05 is 5%,", self.ratio, at_least=0, below=1)
        object.__setattr__(self, "band", check_band(self.band))
        object.__setattr__(self, "loads", check_loads(self.loads))

    def region(self, network: Network) -> Region:
        dynamic_models(network)
        floor = DampingFloor(float(self.ratio), self.band, self.loads, self.strict)
        return Region(damping_floors=(floor,))

    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        voltage = block.parent_block().voltage
        held, tuned = [network.position[bus] for bus in voltage], list(coupling)
        inputs = AcInputs(np.array(held, np.intp), np.array(tuned, np.intp))
        grey_box = DampingGreyBox(AcGreyBox(network, inputs, "lbfgs"), self)
        model, count = grey_box.model, grey_box.model.n_modes
        modes, limits = range(1, count + 1), range(len(model.least_margins))
        block.percent = pyo.Var(modes, doc="The least damping ratios, in per cent")
        block.margin = pyo.Var(limits, doc="How far the controls are from their limits")
        block.shortfall = pyo.Var(initialize=0.0, doc="Freed only in the search for the best ratio")
        block.shortfall.fix()
        # A start that just keeps the floor need not clear it.
        spare = float(model.at_start[0]) - 100 * self.ratio
        least = 100 * self.ratio + (min(spare, _CLEARANCE) if spare > -1e-9 else _CLEARANCE)
        block.floor = pyo.Constraint(modes, rule=lambda b, i: b.percent[i] + b.shortfall >= least)
        block.control_limit = pyo.Constraint(
            limits, rule=lambda b, limit: b.margin[limit] >= float(model.least_margins[limit])
        )
        block.modes = ExternalGreyBoxBlock()
        block.modes.set_external_model(
            grey_box,
            inputs=[*omega.values(), *voltage.values(), *coupling.values()],
            outputs=[*block.percent.values(), *block.margin.values()],
        )
        _set_outputs(block, model.at_start)

    def initialize(self, block: BlockData, network: Network, point: Point) -> None:
        grey_box = block.modes.get_external_model()
        grey_box.set_input_values(np.array([each.value for each in block.modes.inputs.values()]))
        try:
            _set_outputs(block, grey_box.evaluate_outputs())
        except NoPowerFlow:
            # A point without modes does not keep the floor.
            _set_outputs(block, np.full(grey_box.n_outputs(), -100.0))


def _set_outputs(block: BlockData, values: Floats) -> None:
    for variable, value in zip(block.modes.outputs.values(), values.tolist(), strict=True):
        variable.set_value(value)


class DampingGreyBox(AcOutputs):
    """The outputs of `SmoothDamping`, at the power flow that `source` solves. It has no Hessian."""

    def __init__(self, source: AcGreyBox, floor: MinDamping) -> None:
        self.source, self._floor = source, floor
        super().__init__(source, len(self.model.at_start))
        #: The last power flow, its modes, and the Jacobian there once it has been asked for.
        self._last: tuple[PowerFlow, Modes] | None = None
        self._jacobian: Floats | None = None

    def __getstate__(self) -> dict[str, object]:
        """A power flow holds sparse factors, which cannot be copied."""
        return {**self.__dict__, "_last": None}

    @property
    def model(self) -> SmoothDamping:
        floor, network = self._floor, self.source.network
        try:
            ceiling = floor.ratio + _HEADROOM
            return smooth_damping(network, floor.band, ceiling, floor.loads, floor.strict)
        except NoSteadyStateError as error:
            raise InputError(
                f"MinDamping needs a steady state to start from, but {error}"
            ) from error

    def evaluate_outputs(self) -> Floats:
        return self.model.outputs(self._modes())

    def evaluate_jacobian_outputs(self) -> sp.coo_matrix:
        modes, source = self._modes(), self.source
        if self._jacobian is None:
            free, steps = np.flatnonzero(source.free), source.inputs.steps(source.network)
            changes = self.model.changes(modes, (self._nearby(i, steps[i]) for i in free.tolist()))
            self._jacobian = np.zeros((self.n_outputs(), len(steps)))
            self._jacobian[:, free] = changes.T / steps[free]
        return dense_matrix(self._jacobian)

    def _modes(self) -> Modes:
        state = self.source.point.state
        if self._last is None or self._last[0] is not state:
            try:
                self._last, self._jacobian = (state, self.model.modes(state)), None
            except NoSteadyStateError as error:
                raise NoPowerFlow(str(error)) from error
        return self._last[1]

    def _nearby(self, place: int, step: float) -> PowerFlow:
        """The power flow after a small step in one input."""
        source, state = self.source, self.source.point.state
        inputs = source.inputs.of(state.circuit.network, state.omega)
        inputs[place] += step
        network, omega = source.inputs.applied(state.circuit.network, inputs)
        circuit = state.circuit if place < len(omega) else Circuit(network)
        try:
            return circuit.solve(omega, state)
        except NoSteadyStateError as error:
            raise NoPowerFlow(str(error)) from error
