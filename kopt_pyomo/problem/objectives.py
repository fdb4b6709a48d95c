"""What `optimize` aims at: the highest λ₂, the least change, or the least cost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ..errors import InputError, some_of, warn
from ..network import Floats, Network
from ..network.sharing import beyond_noise
from ..numerics.flow import FlowModel
from ..pyomo_tools.components import linear_sum
from ..pyomo_tools.rows import Term, evaluate
from .levers import Levers
from .ranges import declare_rises, initialize_rises
from .region import Point

#: Beside a redispatch, the whole range of another lever counts as this share of a usual power.
_TIE_BREAK = 1e-4


class Objective(ABC):
    """An objective other than λ₂. It is minimised."""

    name: ClassVar[str]
    needs_outputs: ClassVar[bool] = False

    def check(self, levers: Levers) -> None:  # noqa: B027
        """Refuse a problem that lacks what the objective needs."""

    def is_convex(self, levers: Levers) -> bool:
        return True

    @abstractmethod
    def declare(self, model: BlockData, levers: Levers) -> Term:
        """The objective in the user's units. Its own components go into the block `model.aim`."""

    @abstractmethod
    def initialize(self, model: BlockData, levers: Levers, point: Point) -> None:
        """Give the variables of `aim` the values that go with the point that the model holds."""

    @abstractmethod
    def value(self, levers: Levers, network: Network, omega: Floats) -> float:
        """The objective for this grid, whose last branches are any lines that were built."""

    def unit(self, levers: Levers) -> str:
        return ""


class LeastChange(Objective):
    """The cost of the lines if there are any, and else the power moved.

    Set points and couplings count by their share of their range or size. Beside a redispatch, they
    only break ties.
    """

    name = "least-change"

    def declare(self, model: BlockData, levers: Levers) -> Term:
        network, block = levers.network, model.aim
        if levers.candidates is not None:
            per_coupling = levers.candidates.cost / levers.candidates.coupling
            return linear_sum(per_coupling.tolist(), model.coupling.values())
        variables = [*model.voltage.values(), *model.coupling.values()]
        start, weights = _others(levers, network).tolist(), _weights(levers).tolist()
        block.change = pyo.Var(range(len(variables)), bounds=(0, None), initialize=0.0)
        block.at_least = pyo.ConstraintList()
        for variable, first, change in zip(variables, start, block.change.values(), strict=True):
            block.at_least.add(change >= variable - first)
            block.at_least.add(change >= first - variable)
        moved = declare_rises(block, network, model.omega, levers.omega_bounds[1] > network.omega)
        return network.base_mva * moved + linear_sum(weights, block.change.values())

    def initialize(self, model: BlockData, levers: Levers, point: Point) -> None:
        if levers.candidates is None:
            initialize_rises(model.aim, levers.network, point.omega)
            changes = _others(levers, levers.grid_at(point)) - _others(levers, levers.network)
            model.aim.change.set_values(dict(enumerate(np.abs(changes).tolist())))

    def value(self, levers: Levers, network: Network, omega: Floats) -> float:
        start = levers.network
        if levers.candidates is not None:
            return float(levers.candidates.cost @ (network.coupling[levers.tuned_edges] != 0))
        if levers.tunes_omega:
            changes = beyond_noise(omega - start.omega, omega)
            return float(np.abs(changes).sum() / 2 * start.base_mva)
        return float(_weights(levers) @ np.abs(_others(levers, network) - _others(levers, start)))

    def unit(self, levers: Levers) -> str:
        if levers.builds_lines:
            return " of the budget"
        return " MW" if levers.tunes_omega else ""


class LeastCost(Objective):
    """The cost of generation for each hour. In the AC flow it pays for the losses too."""

    name, needs_outputs = "least-cost", True

    def check(self, levers: Levers) -> None:
        network, table = levers.network, levers.network.generator_table
        if not any(table.costs):
            raise InputError(
                f'objective="least-cost" needs cost curves, and {network.name} has none. They are '
                "read from MATPOWER, pandapower, Egret and PyPSA cases"
            )
        if not levers.tunes_omega:
            raise InputError(
                'objective="least-cost" needs a set that moves the outputs, such as Redispatch'
            )
        curves = [(row, table.costs[row]) for row in np.flatnonzero(table.low < table.high)]
        if bent := [table.label(r) for r, c in curves if c and c.points and not c.is_convex]:
            raise InputError(
                f"the slopes of the piecewise linear cost of {some_of(bent, 3)} fall, which would "
                "take integer decisions: give a convex curve"
            )
        if free := [table.label(row) for row, curve in curves if curve is None]:
            warn(f"The case gives no cost for {some_of(free, 3)}, whose output counts as free.")

    def is_convex(self, levers: Levers) -> bool:
        return all(curve.is_convex for curve in levers.network.generator_table.costs if curve)

    def declare(self, model: BlockData, levers: Levers) -> Term:
        table, block, total = levers.network.generator_table, model.aim, []
        block.cost, block.segment = pyo.Var(range(len(table)), dense=False), pyo.ConstraintList()
        for row, mw in _megawatts(model, levers).items():
            curve = table.costs[row]
            assert curve is not None
            if isinstance(mw, float):
                total.append(curve(mw))
            elif curve.points:
                for slope, intercept in curve.segments:
                    block.segment.add(block.cost[row] >= slope * mw + intercept)
                total.append(block.cost[row])
            else:
                total += [c * mw**power for power, c in enumerate(curve.coefficients) if c]
        return pyo.quicksum(total)

    def initialize(self, model: BlockData, levers: Levers, point: Point) -> None:
        curves, outputs = levers.network.generator_table.costs, _megawatts(model, levers)
        for row, variable in model.aim.cost.items():
            variable.set_value(curves[row](np.nan_to_num(evaluate(outputs[row]))))

    def value(self, levers: Levers, network: Network, omega: Floats) -> float:
        cost = generation_cost(network, omega, levers.flow_model)
        return np.nan if cost is None else cost

    def unit(self, levers: Levers) -> str:
        return " per hour"


OBJECTIVES = {"lambda2": None} | {each.name: each for each in (LeastChange(), LeastCost())}


def generation_cost(network: Network, omega: Floats, flow: FlowModel) -> float | None:
    """The cost for each hour, or None without cost curves or without the flow's slack output."""
    table, extra = network.stored_generators, 0.0
    if any(table.costs) and not flow.lossless:
        if (state := flow.solve(network, omega).power_flow) is None:
            return None
        extra = state.extra
    return table.cost(network.outputs_at(omega) + table.slack_share * extra, network.base_mva)


def _megawatts(model: BlockData, levers: Levers) -> dict[int, Term]:
    """The output of each generator that has a cost, by row."""
    network, physics, outputs = levers.network, model.sync.physics, {}
    table = network.generator_table
    for row in (row for row, curve in enumerate(table.costs) if curve):
        output = physics.output.get(row, physics.injection[table.node[row]])
        if table.slack_share[row] and not levers.flow_model.lossless:
            output = output + float(table.slack_share[row]) * model.sync.intact.extra_output()
        outputs[row] = network.base_mva * output
    return outputs


def _others(levers: Levers, network: Network) -> Floats:
    """The set points and then the couplings that are decisions."""
    held = np.zeros(0) if network.ac is None else network.ac.held[levers.tuned_voltages]
    return np.append(held, network.coupling[levers.tuned_edges])


def _weights(levers: Levers) -> Floats:
    network, ranges = levers.network, [levers.region.voltage_change] * len(levers.tuned_voltages)
    sizes = np.append(np.array(ranges, float), np.abs(network.coupling[levers.tuned_edges]))
    weight = _TIE_BREAK * levers.power_scale * network.base_mva if levers.tunes_omega else 1.0
    return weight / np.where(sizes, sizes, 1.0)
