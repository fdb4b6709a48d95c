"""Whole tangent planes in the host's own injection expressions. Best for integer hosts.

They take more rounds than cuts by branch, but need no variables or flow equations, which keeps
each integer solve close to the host's own.

Where binary variables decide couplings, a tangent holds for its own plan of lines alone, and
gives way by a big M at any other. The price inequality holds for all plans, and steers the search.

On a grid with negative couplings the same tangents lead to a feasible point, but prove nothing.
If the couplings that every plan has hold the grid together, it is needed only for the rest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.repn import generate_standard_repn

from ... import sizes
from ...network import Floats
from ...numerics.flow import Flow
from ...numerics.outages import OutageScreen
from ...numerics.prices import marginal_prices, plane_above_base, price_plane
from ...numerics.spectrum import Spectrum
from ...numerics.tangent import Plane, headroom, tangent
from ...outages import Loss, State, after, in_service, lost_generators, splitting, without
from ...pyomo_tools.components import linear_sum
from ...pyomo_tools.rows import Term
from .by_branch import MOST_MODES, ROW_SCALE
from .data import StabilityBlockData
from .state import SLACK

_MOST_LIMITS, _MOST_STATES = 10, 3


def linearize(block: StabilityBlockData) -> int:
    """Switch off the block's states, and return how many were still on."""
    states = block.states()
    for state in states:
        state.deactivate()
    if block.component("cuts") is None:
        block.cuts = pyo.ConstraintList()
        block.reach = reach = Reach(block)
        if reach.is_concave:
            block.cuts.add(block.lambda2 <= reach.ceiling)
        if not block.formulation.dense:
            total = pyo.quicksum(block.physics.injection)
            block.mismatch_definition = pyo.Constraint(expr=block.mismatch == total)
    return len(states)


class Reach:
    """Limits that hold at every plan: the highest λ₂, and what each node can inject."""

    def __init__(self, block: StabilityBlockData) -> None:
        network, (weakest, strongest) = block.network, block.physics.coupling_range()
        #: The grid that every plan has, if that is connected, and the outages that would split it.
        self.base, self.bridges = None, set()
        if block.physics.coupling and weakest.min() >= 0 and network.islands(weakest)[0] == 1:
            self.base = replace(network, coupling=weakest)
            self.bridges = set(splitting(self.base, block.outages))
        #: With negative couplings, a tangent may cut off feasible points, and `ceiling` is a guess.
        self.is_concave, self.has_tangents = bool(weakest.min() >= 0), False
        #: Each cut with its slopes in the injections, which give the nodal prices.
        self.planes: list[tuple[ConstraintData, Floats]] = []
        #: The last point within all limits, and its λ₂.
        self.passed: tuple[bytes, float] | None = None
        self.capacity = network.around_nodes(np.maximum(strongest, -weakest))
        self.ceiling = 0.0
        if network.n_nodes * len(block.physics.coupling) > sizes.ALL_LINES_FILL:
            difference = block.intact.grey_box.spectrum.lowest(network.coupling).differences[:, 0]
            self.ceiling = float(strongest @ difference**2)
        elif network.islands(strongest)[0] == 1:
            self.ceiling = float(block.intact.grey_box.spectrum.lowest(strongest).values[0])


def separate(block: StabilityBlockData, needed: float) -> tuple[int, float, bool]:
    """Cut off the current point where it overloads a branch or its λ₂ is below `needed`.

    Returns the number of cuts, the worst λ₂, and whether the point is within all limits.
    """
    before, cutter, reach = len(block.cuts), _Cutter(block), block.reach
    # Late rounds move the points of only a few blocks.
    if reach.passed and reach.passed[0] == cutter.point and reach.passed[1] >= needed:
        return 0, reach.passed[1], True
    if cutter.cut_splits(needed):
        # An outage that splits the grid does not excuse an overload in the other states.
        within = block.physics.splits() or cutter.cut_overloads(cutter.flows())
        return len(block.cuts) - before, 0.0, within
    flows = cutter.flows()
    within = cutter.cut_overloads(flows)
    worst = cutter.cut_weak_modes(flows, needed)
    reach.passed = (cutter.point, worst) if within else None
    return len(block.cuts) - before, worst, within


def support(block: StabilityBlockData) -> None:
    """Add the tangents of the written-out states at the current point, and their binding limits."""
    _Cutter(block).support()


def _is_live(coupling: Floats, lost: Loss) -> bool:
    return not isinstance(lost, int) or bool(coupling[lost])


class _Cutter:
    """The cuts at one point of the host."""

    def __init__(self, block: StabilityBlockData) -> None:
        self._block, self._physics = block, (physics := block.physics)
        for switch in physics.switches:
            if switch.value is not None and abs(switch.value - round(switch.value)) < 1e-6:
                switch.set_value(round(switch.value), skip_validation=True)
        self._is_plan = all(switch.value in (0, 1) for switch in physics.switches)
        self._coupling = physics.couplings()
        self._network, self._omega = physics.current()
        self.point = b"".join(
            each.tobytes()
            for each in (self._omega, self._coupling, self._network.stored_generators.power)
        )
        self._outages = [lost for lost in block.outages if _is_live(self._coupling, lost)]
        self._scale = ROW_SCALE / block.intact.grey_box.scale

    def cut_splits(self, needed: float) -> bool:
        """If some state falls apart, bound λ₂ by the lines around each island. True if one does."""
        if not self._physics.coupling:
            return False
        network = self._block.network
        states: list[State] = [None]
        if not self._physics.splits():
            apart = splitting(self._network, self._outages)
            states = [*apart[:_MOST_LIMITS]]
            self._outages = [lost for lost in self._outages if lost not in apart]
        for lost in states if needed > 0 else ():
            alive, damping = in_service(network, lost), network.damping.copy()
            damping[
                network.stored_generators[np.array(lost_generators(network, lost), int)].nodes
            ] = 0
            count, island = network.islands(self._coupling * alive)
            for inside in (island == each for each in range(min(count - 1, _MOST_LIMITS))):
                weights = damping[inside].sum(), damping[~inside].sum()
                around = (inside[network.tail] != inside[network.head]) & alive
                # Any vector that is constant on both sides; without damping on one, a plain big M.
                height = sum(1 / w for w in weights) if min(weights) else self._big_m_per_coupling()
                self._add(
                    Plane(0.0, 0 * self._omega), self._scale, around * height, on_lambda2=-1.0
                )
        return bool(states)

    def flows(self) -> dict[State, Flow]:
        """The flows of the intact grid, and of the most loaded and the weakest outages."""
        flow = self._physics.flow
        flows: dict[State, Flow] = {None: flow.solve(self._network, self._omega)}
        if self._outages:
            screen = OutageScreen(self._network, flow, self._omega)
            survey = screen.survey(self._outages, usage=self._physics.usage)
            used = survey.utilisation(self._physics.max_loading)
            worst = sorted(used, key=used.__getitem__)[-_MOST_STATES:]
            worst += sorted(survey.lambda2, key=survey.lambda2.__getitem__)[:_MOST_STATES]
            flows |= {edge: screen.state(edge) for edge in worst}
        return flows

    def cut_overloads(self, flows: dict[State, Flow]) -> bool:
        """Cut off the overloads in these flows. Returns whether they keep all their limits."""
        physics, within = self._physics, True
        for lost in flows:
            limits, loading = physics.branch_limits(self._network, lost), flows[lost].loading
            utilisation = np.abs(loading) / limits
            broken = [
                edge
                for edge in np.argsort(-utilisation)[:_MOST_LIMITS]
                if utilisation[edge] > 1 + SLACK
            ]
            within &= not broken
            for edge in broken if self._is_plan else ():
                if self._only_lines():
                    self._block.cuts.add(self._distance() >= 1)
                    return False
                prices = np.sign(loading) * (np.arange(len(loading)) == edge) / limits[edge]
                room = headroom(without(self._network, lost), prices, limits)
                self._add(room, ROW_SCALE, give_way=0.0, lost=lost)
        return within

    def cut_weak_modes(self, flows: dict[State, Flow], needed: float) -> float:
        """Cut off the modes below `needed` in the weakest of these flows. Returns the worst λ₂."""
        physics, weights = self._physics, {}
        # A tangent is valid at any loading below 1, so an overloaded point still gives one.
        bound = physics.flow.delta_at(physics.max_loading)
        inside = {lost: np.clip(flow.delta, -bound, bound) for lost, flow in flows.items()}
        for lost, delta in inside.items():
            alive = in_service(self._network, lost)
            weights[lost] = physics.flow.weights(self._coupling * alive, delta)
        # A dense eigensolver finds λ₃ at no cost, which mostly spares a second call below.
        count = 2 if self._network.n_nodes <= sizes.DENSE_EIGENVALUE_NODES else 1
        lowest = {s: self._spectrum(s).lowest(each, at_least=count) for s, each in weights.items()}
        lambda2 = {s: float(modes.values[0]) for s, modes in lowest.items()}
        worst = sorted(lambda2, key=lambda2.__getitem__)
        for lost in (lost for lost in worst[:_MOST_STATES] if lambda2[lost] < needed):
            network = without(self._network, lost)
            window = min(
                needed - lambda2[lost], 0.3 * lambda2[lost] if physics.coupling else np.inf
            )
            modes, top = lowest[lost], lambda2[lost] + window
            if modes.values[-1] <= top:
                modes = self._spectrum(lost).lowest(weights[lost], window)
                top = np.inf
            for difference in modes.differences.T[modes.values <= top][:MOST_MODES]:
                if physics.coupling and self._block.reach.is_concave:
                    self._cut_all_plans(
                        replace(flows[lost], network=network), lost, difference**2, needed
                    )
                if self._is_plan and not self._only_lines():
                    plane = tangent(network, inside[lost], difference**2)
                    self._add(
                        plane,
                        self._scale,
                        on_lambda2=-1.0,
                        give_way=self._block.reach.ceiling,
                        lost=lost,
                    )
        if self._is_plan and self._only_lines() and lambda2[worst[0]] < needed:
            plane = Plane(lambda2[worst[0]], 0 * self._omega)
            self._add(plane, self._scale, on_lambda2=-1.0, give_way=self._block.reach.ceiling)
        return lambda2[worst[0]]

    def support(self) -> None:
        physics = self._physics
        for state in self._block.all_states():
            network, grey_box = state.grey_box.network, state.grey_box
            delta, lost = state.solve(self._network, self._omega).delta, state.lost
            weights = physics.flow.weights(network.coupling, delta)
            modes = grey_box.spectrum.lowest(weights, 1e-4 * grey_box.scale)
            slopes = [difference**2 for difference in modes.differences.T[:MOST_MODES]]
            # In a cluster, only the mix that the solver ended with is tight.
            for slope in slopes + ([grey_box.soft.weight_gradient] if len(slopes) > 1 else []):
                self._add(tangent(network, delta, slope), self._scale, on_lambda2=-1.0, lost=lost)
            limits = physics.branch_limits(network, lost)
            for edge in np.flatnonzero(np.abs(delta) > 0.999 * limits):
                prices = np.sign(delta) * (np.arange(len(delta)) == edge) / limits[edge]
                self._add(headroom(network, prices, limits), ROW_SCALE, lost=lost)
        for (lost, edge), row in (self._block.intact.component("outage_rating") or {}).items():
            if abs(carried := row()) > 0.999 * row.ub:
                network = without(self._network, lost)
                limits = physics.branch_limits(network, lost)
                prices = np.sign(carried) * (np.arange(len(limits)) == edge) / limits[edge]
                self._add(headroom(network, prices, limits), ROW_SCALE)

    def _cut_all_plans(self, state: Flow, lost: State, slope: Floats, needed: float) -> None:
        limit, reach = self._physics.max_loading, self._block.reach
        prices = marginal_prices(state, slope, limit)
        planes = [price_plane(state.network, lost, slope, prices, limit)]
        if self._physics.flow.linear and reach.base and lost not in reach.bridges:
            delta = np.clip(state.delta, -limit, limit)
            planes.append(plane_above_base(without(reach.base, lost), lost, delta, slope, limit))
        omega = (
            np.asarray(after(self._network, self._omega, lost)[1])
            if lost_generators(self._network, lost)
            else self._omega
        )
        heights = [each.in_omega(omega) + each.by_coupling @ self._coupling for each in planes]
        if min(heights) < needed:
            plane = planes[int(np.argmin(heights))]
            self._add(plane.in_omega, self._scale, plane.by_coupling, on_lambda2=-1.0, lost=lost)

    def _spectrum(self, lost: State) -> Spectrum:
        """The loss of a machine changes the nodes' weights."""
        if self._physics.after(lost).network.n_buses > self._network.n_buses:
            return Spectrum(without(self._network, lost))
        return self._block.intact.grey_box.spectrum

    def _only_lines(self) -> bool:
        """Whether the plan settles everything, so that its own λ₂ and overloads are its cuts."""
        physics = self._physics
        numbers = all(isinstance(term, float) for term in physics.injection)
        return bool(physics.switches) and (numbers or not physics.flow.linear)

    def _big_m_per_coupling(self) -> float:
        low, high = self._physics.coupling_range()
        steps = [
            abs(c)
            for k in self._physics.coupling.values()
            for c in generate_standard_repn(k).linear_coefs
        ]
        return float(
            self._block.reach.ceiling / min([*low[low > 0], *high[high > 0], *filter(None, steps)])
        )

    def _distance(self) -> Term:
        """How many switches differ from the present plan."""
        switches = self._physics.switches
        return linear_sum([1 - 2 * s.value for s in switches], switches) + sum(
            s.value for s in switches
        )

    def _add(
        self,
        plane: Plane,
        scale: float,
        by_coupling: Floats | None = None,
        *,
        on_lambda2: float = 0.0,
        give_way: float | None = None,
        lost: State = None,
    ) -> None:
        """scale·(plane(ω) + by_coupling·K + on_lambda2·λ₂) ≥ 0, with the ω after `lost`.

        With `give_way`, it is for this plan alone: at any other, the plane reaches that height.
        """
        block, constant, physics = self._block, plane.constant, self._physics.after(lost)
        block.reach.has_tangents |= bool(on_lambda2)
        pairs = list(zip(plane.gradient.tolist(), physics.injection, strict=True))
        if by_coupling is not None:
            decided = list(self._physics.coupling)
            constant += float(np.delete(by_coupling * self._coupling, decided).sum())
            pairs += zip(
                by_coupling[decided].tolist(), self._physics.coupling.values(), strict=True
            )
        constant += sum(slope * term for slope, term in pairs if isinstance(term, float))
        terms = [(scale * c) * term for c, term in pairs if c and not isinstance(term, float)]
        if give_way is not None and self._physics.switches:
            order = physics.remainder.order if physics.remainder else slice(None)
            lowest = plane.constant - float(np.abs(plane.gradient) @ block.reach.capacity[order])
            terms.append(scale * max(give_way - lowest, 0.0) * self._distance())
        start = linear_sum([scale * on_lambda2], [block.lambda2]) + scale * constant
        row = block.cuts.add(pyo.quicksum(terms, start) >= 0)
        block.reach.planes.append((row, scale * physics.pull_back(plane.gradient)))
