"""A checked statement of one optimisation problem, which every method starts from."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import signature
from typing import TypedDict, TypeVar

import numpy as np

from ..errors import InputError, check_number
from ..network import Floats, Network, check_network
from ..numerics.flow import check_flow, loading_limits, solve_flow
from ..numerics.outages import Outages, resolve_outages, survey_outages
from .constraints import ConstraintSet, TotalCoupling

Constraints = ConstraintSet | Iterable[ConstraintSet]
_Function = TypeVar("_Function", bound=Callable[..., object])


class ProblemOptions(TypedDict, total=False):
    """The options that define a problem. `Problem.checked` holds their defaults."""

    flow: str
    outages: Outages
    max_loading: float
    respect_limits: bool


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise the worst λ₂ over the intact grid and `outages`, inside every constraint set."""

    network: Network
    constraints: tuple[ConstraintSet, ...]
    flow: str
    outages: tuple[int, ...]
    max_loading: float
    respect_limits: bool

    @classmethod
    def checked(
        cls,
        network: Network,
        constraints: Constraints,
        *,
        flow: str = "cutset",
        outages: Outages = None,
        max_loading: float = 0.99,
        respect_limits: bool = False,
    ) -> Problem:
        check_network(network)
        sets = tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)
        if not sets or not all(isinstance(each, ConstraintSet) for each in sets):
            raise InputError(
                f"expected a constraint set such as kopt.Box(alpha=0.1), or a list of them; "
                f"got {constraints!r}"
            )
        if respect_limits and network.limits is None:
            raise InputError(f"{network.name} has no generator limits or ratings to respect")
        return cls(
            network,
            sets,
            check_flow(flow),
            resolve_outages(network, outages),
            check_number("max_loading", max_loading, above=0, below=1),
            bool(respect_limits),
        )

    @property
    def tunes_omega(self) -> bool:
        return any(each.tunes_omega for each in self.constraints)

    @property
    def moves_loads(self) -> bool:
        return self.tunes_omega and all(each.moves_loads for each in self.constraints)

    @cached_property
    def tuned_edges(self) -> list[int]:
        return sorted({e for each in self.constraints for e in each.tuned_edges(self.network)})

    @property
    def rating(self) -> Floats | None:
        limits = self.network.limits
        return limits.rating if self.respect_limits and limits else None

    @property
    def generator_bounds(self) -> tuple[Floats, Floats] | None:
        """The bounds on ω that generator limits set, if they are to be respected."""
        if not (self.respect_limits and self.network.limits and self.tunes_omega):
            return None
        return self.network.limits.omega_bounds(self.network.omega, loads_move=self.moves_loads)

    @cached_property
    def omega_bounds(self) -> tuple[Floats, Floats]:
        """The tightest box on ω. Sets that are not boxes constrain it further."""
        if not self.tunes_omega:
            return self.network.omega, self.network.omega
        free = np.full(self.network.n_nodes, np.inf)
        boxes = [each.omega_bounds(self.network) for each in self.constraints]
        sides = [box for box in (*boxes, self.generator_bounds, (-free, free)) if box is not None]
        return np.max([low for low, _ in sides], axis=0), np.min([up for _, up in sides], axis=0)

    @cached_property
    def coupling_bounds(self) -> tuple[Floats, Floats]:
        """The tightest box on K; a branch that is not tuned has its own coupling on both sides."""
        start = self.network.coupling
        low, high = start.copy(), start.copy()
        low[self.tuned_edges], high[self.tuned_edges] = 0.0, np.inf
        for each in self.constraints:
            if isinstance(each, TotalCoupling):
                edges = each.tuned_edges(self.network)
                own = each.coupling_bounds(start[edges])
                low[edges], high[edges] = (
                    np.maximum(low[edges], own[0]),
                    np.minimum(high[edges], own[1]),
                )
        return low, high

    @cached_property
    def is_box(self) -> bool:
        """Whether `omega_bounds` is all that the constraint sets say."""
        boxes = (each.omega_bounds(self.network) for each in self.constraints)
        return not self.tuned_edges and all(box is not None for box in boxes)

    @property
    def convex(self) -> bool:
        """Whether λ₂ is concave over a convex set, so that a tangent proves an optimum global."""
        return self.is_box and self.flow == "cutset" and self.network.coupling.min() >= 0

    @cached_property
    def reachable(self) -> tuple[Floats, Floats]:
        """`omega_bounds` made finite: no node can inject more than its branches carry."""
        reach = self.network.capacity * self.max_loading
        return np.maximum(self.omega_bounds[0], -reach), np.minimum(self.omega_bounds[1], reach)

    def branch_limits(self, lost: int | None = None) -> Floats:
        """The largest |flow|/K of each branch at the network's own couplings."""
        return loading_limits(self.network, self.max_loading, self.rating if lost is None else None)

    @cached_property
    def imbalance(self) -> float:
        """Σω: zero, unless the bounds hold on to the rounding error that the network came with."""
        (low, high), own = self.omega_bounds, abs(self.network.omega.sum())
        return float(np.clip(np.clip(0.0, low.sum(), high.sum()), -own, own))

    @cached_property
    def power_scale(self) -> float:
        """The power that tolerances are relative to."""
        unit = self.network.unit
        return float(np.clip(np.abs(self.network.omega).max() or unit, 1e-3 * unit, unit))

    def rebased(self) -> Problem | None:
        """The same problem in the network's `unit`, if that is not 1 and every set allows it."""
        if self.network.unit == 1 or not all(each.unit_free for each in self.constraints):
            return None
        return replace(self, network=self.network.rebased(self.network.unit))

    def violation(self, omega: Floats, coupling: Floats | None = None) -> float:
        """The most by which a point breaks any constraint, in per unit or in |δ|."""
        return self.violations(omega, coupling)[0]

    def violations(self, omega: Floats, coupling: Floats | None = None) -> tuple[float, float]:
        """`violation`, and the same with each constraint measured against its own size."""
        start = network = self.network
        if coupling is not None and not np.array_equal(coupling, start.coupling):
            network = replace(start, coupling=coupling)
        carried = np.abs(solve_flow(network, self.flow, omega).loading)
        survey = survey_outages(network, self.outages, self.flow, omega, spectrum=False)
        overload = max([carried.max(), *survey.loading.values()]) - self.max_loading
        low, high = self.omega_bounds
        powers = [
            abs(omega.sum()) - abs(start.omega.sum()),
            np.maximum(low - omega, omega - high).max(),
        ]
        if self.rating is not None:
            powers.append((carried * np.abs(network.coupling) - self.rating).max())
        low, high = self.coupling_bounds
        outside = np.maximum(low - network.coupling, network.coupling - high).max()
        pairs = [(overload, 1.0), (max(powers), self.power_scale), (outside, start.unit)]
        pairs = [(amount, amount / size) for amount, size in pairs]
        for each in self.constraints:
            if each.omega_bounds(start) is None:
                pairs.append(each.violations(start, omega, network.coupling))
        absolute, relative = np.max([(0.0, 0.0), *pairs], axis=0).tolist()
        return absolute, relative

    def random_start(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Injections and couplings scattered over their bounds; a solver restores the sums."""
        omega, coupling = self.network.omega, self.network.coupling
        low, high = self.omega_bounds
        boxed = np.isfinite(high - low)
        inside = np.where(boxed, low, 0.0) + rng.random(len(omega)) * np.where(
            boxed, high - low, 0.0
        )
        scattered = np.clip(rng.standard_normal(len(omega)) * omega.std(), low, high)
        factors = np.exp(0.5 * rng.standard_normal(len(coupling)))
        return np.where(boxed, inside, scattered), np.clip(
            coupling * factors, *self.coupling_bounds
        )


def lists_problem_options(function: _Function) -> _Function:
    """Show `**problem_options` to `help` and `inspect` by name, with the defaults."""
    own, shared = signature(function), signature(Problem.checked).parameters
    named = [each for each in own.parameters.values() if each.kind is not each.VAR_KEYWORD]
    named += [shared[name] for name in ProblemOptions.__annotations__]
    function.__signature__ = own.replace(parameters=named)  # type: ignore[attr-defined]
    return function
