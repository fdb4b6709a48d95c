"""A checked statement of one optimisation problem, which every method starts from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..blocks.floors.declare import is_local
from ..blocks.floors.floor import Floor
from ..errors import InputError, NoSteadyStateError, check_choice, check_number
from ..measures.floor import CheckedFloor, Gauge, needs_outputs
from ..measures.swing import Swing
from ..network import Floats, Ints, Limits, Network, check_network
from ..numerics.flow import FlowModel
from ..numerics.flow_models import flow_model
from ..numerics.operating_limits import OperatingLimits
from ..numerics.tangent import Plane, highest, highest_nearby
from ..outages import Outages
from .combinations import check_combination
from .constraint_set import ConstraintSet
from .levers import Levers
from .objectives import OBJECTIVES, Objective
from .region import Bounds, Point
from .violations import violations

#: A point that breaks a constraint by more than this, relative, is not a solution.
FEASIBLE = 1e-6
_MAX_LOADING = 0.99
Constraints = ConstraintSet | Floor | Sequence[ConstraintSet | Floor]


def read_constraints(
    given: object,
) -> tuple[tuple[ConstraintSet, ...], list[Floor], tuple[str, ...]]:
    """The sets and the floors in a user's `constraints`, and all of them as they were written."""
    parts = tuple(given) if isinstance(given, list | tuple) else (given,)
    sets = tuple(each for each in parts if isinstance(each, ConstraintSet))
    floors = [each for each in parts if isinstance(each, Floor)]
    if not parts or len(sets) + len(floors) < len(parts):
        raise InputError(
            "expected a constraint set such as kopt.Box(alpha=0.1), or a list of them; "
            f"got {given!r}"
        )
    return sets, floors, tuple(map(repr, parts))


@dataclass(frozen=True, eq=False)
class Problem(Levers):
    """The checked statement of one optimisation, which a method of your own receives.

    The task is to maximise the worst λ₂ over the intact grid and `outages`, inside every constraint
    set. A method of your own gets no other objective.

    Attributes:
        network: the grid at the start.
        constraints: the constraint sets.
        flow: the name of the flow model.
        outages: the outages that count: a branch by its row, and any other as an `Outage`.
        max_loading: the limit on every branch's loading.
        respect_limits: True if the case's limits hold strictly, None if the answer must do no
            harm, and False if they are left out.
        omega_bounds: the lower and the upper bounds on the injections, as two arrays.
        coupling_bounds: the lower and the upper bounds on the couplings, as two arrays.
        convex: whether every local optimum is known to be global.

    Example:
        >>> import kopt_pyomo as kopt
        >>> net = kopt.Network.from_edges([("a", "b")], omega={"a": 0.5, "b": -0.5})
        >>> problem = kopt.optimize(net, kopt.Box(0.2)).problem
        >>> problem.convex, problem.omega_bounds[0].tolist()
        (True, [0.4, -0.6])
    """

    floors: tuple[CheckedFloor, ...] = ()
    #: What is minimised, or None to maximise λ₂.
    aim: Objective | None = None
    #: The constraint sets and the floors, as the user wrote them.
    stated: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls,
        network: Network,
        constraints: Constraints,
        *,
        objective: str = "lambda2",
        flow: str | None = None,
        outages: Outages = None,
        max_loading: float | None = None,
        respect_limits: bool | None = None,
    ) -> Problem:
        """The problem for a user's arguments. Raises `InputError` if they state none."""
        check_network(network)
        sets, floors, stated = read_constraints(constraints)
        model, aim = (
            flow_model(flow, network),
            OBJECTIVES[check_choice("objective", objective, OBJECTIVES)],
        )
        most = (
            _MAX_LOADING
            if max_loading is None
            else check_number("max_loading", max_loading, above=0, below=1)
        )
        problem = cls(network, sets, model, (), most, OperatingLimits(network, model, False, False))
        check_combination(problem)
        region, asked = problem.region, bool(respect_limits)
        if asked and network.limits is None:
            raise InputError(f"{network.name} has no generator limits or ratings to respect")
        by_default = respect_limits is None and (region.keeps_limits or not region.ignores_limits)
        lines = region.candidates
        if by_default and network.limits is None and lines and np.isfinite(lines.rating).any():
            # A graph has no limits of its own, but the new lines bring theirs.
            made, free = network.generation, np.full(network.n_edges, np.inf)
            network = replace(network, limits=Limits(made, made, made, free))
        harmless = asked or (by_default and network.limits is not None)
        limits = OperatingLimits(network, model, asked or region.keeps_limits, harmless)
        if max_loading is None and by_default and not limits.strict:
            stress = float(np.abs(limits.start_flow(None).loading).max())
            most = stress + (1 - stress) / 10 if most < stress < 1 else most
        built = None if lines is None else network.with_branches(lines)
        problem = replace(
            problem,
            network=network,
            outages=Swing(model).outages(network, outages, built),
            max_loading=most,
            limits=limits,
            floors=tuple(each.checked(network, model, built) for each in floors),
            aim=aim,
            stated=stated,
        )
        if aim is not None:
            aim.check(problem)
        return problem

    @property
    def objective(self) -> str:
        return "lambda2" if self.aim is None else self.aim.name

    @property
    def is_plain(self) -> bool:
        """Whether it is λ₂ alone, after the loss of single branches at most."""
        single = all(isinstance(lost, int) for lost in self.outages)
        return single and self.aim is None and not self.floors

    @property
    def has_local_floors(self) -> bool:
        return any(map(is_local, self.floors))

    @cached_property
    def needs_outputs(self) -> bool:
        by_aim = self.aim is not None and self.aim.needs_outputs
        return by_aim or needs_outputs(self.network, self.outages, self.floors)

    def in_flow(self, flow: FlowModel) -> Problem:
        """The problem without its floors in another flow model, which also judges the start."""
        return replace(self, flow_model=flow, limits=self.limits.in_flow(flow), floors=())

    def with_candidates(self, only: Ints | None = None) -> Problem:
        """The problem with each candidate, or `only` those, as a branch without coupling."""
        lines, count = self.region.candidates, self.network.n_edges
        if lines is None or self.candidates is not None:
            return self
        lines = lines if only is None else lines[only]
        network = self.network.with_branches(replace(lines, coupling=0 * lines.coupling))
        rows = range(count, network.n_edges)
        outages = (*self.outages, *rows) if self.outages else ()
        floors = tuple(floor.with_lines(rows) for floor in self.floors)
        return replace(self, network=network, outages=outages, floors=floors, candidates=lines)

    @property
    def is_box(self) -> bool:
        """Whether `omega_bounds` is all that the constraint sets say."""
        bounds_only = self.region.complete and self.region.most_moved == np.inf
        return bounds_only and not (self.tuned_edges or self.tuned_voltages or self.builds_lines)

    @property
    def provable(self) -> bool:
        """Whether a point gives a proven bound on λ₂. A plan of lines needs a search for that."""
        return self.is_plain and self.flow_model.bounded and self._is_described

    @property
    def convex(self) -> bool:
        """Whether the problem is convex, so that tangents prove an optimum global."""
        aimed = self.aim is None or self.aim.is_convex(self)
        smooth = self.flow_model.linear and not (self.tuned_edges or self.has_local_floors)
        return aimed and smooth and self._is_described

    @property
    def _is_described(self) -> bool:
        described = self.region.complete and not self.builds_lines
        return described and bool(self.network.coupling.min() >= 0)

    @cached_property
    def reachable(self) -> Bounds:
        """`omega_bounds` made finite: no node can inject more than its branches carry."""
        reach = self.max_loading * self.network.around_nodes(np.abs(self.reachable_couplings[1]))
        return np.maximum(self.omega_bounds[0], -reach), np.minimum(self.omega_bounds[1], reach)

    @cached_property
    def reachable_couplings(self) -> Bounds:
        """`coupling_bounds` made finite: no branch can have more than its group's sum."""
        low, high = self.coupling_bounds[0], self.coupling_bounds[1].copy()
        for edges, total in self.region.sums:
            high[edges] = np.minimum(high[edges], total)
        return low, high

    def highest(self, plane: Plane) -> float:
        """An upper bound on the plane over all the injections that the problem allows."""
        if self.region.most_moved == np.inf:
            return highest(plane, *self.reachable)
        return highest_nearby(plane, *self.reachable, self.network.omega, self.region.most_moved)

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

    def rebased(self, unit: float) -> Problem | None:
        """The same problem with powers in this unit, unless that is 1 or a set forbids it."""
        if unit == 1 or not all(vars(type(each)).get("unit_free") for each in self.constraints):
            return None
        if any(floor.measure.power for floor in self.floors):
            return None
        network, near = self.network.rebased(unit), self.near and self.near.times(1 / unit)
        return replace(self, network=network, limits=self.limits.rebased(unit), near=near)

    def violation(self, omega: Floats, coupling: Floats | None = None) -> float:
        """Measure how far a point lies outside the problem's constraints.

        Args:
            omega: the injections, in the order of `network.node_ids`.
            coupling: the couplings of all branches; by default the network's own.

        Returns:
            The most by which the point breaks any constraint, in per unit or in loading.

        Example:
            >>> import kopt_pyomo as kopt
            >>> net = kopt.Network.from_edges([("a", "b")], omega={"a": 0.5, "b": -0.5})
            >>> problem = kopt.optimize(net, kopt.Box(0.2)).problem
            >>> round(problem.violation(0.5 * net.omega), 6)
            0.15
        """
        point = Point(omega, self.network.coupling if coupling is None else np.asarray(coupling))
        return self.violations(point)[0]

    def is_feasible(self, point: Point) -> bool:
        """Whether the point keeps every constraint, to `FEASIBLE`."""
        return self.violations(point)[1] <= FEASIBLE

    def violations(self, point: Point) -> tuple[float, float]:
        """The point's `violation`, and the same with each constraint relative to its own size."""
        found = violations(self, point)
        for floor in self.floors:
            lack = Gauge(self.grid_at(point), point.omega)(floor).lack
            found = max(found[0], lack * floor.scale), max(found[1], lack)
        return found

    def score(self, point: Point) -> float:
        """The objective at this point, with the sign that makes more better. It may be NaN."""
        if self.aim is None:
            return self.lambda2_at(point)
        return -self.aim.value(self, self.grid_at(point), point.omega)

    def lambda2_at(self, point: Point) -> float:
        """The worst λ₂ at this point, or NaN where it has none."""
        if not np.isfinite(omega := point.omega).all():
            return np.nan
        try:
            network = self.grid_at(point)
            intact = self.flow_model.lambda2(network, omega)
        except (InputError, NoSteadyStateError):
            return np.nan
        worst = self.survey(network, omega).worst_case(intact)[0]
        return np.nan if worst is None else worst

    def random_start(self, rng: np.random.Generator) -> Point:
        """Injections and couplings scattered over their bounds; a solver restores the sums."""
        omega, coupling = self.network.omega, self.network.coupling
        low, high = self.omega_bounds
        boxed = np.isfinite(high - low)
        inside = np.where(boxed, low, 0.0) + rng.random(len(omega)) * np.where(
            boxed, high - low, 0.0
        )
        scattered = np.clip(rng.standard_normal(len(omega)) * omega.std(), low, high)
        factors = np.exp(0.5 * rng.standard_normal(len(coupling)))
        coupling = np.clip(coupling * factors, *self.coupling_bounds)
        if (voltage := self.start.voltage) is not None:
            voltage = voltage.copy()
            voltage[self.tuned_voltages] = rng.uniform(*self.voltage_bounds)
        return Point(np.where(boxed, inside, scattered), coupling, voltage)
