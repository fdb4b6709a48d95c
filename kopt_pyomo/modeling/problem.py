"""A checked statement of one optimisation problem, which every method starts from."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import signature
from typing import Any, TypedDict, TypeVar

import numpy as np

from ..errors import InputError, NoSteadyStateError, check_number
from ..network import Floats, Ints, Network, NewBranches, check_network
from ..numerics.flow import check_flow, loading_limits, solve_flow
from ..numerics.outages import Outages, Survey, resolve_outages, survey_outages
from ..numerics.point import lambda2_of
from ..numerics.tangent import Plane, highest, highest_nearby
from .constraints import ConstraintSet, Redispatch, TotalCoupling, row_violations
from .lines import NewLines
from .physics import require_machines

#: A point that breaks a constraint by more than this, relative, is not a solution.
FEASIBLE = 1e-6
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
    #: The lines on offer, once `with_candidates` has made them the network's last branches.
    candidates: NewBranches | None = None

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
        for each in sets:
            if isinstance(each, Redispatch):
                each.generator_bounds(network)
                respect_limits = True
        if flow == "ac":
            require_machines(network)
            if any(each.tuned_edges(network) for each in sets):
                raise InputError(
                    'flow="ac" moves injections only: tune couplings with the cut-set flow, whose '
                    "result gives the AC figure too"
                )
        if respect_limits and network.limits is None:
            raise InputError(f"{network.name} has no generator limits or ratings to respect")
        return cls(
            network,
            sets,
            check_flow(flow),
            _outages(network, outages, _new_lines(sets, check_flow(flow))),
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
        if self.candidates is not None:
            return list(range(self.network.n_edges - len(self.candidates), self.network.n_edges))
        return sorted({e for each in self.constraints for e in each.tuned_edges(self.network)})

    @property
    def new_lines(self) -> NewLines | None:
        return next((each for each in self.constraints if isinstance(each, NewLines)), None)

    def with_candidates(self) -> Problem:
        """The problem on a network that has each candidate as a branch without coupling."""
        if self.new_lines is None or self.candidates is not None:
            return self
        lines, count = self.new_lines.branches(self.network), self.network.n_edges
        network = self.network.with_branches(replace(lines, coupling=0 * lines.coupling))
        outages = (*self.outages, *range(count, network.n_edges)) if self.outages else ()
        return replace(self, network=network, outages=outages, candidates=lines)

    def survey(
        self, network: Network, omega: Floats | None = None, *, spectrum: bool = True
    ) -> Survey:
        """The problem's outages, at a point."""
        may_split = self.new_lines is not None
        return survey_outages(
            network, self.outages, self.flow, omega, spectrum=spectrum, may_split=may_split
        )

    @property
    def redispatch(self) -> Redispatch | None:
        """The `Redispatch` set with the tightest budget, if there is any."""
        found = (each for each in self.constraints if isinstance(each, Redispatch))
        return min(found, key=lambda r: np.inf if r.max_mw is None else r.max_mw, default=None)

    @property
    def most_moved(self) -> float:
        """The limit on Σ|Δω|/2, per unit."""
        if self.redispatch is None or self.redispatch.max_mw is None:
            return np.inf
        return self.redispatch.max_mw / self.network.base_mva

    @property
    def rating(self) -> Floats | None:
        limits = self.network.limits
        return limits.rating if self.respect_limits and limits else None

    @property
    def generator_bounds(self) -> tuple[Floats, Floats] | None:
        """The bounds on ω that generator limits set, if they are to be respected."""
        if not (self.respect_limits and self.network.limits and self.tunes_omega):
            return None
        if self.redispatch:
            return self.redispatch.generator_bounds(self.network)
        return self.network.limits.omega_bounds(self.network.omega, loads_move=self.moves_loads)

    @cached_property
    def slack_bounds(self) -> dict[int, tuple[float, float]]:
        """In the AC flow, the limits on what the slack's machines really make, by their links."""
        machines, ac, bounds = self.network.machines, self.network.ac, self.generator_bounds
        if self.flow != "ac" or bounds is None or machines is None or ac is None:
            return {}
        ranges = np.transpose(bounds)[machines.nodes]
        limited = (ac.slack[machines.nodes] > 0) & np.isfinite(ranges).any(axis=1)
        pairs = zip(machines.link[limited].tolist(), ranges[limited].tolist(), strict=True)
        return {link: (low, high) for link, (low, high) in pairs}

    @cached_property
    def omega_bounds(self) -> tuple[Floats, Floats]:
        """The tightest box on ω. Sets that are not boxes constrain it further."""
        if not self.tunes_omega:
            return self.network.omega, self.network.omega
        free = np.full(self.network.n_nodes, np.inf)
        boxes = [each.omega_bounds(self.network) for each in self.constraints]
        sides = [box for box in (*boxes, self.generator_bounds, (-free, free)) if box is not None]
        if self.most_moved == 0:
            # As a row, such a budget would leave no interior.
            sides.append((self.network.omega, self.network.omega))
        return np.max([low for low, _ in sides], axis=0), np.min([up for _, up in sides], axis=0)

    @cached_property
    def coupling_bounds(self) -> tuple[Floats, Floats]:
        """The tightest box on K; a branch that is not tuned has its own coupling on both sides."""
        start = self.network.coupling
        low, high = start.copy(), start.copy()
        low[self.tuned_edges] = 0.0
        high[self.tuned_edges] = np.inf if self.candidates is None else self.candidates.coupling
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

    @cached_property
    def unusual_sets(self) -> list[ConstraintSet]:
        """Those that say more than the bounds, `most_moved` and `coupling_sums` do."""
        sets = (each for each in self.constraints if type(each) not in (Redispatch, TotalCoupling))
        return [each for each in sets if each.omega_bounds(self.network) is None]

    @cached_property
    def coupling_sums(self) -> list[tuple[Ints, float]]:
        """Each group of branches whose couplings keep their sum."""
        sets = (each for each in self.constraints if isinstance(each, TotalCoupling))
        groups = (np.array(each.tuned_edges(self.network)) for each in sets)
        return [(edges, float(self.network.coupling[edges].sum())) for edges in groups]

    @property
    def provable(self) -> bool:
        """Whether there is a proven bound on λ₂."""
        return not self.unusual_sets and self.flow != "ac" and self.network.coupling.min() >= 0

    @property
    def convex(self) -> bool:
        """Whether λ₂ is concave over a convex set, so that a tangent proves an optimum global."""
        return self.provable and self.flow == "cutset" and not self.tuned_edges

    @cached_property
    def reachable(self) -> tuple[Floats, Floats]:
        """`omega_bounds` made finite: no node can inject more than its branches carry."""
        reach = self.max_loading * self.network.around_nodes(np.abs(self.reachable_couplings[1]))
        return np.maximum(self.omega_bounds[0], -reach), np.minimum(self.omega_bounds[1], reach)

    @cached_property
    def reachable_couplings(self) -> tuple[Floats, Floats]:
        """`coupling_bounds` made finite: no branch can have more than its group's sum."""
        low, high = self.coupling_bounds[0], self.coupling_bounds[1].copy()
        for edges, total in self.coupling_sums:
            high[edges] = np.minimum(high[edges], total)
        return low, high

    def highest(self, plane: Plane) -> float:
        """An upper bound on the plane over all the injections that the problem allows."""
        if self.most_moved == np.inf:
            return highest(plane, *self.reachable)
        return highest_nearby(plane, *self.reachable, self.network.omega, self.most_moved)

    def central_injections(self) -> Floats:
        """Balanced injections inside their bounds: the network's own, if those are well inside."""
        omega, (low, high) = self.network.omega, self.omega_bounds
        reach = np.abs(omega).max() or self.network.unit
        low = np.where(np.isfinite(low), low, np.minimum(omega, high) - reach)
        high = np.where(np.isfinite(high), high, np.maximum(omega, low) + reach)
        width = np.maximum(high - low, 0.0)
        inside = np.clip(omega, low + width / 10, high - width / 10)
        missing = self.imbalance - inside.sum()
        room = high - inside if missing > 0 else inside - low
        return inside + missing * room / (room.sum() or 1.0)

    def movable_injections(self) -> tuple[Ints, Floats]:
        """The nodes whose injections have room to move, and the values that the others keep."""
        centre, (low, high) = self.central_injections(), self.omega_bounds
        return np.flatnonzero(
            np.minimum(centre - low, high - centre) > 1e-10 * self.power_scale
        ), centre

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
        loading = solve_flow(network, self.flow, omega).loading
        carried = np.abs(loading)
        survey = self.survey(network, omega, spectrum=False)
        overload = max([carried.max(), *survey.loading.values()]) - self.max_loading
        low, high = self.omega_bounds
        powers = [
            abs(omega.sum()) - abs(start.omega.sum()),
            np.maximum(low - omega, omega - high).max(),
        ]
        powers.append(np.maximum(omega - start.omega, 0.0).sum() - self.most_moved)
        for link, (least, most) in self.slack_bounds.items():
            made = loading[link] * network.coupling[link]
            powers += [least - made, made - most]
        if self.rating is not None:
            powers.append((carried * np.abs(network.coupling) - self.rating).max())
        low, high = self.coupling_bounds
        outside = np.maximum(low - network.coupling, network.coupling - high).max()
        pairs = [(overload, 1.0), (max(powers), self.power_scale), (outside, start.unit)]
        pairs = [(amount, amount / size) for amount, size in pairs]
        for edges, total in self.coupling_sums:
            pairs.append((off := abs(network.coupling[edges].sum() - total), off / total))
        if self.unusual_sets:
            pairs.append(row_violations(self.unusual_sets, start, omega, network.coupling))
        absolute, relative = np.max([(0.0, 0.0), *pairs], axis=0).tolist()
        return absolute, relative

    def lambda2_at(self, omega: Floats, coupling: Floats | None = None) -> float:
        """The objective at this point, or NaN where it has none."""
        if not np.isfinite(omega).all():
            return np.nan
        try:
            network = self.network if coupling is None else replace(self.network, coupling=coupling)
            intact = lambda2_of(network, self.flow, omega)
        except (InputError, NoSteadyStateError):
            return np.nan
        worst = self.survey(network, omega).worst_case(intact)[0]
        return np.nan if worst is None else worst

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


def _new_lines(sets: tuple[Any, ...], flow: str) -> NewLines | None:
    """The one `NewLines` among these sets, if they go with it."""
    found = [each for each in sets if isinstance(each, NewLines)]
    causes = {
        "a second NewLines: give one all the candidates": len(found) > 1,
        "TotalCoupling": any(isinstance(each, TotalCoupling) for each in sets),
        'flow="ac": choose the lines with the cut-set flow, whose result gives the AC figure': (
            flow == "ac"
        ),
        "both the exact flow and a redispatch": flow == "exact"
        and any(s.tunes_omega for s in sets),
    }
    if found and (cause := next((words for words, holds in causes.items() if holds), None)):
        raise InputError(f"NewLines cannot be combined with {cause}")
    return found[0] if found else None


def _outages(network: Network, outages: Outages, lines: NewLines | None) -> tuple[int, ...]:
    """An outage that splits the grid may be named, if new lines can hold it together."""
    built = network if lines is None else network.with_branches(lines.branches(network))
    if outages is None or isinstance(outages, str):
        return resolve_outages(network, outages)
    return resolve_outages(built, network.find_edges(outages))


def lists_problem_options(function: _Function) -> _Function:
    """Show `**problem_options` to `help` and `inspect` by name, with the defaults."""
    own, shared = signature(function), signature(Problem.checked).parameters
    named = [each for each in own.parameters.values() if each.kind is not each.VAR_KEYWORD]
    named += [shared[name] for name in ProblemOptions.__annotations__]
    function.__signature__ = own.replace(parameters=named)  # type: ignore[attr-defined]
    return function
