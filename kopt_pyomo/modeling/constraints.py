"""Constraint sets: what an optimisation may change, as named Pyomo components."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData

from ..errors import InputError, check_number
from ..network import BranchRef, Floats, Mask, Network
from ..numerics.outages import find_lines
from .rows import excess, size
from .state import linear_sum, node_set


class ConstraintSet(ABC):
    """Base of all constraint sets. A new one needs only a `name` and `declare`."""

    #: The name of the set's block in the model.
    name: ClassVar[str] = "custom"
    #: Whether the injections become variables.
    tunes_omega: ClassVar[bool] = True
    #: Whether the loads may change.
    moves_loads: ClassVar[bool] = True
    #: Whether it says the same of the network on any base, as one with no power of its own does.
    unit_free: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Inherited bounds would no longer be all that a new `declare` says.
        if "declare" in vars(cls) and "omega_bounds" not in vars(cls):
            cls.omega_bounds = ConstraintSet.omega_bounds  # type: ignore[method-assign]
        cls.unit_free = vars(cls).get("unit_free", False)

    @abstractmethod
    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        """Add components to `block`. `omega` is indexed by node id, `coupling` by branch row."""

    def omega_bounds(self, network: Network) -> tuple[Floats, Floats] | None:
        """Lower and upper bounds on ω if the set is exactly that box, which makes it provable."""
        return None

    def tuned_edges(self, network: Network) -> list[int]:
        """The branches whose couplings become variables."""
        return []

    def initialize(  # noqa: B027
        self, block: BlockData, network: Network, omega: Floats, coupling: Floats
    ) -> None:
        """Give any variables of the set's own the values that go with this point."""


@dataclass(frozen=True)
class Unconstrained(ConstraintSet):
    """Σω = 0 alone. Without phase shifts the optimum is the ceiling `lambda2_graph`."""

    name: ClassVar[str] = "unconstrained"
    unit_free: ClassVar[bool] = True

    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        """The model's own `balance` is the only constraint."""

    def omega_bounds(self, network: Network) -> tuple[Floats, Floats]:
        return np.full(network.n_nodes, -np.inf), np.full(network.n_nodes, np.inf)


@dataclass(frozen=True)
class EuclideanNorm(ConstraintSet):
    """‖ω‖² ≥ fraction·‖ω₀‖². Component: `norm.floor`."""

    fraction: float = 0.99
    name: ClassVar[str] = "norm"
    unit_free: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("fraction", self.fraction, above=0)

    def floor(self, network: Network) -> float:
        return float(self.fraction * network.omega @ network.omega)

    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        # A small norm is measured against itself, or any solver's tolerance would swallow it.
        unit = min(self.floor(network), 1.0) or 1.0
        norm = sum(injection**2 for injection in omega.values())
        block.floor = pyo.Constraint(expr=norm / unit >= self.floor(network) / unit)
        if not network.omega.any():
            # Always true, but its zero gradient at the optimum would stall the solver.
            block.floor.deactivate()


@dataclass(frozen=True)
class Box(ConstraintSet):
    """Problem 1: |ω − ω₀| ≤ alpha·|ω₀|. Components: `box.supply`, `box.demand`, `box.relay`."""

    alpha: float
    name: ClassVar[str] = "box"
    unit_free: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, above=0, at_most=1)

    def omega_bounds(self, network: Network) -> tuple[Floats, Floats]:
        reach = self.alpha * np.abs(network.omega)
        return network.omega - reach, network.omega + reach

    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        _declare_bounds(block, network, omega, Box.omega_bounds(self, network))


@dataclass(frozen=True)
class FixedDemand(ConstraintSet):
    """Problem 2: supply moves within ±alpha·ω₀, and all else stays.

    Components: `fixed_demand.supply`, `fixed_demand.demand`, `fixed_demand.relay`.
    """

    alpha: float
    name: ClassVar[str] = "fixed_demand"
    unit_free: ClassVar[bool] = True
    moves_loads: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, above=0, at_most=1)

    def omega_bounds(self, network: Network) -> tuple[Floats, Floats]:
        reach = self.alpha * np.maximum(network.omega, 0.0)
        return network.omega - reach, network.omega + reach

    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        _declare_bounds(block, network, omega, FixedDemand.omega_bounds(self, network))


@dataclass(frozen=True)
class Redispatch(ConstraintSet):
    """Generators move anywhere within their own limits; ratings hold, and loads stay.

    max_mw: the most power to move, Σ|Δω|/2, in MW.

    Components: `redispatch.generator` and `redispatch.demand` by node and, with `max_mw`, the
    variable `redispatch.raised`, `redispatch.rise` and `redispatch.budget`.
    """

    max_mw: float | None = None
    name: ClassVar[str] = "redispatch"
    unit_free: ClassVar[bool] = True
    moves_loads: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.max_mw is not None:
            check_number("max_mw", self.max_mw, at_least=0)

    def generator_bounds(self, network: Network) -> tuple[Floats, Floats]:
        if network.limits is None:
            raise InputError(
                f"{network.name} has no generator limits, which Redispatch needs: load a grid "
                "case, or use FixedDemand"
            )
        limits = network.limits
        low, high = (
            side - limits.generation for side in (limits.generation_min, limits.generation_max)
        )
        return network.omega + low, network.omega + high

    def omega_bounds(self, network: Network) -> tuple[Floats, Floats] | None:
        return self.generator_bounds(network) if self.max_mw is None else None

    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        low, high = self.generator_bounds(network)
        stays = (low == network.omega) & (high == network.omega)
        limited = np.isfinite(low) | np.isfinite(high)
        declare_ranges(block, "generator", network, omega, (low, high), limited & ~stays)
        declare_ranges(block, "demand", network, omega, (low, high), stays)
        self.declare_budget(block, network, omega)

    def declare_budget(self, block: BlockData, network: Network, omega: pyo.Var) -> None:
        """The injections stay balanced, so the power moved is the sum of the rises."""
        if self.max_mw is None:
            return
        rising = np.flatnonzero(self.generator_bounds(network)[1] > network.omega).tolist()
        block.rising = node_set([network.node_ids[i] for i in rising])
        block.raised = pyo.Var(block.rising, bounds=(0, None), initialize=0.0)
        block.rise = pyo.Constraint(block.rising)
        variables = list(omega.values())
        for i, (node, raised) in zip(rising, block.raised.items(), strict=True):
            block.rise[node] = variables[i] - raised <= float(network.omega[i])
        if rising:
            moved = linear_sum([1.0] * len(rising), block.raised.values())
            block.budget = pyo.Constraint(expr=moved <= self.max_mw / network.base_mva)

    def initialize(
        self, block: BlockData, network: Network, omega: Floats, coupling: Floats
    ) -> None:
        for node, raised in block.raised.items() if self.max_mw is not None else ():
            place = network.position[node]
            raised.set_value(max(float(omega[place] - network.omega[place]), 0.0))


@dataclass(frozen=True)
class TotalCoupling(ConstraintSet):
    """ΣK fixed and K ≥ 0; with `alpha`, |K − K₀| ≤ alpha·K₀; with `branches`, only those move.

    Branches without a positive coupling stay fixed. Components: `total_coupling.total`,
    `total_coupling.nonnegative` and, with `alpha`, `total_coupling.range`.
    """

    alpha: float | None = None
    branches: Iterable[BranchRef] | None = None
    name: ClassVar[str] = "total_coupling"
    unit_free: ClassVar[bool] = True
    tunes_omega: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.alpha is not None:
            check_number("alpha", self.alpha, above=0, at_most=1)
        if isinstance(self.branches, Iterable) and not isinstance(self.branches, str):
            object.__setattr__(self, "branches", tuple(self.branches))

    def tuned_edges(self, network: Network) -> list[int]:
        chosen = self.branches
        edges = (
            np.flatnonzero(network.is_line).tolist()
            if chosen is None
            else find_lines(network, chosen)
        )
        if not (tuned := sorted(edge for edge in edges if network.coupling[edge] > 0)):
            raise InputError("TotalCoupling has no branch with a positive coupling to tune")
        return tuned

    def coupling_bounds(self, start: Floats) -> tuple[Floats, Floats]:
        if self.alpha is None:
            return np.zeros(len(start)), np.full(len(start), np.inf)
        return (1 - self.alpha) * start, (1 + self.alpha) * start

    def declare(
        self, block: BlockData, network: Network, omega: pyo.Var, coupling: pyo.Var
    ) -> None:
        edges = self.tuned_edges(network)
        total = linear_sum([1.0] * len(edges), [coupling[edge] for edge in edges])
        block.total = pyo.Constraint(expr=total == float(network.coupling[edges].sum()))
        block.nonnegative = pyo.Constraint(edges, rule={e: coupling[e] >= 0 for e in edges})
        if self.alpha is not None:
            low, high = (side.tolist() for side in self.coupling_bounds(network.coupling))
            ranges = {e: (low[e], coupling[e], high[e]) for e in edges}
            block.range = pyo.Constraint(edges, rule=ranges)


def declare_ranges(
    block: BlockData,
    name: str,
    network: Network,
    omega: pyo.Var,
    bounds: tuple[Floats, Floats],
    which: Mask,
) -> None:
    """Add the constraint `name`, indexed by node id: ω within `bounds` at the nodes `which`."""
    places = np.flatnonzero(which).tolist()
    nodes = node_set([network.node_ids[i] for i in places])
    block.add_component(f"{name}_nodes", nodes)
    block.add_component(name, rows := pyo.Constraint(nodes))
    low, high, variables = bounds[0].tolist(), bounds[1].tolist(), list(omega.values())
    for i in places:
        fixed = low[i] == high[i]
        rows[network.node_ids[i]] = (
            (variables[i], low[i]) if fixed else (_side(low[i]), variables[i], _side(high[i]))
        )


def _side(bound: float) -> float | None:
    return bound if np.isfinite(bound) else None


def _declare_bounds(
    block: BlockData, network: Network, omega: pyo.Var, bounds: tuple[Floats, Floats]
) -> None:
    declare_ranges(block, "supply", network, omega, bounds, network.omega > 0)
    declare_ranges(block, "demand", network, omega, bounds, network.omega < 0)
    declare_ranges(block, "relay", network, omega, bounds, network.omega == 0)


def declare_sets(
    model: BlockData, sets: Iterable[ConstraintSet], network: Network
) -> list[BlockData]:
    """Add one block for each set to a model that has `omega` and `coupling`."""
    blocks = []
    for each in sets:
        model.add_component(unique_component_name(model, each.name), block := pyo.Block())
        each.declare(block, network, model.omega, model.coupling)
        blocks.append(block)
    return blocks


def row_violations(
    sets: Sequence[ConstraintSet], network: Network, omega: Floats, coupling: Floats
) -> tuple[float, float]:
    """The most by which a point breaks a row of these sets, in its units and relative."""
    model = pyo.ConcreteModel()
    model.nodes = node_set(network.node_ids)
    model.omega = pyo.Var(model.nodes)
    for variable, value in zip(model.omega.values(), omega.tolist(), strict=True):
        variable.set_value(value)
    model.coupling = pyo.Var(range(len(coupling)), initialize=dict(enumerate(coupling.tolist())))
    for each, block in zip(sets, declare_sets(model, sets, network), strict=True):
        each.initialize(block, network, omega, coupling)
    rows = model.component_data_objects(pyo.Constraint, active=True)
    broken = [(row, amount) for row in rows if (amount := excess(row))]
    relative = (amount / size(row.body, network.unit) for row, amount in broken)
    return max((amount for _, amount in broken), default=0.0), max(relative, default=0.0)
