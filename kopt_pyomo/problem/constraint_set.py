"""What every constraint set offers, and how sets are put into a model and judged at a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from ..network import Floats, Network
from ..pyomo_tools.components import node_set
from ..pyomo_tools.rows import Term, beyond, excess, size
from .region import Point, Region, set_point_nodes


class ConstraintSet(ABC):
    """The base class of the sets that say what `optimize` may change.

    A set of your own needs only `declare`. It frees the injections and couplings that its rows
    use, unless another set moves them already. It may declare variables of its own.

    Attributes:
        name: the name of the set's block in the model.

    Example:
        >>> import pyomo.environ as pyo
        >>> import kopt_pyomo as kopt
        >>> class Cap(kopt.ConstraintSet):
        ...     name = "cap"
        ...
        ...     def declare(self, block, network, omega, coupling):
        ...         block.export = pyo.Constraint(expr=omega[123] + omega[223] <= 10)
        >>> kopt.build_model(kopt.load("rts96"), [kopt.Box(0.3), Cap()]).cap.export.ub
        10
    """

    name: ClassVar[str] = "custom"
    #: Whether the loads may change.
    moves_loads: ClassVar[bool] = True
    #: Whether the set means the same on any MVA base, as one that holds no per-unit figure does.
    #: Only a class's own value counts, since a subclass may add such a figure.
    unit_free: ClassVar[bool] = False

    @abstractmethod
    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        """Add the set's Pyomo components to its block.

        Args:
            block: the empty block that belongs to this set.
            network: the grid at the start.
            omega: the variables of the injections, by node id.
            coupling: the variables of the tuned couplings, by branch row.

        Example:
            >>> import pyomo.environ as pyo
            >>> import kopt_pyomo as kopt
            >>> net, m = kopt.load("rts96"), pyo.ConcreteModel()
            >>> m.omega, m.box = pyo.Var(net.node_ids), pyo.Block()
            >>> kopt.Box(0.1).declare(m.box, net, m.omega, None)
            >>> print(f"{m.box.demand[103].lb:.2f} to {m.box.demand[103].ub:.2f}")
            -1.98 to -1.62
        """

    def region(self, network: Network) -> Region:
        """What `declare` allows. Without it, the set's rows show what may change."""
        return Region()

    @property
    def identity(self) -> int:
        """What tells this set's own variables from those of another."""
        return id(self)

    def coupling_terms(self, block: BlockData, network: Network) -> dict[int, Term]:
        """The couplings that are expressions in the set's own variables, by branch row."""
        return {}

    def initialize(self, block: BlockData, network: Network, point: Point) -> None:  # noqa: B027
        """Give any variables of the set's own the values that go with this point."""


def declare_voltages(
    model: BlockData, network: Network, nodes: list[int], values: Floats | None
) -> None:
    """Add the variable `voltage`, with an entry for each of these buses."""
    model.held_buses = node_set([network.node_ids[node] for node in nodes])
    model.voltage = pyo.Var(model.held_buses, doc="The voltages that are decisions, per unit")
    if values is not None:
        for node, variable in zip(nodes, model.voltage.values(), strict=True):
            variable.set_value(float(values[node]))


def declare_sets(
    model: BlockData, sets: Iterable[ConstraintSet], network: Network
) -> list[BlockData]:
    """Add one block for each set to a model that has `omega`, `coupling` and `voltage`."""
    blocks = []
    for each in sets:
        model.add_component(unique_component_name(model, each.name), block := pyo.Block())
        decisions = [*model.omega.values(), *model.coupling.values()]
        free = [(variable, variable.value) for variable in decisions if not variable.fixed]
        each.declare(block, network, model.omega, model.coupling)
        # What a set fixes becomes a row, since solvers and checks give the variables other values.
        if fixed := [(variable, value) for variable, value in free if variable.fixed]:
            block.add_component(unique_component_name(block, "fixed"), rows := pyo.ConstraintList())
            for variable, value in fixed:
                variable.unfix()
                rows.add(variable == variable.value)
                variable.set_value(value, skip_validation=True)
        blocks.append(block)
    return blocks


def sets_model(
    sets: Sequence[ConstraintSet], network: Network, point: Point, tuned: Iterable[int]
) -> pyo.ConcreteModel:
    """A model of these sets alone, whose variables hold this point."""
    model = pyo.ConcreteModel()
    model.nodes = node_set(network.node_ids)
    model.omega = pyo.Var(model.nodes)
    for variable, value in zip(model.omega.values(), point.omega.tolist(), strict=True):
        variable.set_value(value)
    couplings = {edge: float(point.coupling[edge]) for edge in tuned}
    model.coupling = pyo.Var(list(couplings), initialize=couplings)
    held = [] if point.voltage is None else set_point_nodes(network)
    declare_voltages(model, network, held, point.voltage)
    model.set_blocks = declare_sets(model, sets, network)
    initialize_sets(sets, model.set_blocks, network, point)
    return model


def initialize_sets(
    sets: Sequence[ConstraintSet], blocks: Sequence[BlockData], network: Network, point: Point
) -> None:
    """Give the sets' own variables the values that go with this point."""
    known = own_variables(sets, blocks) if point.own else {}
    for name in known.keys() & point.own.keys():
        known[name].set_value(point.own[name], skip_validation=True)
    for each, block in zip(sets, blocks, strict=True):
        each.initialize(block, network, point)


def own_variables(sets: Sequence[ConstraintSet], blocks: Sequence[BlockData]) -> dict[str, VarData]:
    """The sets' free variables, by names that are the same in every model that has the set."""
    return {
        f"{each.identity} {variable.getname(fully_qualified=True, relative_to=block)}": variable
        for each, block in zip(sets, blocks, strict=True)
        for variable in block.component_data_objects(pyo.Var)
        if not variable.fixed
    }


def row_violations(
    sets: Sequence[ConstraintSet], network: Network, point: Point, tuned: Iterable[int]
) -> tuple[float, float]:
    """The most by which a point breaks these sets' rows or bounds, in their units and relative."""
    model = sets_model(sets, network, point, tuned)
    broken = [(row.body, excess(row)) for row in model.component_data_objects(pyo.Constraint, True)]
    variables = (v for v in model.component_data_objects(pyo.Var) if v.value is not None)
    broken += [(v, beyond(v.value, *v.bounds)) for v in variables]
    relative = (amount / size(term, network.unit) for term, amount in broken if amount)
    return max((amount for _, amount in broken), default=0.0), max(relative, default=0.0)
