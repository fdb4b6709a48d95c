"""What a set of the user's own may change, as its rows show."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables

from ..errors import InputError
from ..network import Network
from .constraint_set import ConstraintSet, own_variables, sets_model
from .region import Point, Region, intersection


def regions_of(
    sets: Sequence[ConstraintSet], network: Network, *, with_lines: bool
) -> list[Region]:
    """The region of each set. `with_lines` says that the network ends with any candidates."""
    regions = [_stated(each, network) for each in sets]
    own = [i for i, each in enumerate(sets) if type(each).region is ConstraintSet.region]
    if not own:
        return regions
    others = intersection(regions, network)
    tuned, ac = others.tuned.tolist(), network.ac
    if (lines := others.candidates) is not None:
        if not with_lines:
            network = network.with_branches(replace(lines, coupling=0 * lines.coupling))
        tuned += range(network.n_edges - len(lines), network.n_edges)
    held = None if ac is None or others.voltage_change is None else ac.held
    for i in own:
        regions[i] = _used(sets[i], network, Point(network.omega, network.coupling, held), tuned)
    return regions


def _stated(constraints: ConstraintSet, network: Network) -> Region:
    """The set's region, less what a subclass with a new `declare` may have made untrue."""
    region = constraints.region(network)
    if region.omega is not None or region.norm_floor is not None:
        region = replace(region, movable=np.arange(network.n_nodes))
    for kind in type(constraints).__mro__:
        if "region" in vars(kind):
            break
        if "declare" in vars(kind):
            return replace(region, complete=False, omega=None, norm_floor=None)
    return region


def _used(rules: ConstraintSet, network: Network, start: Point, tuned: list[int]) -> Region:
    """The injections, and the couplings beyond those `tuned`, that the set restricts."""
    try:
        # A set that loops over the couplings means those that are tuned.
        model = sets_model([rules], network, start, tuned)
    except KeyError:
        model = sets_model([rules], network, start, range(network.n_edges))
    rows = model.component_data_objects(pyo.Constraint, active=True)
    used = ComponentSet(v for row in rows for v in identify_variables(row.expr, False))
    used.update(v for v in model.component_data_objects(pyo.Var) if v.bounds != (None, None))
    nodes = [i for i, variable in enumerate(model.omega.values()) if variable in used]
    _refuse_bare_terminals(rules, network, nodes)
    if len(nodes) == network.n_nodes - 1:
        # The balance speaks for the last one.
        nodes = list(range(network.n_nodes))
    edges = sorted({e for e, variable in model.coupling.items() if variable in used} - set(tuned))
    return Region(movable=np.array(nodes, np.intp), tuned=np.array(edges, np.intp))


def _refuse_bare_terminals(rules: ConstraintSet, network: Network, nodes: list[int]) -> None:
    """A rule on a plant's bus, and on none of its machines, would have no hold on the plant."""
    if (machines := network.machines) is None or network.ac is None:
        return
    named = machines.bus_node[np.isin(machines.node, nodes)]
    bare = np.isin(machines.bus_node, np.setdiff1d(nodes, named))
    bare &= (
        np.abs(network.omega[: network.n_buses] + network.ac.losses)[machines.bus_node]
        < 1e-9 * network.unit
    )
    if bare.any():
        bus, machine = (
            network.node_ids[each[bare][0]] for each in (machines.bus_node, machines.node)
        )
        raise InputError(
            f"{type(rules).__name__} uses omega[{bus!r}], but that bus injects nothing itself: "
            f"its plant is omega[{machine!r}]"
        )


def has_unknowns(
    rules: ConstraintSet, network: Network, start: Point, tuned: Iterable[int]
) -> bool:
    """Whether the set has variables whose values do not follow from a point."""
    blocks = sets_model([rules], network, start, tuned).set_blocks
    variables = own_variables([rules], blocks).values()
    for variable in variables:
        variable.set_value(None)
    rules.initialize(blocks[0], network, start)
    return any(variable.value is None for variable in variables)


@dataclass(frozen=True, eq=False)
class AtPlan(ConstraintSet):
    """A set of a problem with new lines, for the choice of a dispatch once the lines are chosen."""

    rules: ConstraintSet
    allowed: Region
    #: The network that ends with the candidates, their rows in it, and the point with the plan.
    network: Network
    rows: list[int]
    plan: Point

    @property
    def identity(self) -> int:
        return self.rules.identity

    def region(self, network: Network) -> Region:
        return replace(self.allowed, candidates=None)

    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        built = {row: float(self.plan.coupling[row]) for row in self.rows}
        block.planned_coupling = pyo.Var(self.rows, initialize=built)
        block.planned_coupling.fix()
        self.rules.declare(block, self.network, omega, block.planned_coupling)
        self.initialize(block, network, self.plan)
        for term in self.rules.coupling_terms(block, self.network).values():
            for switch in identify_variables(term):
                switch.fix()

    def initialize(self, block: BlockData, network: Network, point: Point) -> None:
        self.rules.initialize(block, self.network, point)
