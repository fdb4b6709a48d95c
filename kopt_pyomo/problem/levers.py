"""What a problem may change, and within which limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..measures.floor import needs_outputs
from ..network import Floats, Mask, Network, NewBranches
from ..numerics.ac.limits import around
from ..numerics.flow import FlowModel
from ..numerics.operating_limits import OperatingLimits
from ..numerics.outages import Survey, survey_outages
from ..outages import Loss, State
from .constraint_set import ConstraintSet
from .own_sets import regions_of
from .region import Bounds, Point, Region, generator_range, intersection, set_point_nodes, tightest

#: How close a decision stays to `near`: a share of a power or a coupling, and a voltage in p.u.
_NEAR_SHARE, _NEAR_VOLTAGE = 0.05, 0.005


@dataclass(frozen=True, eq=False)
class Levers:
    """The part of a `Problem` that says which points there are."""

    network: Network
    constraints: tuple[ConstraintSet, ...]
    flow_model: FlowModel
    outages: tuple[Loss, ...]
    max_loading: float
    limits: OperatingLimits
    #: The lines on offer, once `with_candidates` has made them the network's last branches.
    candidates: NewBranches | None = None
    #: A limit on the power moved, per unit, that takes the place of the constraint sets' own.
    other_budget: float | None = None
    #: A point that every decision must stay close to, for the test of a local optimum.
    near: Point | None = None

    @property
    def respect_limits(self) -> bool | None:
        return self.limits.strict or (None if self.limits.harmless else False)

    @property
    def keeps_limits(self) -> bool:
        """Whether the case's limits count at all."""
        return self.limits.hold(None)

    @property
    def flow(self) -> str:
        """The name of the flow model: "cutset", "exact" or "ac"."""
        return self.flow_model.name

    @cached_property
    def regions(self) -> list[Region]:
        """The region of each constraint set."""
        return regions_of(self.constraints, self.network, with_lines=self.candidates is not None)

    @cached_property
    def region(self) -> Region:
        """The region that all the constraint sets allow."""
        region = intersection(self.regions, self.network)
        if self.other_budget is None:
            return region
        return replace(region, most_moved=self.other_budget)

    @property
    def partly_described_sets(self) -> list[ConstraintSet]:
        """The sets that say more than their regions do, so that only their rows can judge."""
        pairs = zip(self.constraints, self.regions, strict=True)
        return [each for each, region in pairs if not region.complete]

    @property
    def sets_with_rows(self) -> list[ConstraintSet]:
        """The sets that even a lazy model declares: those partly described, and `NewLines`."""
        pairs = zip(self.constraints, self.regions, strict=True)
        return [each for each, own in pairs if not own.complete or own.candidates is not None]

    @property
    def start(self) -> Point:
        """The network's own point."""
        ac = self.network.ac
        held = ac.held if ac is not None and self.tuned_voltages else None
        return Point(self.network.omega, self.network.coupling, held)

    @cached_property
    def movable(self) -> Mask:
        """The nodes whose injections are decisions. One alone could not keep the balance."""
        nodes = self.region.movable
        return np.isin(np.arange(self.network.n_nodes), nodes if len(nodes) > 1 else [])

    @property
    def tunes_omega(self) -> bool:
        return bool(self.movable.any())

    @property
    def moves_loads(self) -> bool:
        return self.tunes_omega and all(each.moves_loads for each in self.constraints)

    @cached_property
    def tuned_edges(self) -> list[int]:
        if self.candidates is not None:
            return list(range(self.network.n_edges - len(self.candidates), self.network.n_edges))
        return self.region.tuned.tolist()

    @cached_property
    def tuned_voltages(self) -> list[int]:
        """The buses whose held voltages are decisions."""
        return [] if self.region.voltage_change is None else set_point_nodes(self.network)

    @property
    def builds_lines(self) -> bool:
        return self.region.candidates is not None

    def survey(
        self,
        network: Network,
        omega: Floats | None = None,
        *,
        spectrum: bool = True,
        only: Sequence[Loss] | None = None,
    ) -> Survey:
        """The problem's outages, or `only` those, at a point."""
        outages = self.outages if only is None else only
        flow, may_split, usage = self.flow_model, self.builds_lines, self.limits.usage
        return survey_outages(
            network, outages, flow, omega, spectrum=spectrum, may_split=may_split, usage=usage
        )

    @property
    def generator_bounds(self) -> Bounds | None:
        """The bounds on ω that generator limits set, if they count."""
        network = self.network
        if not (self.keeps_limits and network.limits and self.tunes_omega):
            return None
        low, high = (
            network.limits.omega_bounds(network.omega, loads_move=True)
            if self.moves_loads
            else generator_range(network)
        )
        if self.limits.strict:
            return low, high
        return np.minimum(low, network.omega), np.maximum(high, network.omega)

    @cached_property
    def slack_bounds(self) -> dict[int, tuple[float, float]]:
        """With the AC flow, the limits on each slack node's injection with its share of the losses.

        Only a strict redispatch has to mend a limit that the start breaks.
        """
        network = self.network
        if self.flow_model.lossless or not self.keeps_limits or network.ac is None:
            return {}
        low, high = self.generator_bounds or generator_range(network)
        if not (self.tunes_omega and self.limits.strict):
            if state := self.limits.start_flow(None).power_flow:
                made = state.injection / self.limits.unit
                low, high = around(np.array([low, high]), made, network.unit, self.limits.strict)
            elif not self.limits.strict:
                return {}
        limited = (network.ac.slack > 0) & (np.isfinite(low) | np.isfinite(high))
        return {i: (float(low[i]), float(high[i])) for i in np.flatnonzero(limited).tolist()}

    @cached_property
    def voltage_bounds(self) -> Bounds:
        """The bounds on the voltage of each bus in `tuned_voltages`."""
        ac, change = self.network.ac, self.region.voltage_change or 0.0
        held = np.zeros(0) if ac is None else ac.held[self.tuned_voltages]
        boxes = [(held - change, held + change)]
        if self.near is not None:
            centre = held if self.near.voltage is None else self.near.voltage[self.tuned_voltages]
            boxes.append((centre - _NEAR_VOLTAGE, centre + _NEAR_VOLTAGE))
        return tightest(boxes)

    @cached_property
    def omega_bounds(self) -> Bounds:
        """The tightest box on ω. Sets that are not boxes constrain it further."""
        if not self.tunes_omega:
            return self.network.omega, self.network.omega
        omega, reach = self.network.omega, np.where(self.movable, np.inf, 0.0)
        boxes = [self.region.omega, self.generator_bounds, (omega - reach, omega + reach)]
        if self.region.most_moved == 0:
            # As a row, such a budget would leave no interior.
            boxes.append((omega, omega))
        if self.near is not None:
            boxes.append(_close_to(self.near.omega, np.abs(omega).mean() or self.network.unit))
        return tightest([box for box in boxes if box is not None])

    @cached_property
    def coupling_bounds(self) -> Bounds:
        """The tightest box on K; a branch that is not tuned has its own coupling on both sides."""
        low, high = self.network.coupling.copy(), self.network.coupling.copy()
        if self.candidates is not None:
            high[self.tuned_edges] = self.candidates.coupling
        elif self.region.coupling is not None:
            low[self.region.tuned], high[self.region.tuned] = self.region.coupling
        if self.near is not None:
            return tightest([(low, high), _close_to(self.near.coupling, self.network.coupling)])
        return low, high

    def branch_limits(self, lost: State = None) -> Floats:
        """The largest |flow|/K of each branch at the network's own couplings."""
        return self.limits.loading(self.network, self.max_loading, lost)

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

    @cached_property
    def needs_outputs(self) -> bool:
        """Whether the outputs of the generators count, beyond their buses' injections."""
        return needs_outputs(self.network, self.outages, ())

    def generation(self, omega: Floats) -> Floats:
        """What each node generates at these injections. Its load takes the rest of the change."""
        start = self.network
        if self.region.keeps_limits or start.limits is None:
            return start.generation + omega - start.omega
        clip = self.keeps_limits and self.moves_loads and self.limits.strict
        return start.limits.redispatched(start.omega, omega, clip=clip).generation

    def outputs(self, omega: Floats) -> Floats:
        """Each generator's output at these injections, if those of a node share as usual."""
        return self.network.stored_generators.dispatched(self.generation(omega), omega).power

    def grid_at(self, point: Point) -> Network:
        """The network with the point's couplings, voltages and outputs, but its own injections."""
        network = self.network
        if self.needs_outputs and np.isfinite(point.omega).all():
            outputs = self.outputs(point.omega) if point.output is None else point.output
            network = network.with_outputs(outputs, point.omega)
        if not np.array_equal(point.coupling, network.coupling):
            network = replace(network, coupling=point.coupling)
        if point.voltage is not None and network.ac is not None:
            network = replace(network, ac=replace(network.ac, held=point.voltage))
        return network


def _close_to(centre: Floats, usual: Floats | float) -> Bounds:
    reach = _NEAR_SHARE * np.maximum(np.abs(centre), np.abs(usual))
    return centre - reach, centre + reach
