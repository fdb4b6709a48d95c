"""One state of the grid in the AC model, whose power flow is solved inside its grey boxes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import declare_custom_block
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import is_fixed

from ... import sizes
from ...errors import NoSteadyStateError
from ...network import Floats, Ints, Mask, Network
from ...network.power_flow import Circuit, PowerFlow
from ...network.voltage_control import letting_go, without_reactive_limits
from ...numerics.ac.capability import CurveLimit
from ...numerics.ac.collapse import KEPT_MARGIN, fatal_limits, has_margin
from ...numerics.ac.inputs import AcInputs
from ...numerics.ac.limits import AcLimits
from ...numerics.ac.readings import first_heating, readings, supplied
from ...numerics.ac.smoothing import merged_modes
from ...numerics.flow import Flow
from ...outages import State, after, after_losing, branches_of, without
from ...pyomo_tools.components import node_set, ranged, variables_for
from ...pyomo_tools.rows import Term
from .ac_greybox import AcGreyBox, AcOutputs, NoPowerFlow
from .ac_outputs import MOST_SEPARATION, AcReadings, LoadMargin, ModeSeparation
from .state import SLACK, StateBlockData

#: On a large grid, a voltage or reactive limit is written out once a point comes this near it,
#: per unit. Each round adds only so many, since each costs a dense row.
_NEAR_LIMIT, _MOST_AT_ONCE = 0.005, 60
#: Two modes count as merged once the imaginary part is this share of their eigenvalue.
_MERGED = 5e-4
#: So many of the slowest modes are kept from merging.
_KEPT_APART = 4
#: A bus that has switched this often at a reactive limit is kept on one side of it.
_MOST_SWITCHINGS = 8
#: A solution stays this far inside a limit at which the power flow would take a step.
_INSIDE = 1e-6
#: The iterations between looks at the limits that are not written out.
_GLANCE = 20


@declare_custom_block(name="AcStateBlock")
class AcStateBlockData(StateBlockData):
    """The grey box `spectrum` gives λ₂, and those in `power_flow` the quantities with limits.

    The rows `loading_limit` and `rating_limit` bound the variable `loading`, `voltage_limit` bounds
    `voltage`, `reactive_limit` bounds `reactive`, and `heating_limit` bounds `heating`.
    Once a solve comes near a voltage collapse, `collapse_limit` bounds each `load_margin`. Once two
    modes merge, `separation_limit` bounds their `separation`. `curve_limit` takes a capability
    curve's `curve_loss` off a reactive limit.

    The power flow has a kink or a step where a bus reaches a reactive limit. A bus that is *held*
    does not switch, and `reactive_limit` keeps it within its limits instead. `early_limit` does so
    in the earlier rounds of the power flow, so that the solution is the true flow's. It also keeps
    a bus at a limit that it starts at, if the solver would go back and forth there.
    """

    #: Each limit costs a dense row, so only those that nearly bind are written out.
    near = 0.95

    def build(self, lost: State, output: VarData) -> None:
        self._begin(lost, output)
        owner, physics = self.parent_block(), self.physics
        network, reactive = without(physics.network, lost), owner.reactive_variables
        tuned = owner.coupling_variables.items()
        self._couplings = {edge: k for edge, k in tuned if edge not in branches_of(lost)}
        self._held = {node: owner.voltage_variables[node] for node in physics.voltage}
        if physics.remainder and reactive:
            reactive = variables_for(self, "injected_reactive", physics.reactive)
        kinds = self._held, self._couplings, reactive
        inputs = AcInputs(*(np.array(list(each), np.intp) for each in kinds))
        self.grey_box = AcGreyBox(network, inputs, self.formulation.hessian)
        self.inputs = [*self._injection_variables(), *self._held.values(), *reactive.values()]
        self.inputs += self._couplings.values()
        self._declare_limits()
        self.buses = node_set(network.node_ids[: network.n_buses])
        self.loading = pyo.Var(self.branches, dense=False)
        self.voltage, self.reactive = (pyo.Var(self.buses, dense=False) for _ in range(2))
        self.slack_extra = pyo.Var(doc="What the slack makes beyond its injection")
        self.load_margin = pyo.Var(pyo.NonNegativeIntegers, dense=False)
        self.collapse_limit = pyo.Constraint(pyo.NonNegativeIntegers)
        #: For each load margin, its buses at their limits. None leaves that to the flow.
        self._curves: list[bytes | None] = []
        self.separation = pyo.Var(pyo.PositiveIntegers, dense=False)
        self.separation_limit = pyo.Constraint(pyo.PositiveIntegers)
        self.voltage_limit, self.reactive_limit = (pyo.Constraint(self.buses) for _ in range(2))
        self.heating = pyo.Var(range(4), self.branches, dense=False)
        self.heating_limit = pyo.Constraint(range(4), self.branches)
        self.early_reactive = pyo.Var(pyo.NonNegativeIntegers, self.buses, dense=False)
        self.early_limit = pyo.Constraint(pyo.NonNegativeIntegers, self.buses)
        #: The buses that are held, those that must stay at a limit, and those that were within
        #: their limits at the first point.
        self._holding, self._staying, self._free_at_first = np.zeros((3, network.n_buses), bool)
        #: The `at_limit` of each round of the first point's power flow.
        self._first_rounds = np.zeros((1, network.n_buses), np.intp)
        self.curve_loss = pyo.Var(pyo.NonNegativeIntegers, pyo.NonNegativeIntegers, dense=False)
        self.curve_limit = pyo.ConstraintList()
        self.power_flow = ExternalGreyBoxBlock(pyo.NonNegativeIntegers, dense=False)
        #: The variable of each of the power flow's `readings` that a grey box gives.
        self._read: dict[int, VarData] = {}
        #: The network and the injections at which the state first had a power flow.
        self.first_point: tuple[Network, Floats] | None = None
        self._near_collapse = False
        #: By mode, the separation from the next that has been asked for, and that is still to be.
        self._kept: dict[int, float] = {}
        self._wanted: dict[int, float] = {}
        self._declare_spectrum()

    def solve(self, network: Network, omega: Floats) -> Flow:
        network, omega = self.own_point(network, omega)
        network = without_reactive_limits(network, np.flatnonzero(self._holding))
        return self.physics.flow.solve(without(network, self.lost), omega)

    def start_at(self, flow: Flow, omega: Floats) -> None:
        """Where the inputs have no power flow, move them towards a point that has one."""
        wanted = self.grey_box.inputs.of(flow.network, omega)
        first, limits = self.first_point is None, self.physics.limits
        self._start_with_power_flow(wanted)
        moving = np.array([not is_fixed(t) for t in self.physics.terms()[: len(self.inputs)]])
        # Without bounds, the first steps would run to a collapse, where IPOPT's L-BFGS is steadier.
        is_tame = self.formulation.bounded and moving.sum() <= sizes.LEARNT_HESSIAN_INPUTS
        learns = self.formulation.learns or is_tame
        self.grey_box.learning = moving if learns and self.formulation.hessian == "auto" else None
        if first and limits is not None:
            state = self.grey_box.point.state
            self._first_rounds = np.array([each.at_limit for each in state.rounds])
            self._free_at_first = state.circuit.balances.switches & (state.at_limit == 0)
            if limits.no_switching:
                self.grey_box.switchings[:, state.circuit.balances.switches] = _MOST_SWITCHINGS
                self._calm()
            elif self.lost is None:
                self._hold(self._free_at_first & np.isfinite(limits.ac().reactive).any(axis=0))
        point = self.grey_box.point
        flow = replace(flow, network=point.network, delta=point.loading, solved=True)
        self._add_limits(self.limit_utilisation(flow) >= self.near)
        small = flow.network.n_buses <= sizes.ALL_AC_LIMITS_BUSES
        self._add_bus_limits(point.state, np.inf if small else _NEAR_LIMIT)
        self._add_heating_limits(point.state, self.near)
        values = readings(point.state)
        for place, variable in self._read.items():
            variable.set_value(float(values[place]))

    def add_broken_limits(self, flow: Flow, allowed: float = 1.0) -> bool:
        state, limits = flow.power_flow, self.physics.limits
        added = super().add_broken_limits(flow, allowed)
        if limits is None:
            return added
        if state is not None and self._add_bus_limits(state, -SLACK):
            self._add_bus_limits(state, _NEAR_LIMIT)
            added = True
        if state is not None and self._add_heating_limits(state, 1 + SLACK):
            self._add_heating_limits(state, self.near)
            added = True
        added |= state is not None and self._add_early_limits(state)
        added |= self._calm()
        if None not in self._curves and (
            self._near_collapse or state is None or not has_margin(state, KEPT_MARGIN)
        ):
            # Each bus that switches on the way to the collapse would put a kink in the margin.
            if not self._hold(self._free_at_first):
                self._add_collapse_limit()
            added = True
        elif state is not None and self._holding.any() and not added:
            added = self._keep_true_margin(state)
        while self._wanted:
            self._keep_apart(*self._wanted.popitem())
            added = True
        return added

    def needs_limit_now(self, iteration: int) -> bool:
        """Near a voltage collapse or a merger of modes, derivatives grow until a solver stalls."""
        if self.physics.limits is None or not self.spectrum.active:
            return False
        point = self.grey_box.point
        if self._restless().any():
            return True
        # On a large grid it takes long to settle at a point that the next round would discard.
        is_large = point.network.n_buses > sizes.ALL_AC_LIMITS_BUSES
        if is_large and iteration % _GLANCE == _GLANCE - 1 and self._passes_a_limit(point.state):
            return True
        for mode, share in merged_modes(point.eigenvalues[:_KEPT_APART], _MERGED).items():
            # The more strongly two modes merge, the further off they are still ill-conditioned.
            if (wanted := min(4 * share, MOST_SEPARATION)) > 2 * self._kept.get(mode, 0.0):
                self._wanted[mode] = wanted
        if None not in self._curves:
            self._near_collapse = not has_margin(point.state, KEPT_MARGIN)
            return self._near_collapse or bool(self._wanted)
        return bool(self._wanted)

    def delta(self, edge: int) -> Term:
        """flow/K of a branch, as the output of a grey box."""
        self._give({edge: self.loading[edge]})
        return self.loading[edge]

    def slack_output(self, node: int) -> Term:
        """A slack node's injection, with its share of the change in the losses."""
        network = self.physics.network
        assert network.ac is not None
        return self.inputs[node] + float(network.ac.slack[node]) * self.extra_output()

    def extra_output(self) -> Term:
        """What the slack makes beyond its injection."""
        network = self.physics.network
        self._give({network.n_edges + 2 * network.n_buses: self.slack_extra})
        return float(network.unit) * self.slack_extra

    def _start_with_power_flow(self, wanted: Floats) -> None:
        network = self.grey_box.network
        goals = [self.grey_box.inputs.of(network, network.omega)]
        if self.parent_block().intact.first_point:
            goals.insert(0, self._first_inputs())
        free = np.array([not variable.fixed for variable in self.inputs])
        trials = [wanted + share * (goal - wanted) for goal in goals for share in (0.5, 0.75, 1)]
        for trial in [wanted, *trials]:
            try:
                self._start_spectrum(np.where(free, trial, wanted))
            except NoPowerFlow as error:
                failure = error
                continue
            point = self.grey_box.point
            self.first_point = self.first_point or (point.network, point.state.omega)
            return
        where = after_losing(self.physics.network, self.lost)
        raise NoSteadyStateError(f"{failure}{where and ','}{where}") from failure

    def _first_inputs(self) -> Floats:
        """The grey box's inputs at the point where the intact grid first had a power flow."""
        network, omega = self.parent_block().intact.first_point
        if self.physics.remainder:
            network, omega = after(network, omega, self.lost)
        return self.grey_box.inputs.of(network, omega)

    def _restless(self) -> Mask:
        """The buses that keep switching at their lower limit, and at their upper one."""
        return (self.grey_box.switchings >= _MOST_SWITCHINGS) & ~(self._holding | self._staying)

    def _calm(self) -> bool:
        """Keep each restless bus on the side of its limit that the first point is on."""
        (lower, upper), side = self._restless(), self._first_rounds[-1]
        low, high = AcLimits.of_case(self.physics.network).reactive / self.physics.network.unit
        staying = np.where(side > 0, upper, lower) & (side != 0)
        for node in np.flatnonzero(staying).tolist():
            last_free = np.count_nonzero(self._first_rounds[:, node] == 0) - 1
            ends = (
                (high[node] + _INSIDE, np.inf) if side[node] > 0 else (-np.inf, low[node] - _INSIDE)
            )
            self._add_early_limit(int(last_free), node, *ends)
        self._staying = self._staying | staying
        return self._hold((lower | upper) & ~staying) or bool(staying.any())

    def _hold(self, buses: Mask) -> bool:
        """Keep these buses from switching. Returns whether that is new for any."""
        if new := bool((buses & ~self._holding).any()):
            self._holding, self._near_collapse = self._holding | buses, False
            self.grey_box.hold(np.flatnonzero(buses))
        return new

    def _give(self, variables: dict[int, VarData]) -> None:
        """Make these variables the outputs of a grey box, by their places among the readings."""
        new = {place: each for place, each in variables.items() if place not in self._read}
        if new:
            self._add_grey_box(AcReadings(self.grey_box, np.array(list(new))), list(new.values()))
            self._read |= new

    def _add_grey_box(self, model: AcOutputs, outputs: list[VarData]) -> None:
        self.grey_box.others.append(model)
        block = self.power_flow[len(self.power_flow)]
        block.set_external_model(model, inputs=self.inputs, outputs=outputs)

    def _add_limits(self, wanted: Mask) -> None:
        edges = np.flatnonzero(wanted & self._carrying()).tolist()
        self._give({edge: self.loading[edge] for edge in edges})
        super()._add_limits(wanted)

    def _passes_a_limit(self, state: PowerFlow) -> bool:
        """Whether the state is clearly beyond a bus's or a branch's limit that has no row yet."""
        excess, heat = self._bus_limits(state)[1], self._heat(state)
        return bool(excess.max() > _NEAR_LIMIT or heat.max() > 1 + _NEAR_LIMIT)

    def _bus_limits(self, state: PowerFlow) -> tuple[AcLimits, Floats]:
        """The limits, and the excess over each voltage and reactive one that has no row yet."""
        network, balances, given = self.physics.network, state.circuit.balances, self.physics.limits
        assert given is not None
        limits = given.ac(self.lost).as_rows(network, self._holding, balances.switches)
        voltage, reactive = replace(limits, curves=()).excess(state)
        # A held voltage that is no decision cannot move.
        fixed = balances.firm.copy()
        fixed[list(self._held)] = False
        excess = np.array([np.where(fixed, -np.inf, voltage), reactive / network.unit])
        for own, rows in zip(excess, (self.voltage_limit, self.reactive_limit), strict=True):
            own[[network.position[bus] for bus in rows]] = -np.inf
        return limits, excess.ravel()

    def _heat(self, state: PowerFlow) -> Floats:
        """The share in use of each limit on `heating` that has no row yet."""
        assert self.physics.limits is not None
        used = self.physics.limits.heat(state, self.lost)
        for kind, edge in self.heating_limit:
            used[kind, edge] = 0.0
        return used

    def _add_bus_limits(self, state: PowerFlow, within: float) -> bool:
        """Write out the voltage and reactive limits that `state` comes so near.

        Returns whether there were any.
        """
        if self.physics.limits is None:
            return False
        network, balances = self.physics.network, state.circuit.balances
        limits, excess = self._bus_limits(state)
        bounds = np.hstack([limits.voltage, limits.reactive / network.unit])
        kinds = (self.voltage, self.voltage_limit), (self.reactive, self.reactive_limit)
        outputs, added = {}, 0
        for place in np.argsort(-excess)[: np.count_nonzero(excess > -within)].tolist():
            kind, node = divmod(place, network.n_buses)
            (variables, rows), bus = kinds[kind], network.node_ids[node]
            if within < np.inf and added == _MOST_AT_ONCE:
                break
            if kind == 0 and node in self._held and balances.firm[node]:
                variable = self._held[node]
            else:
                variable = outputs[network.n_edges + place] = variables[bus]
            rows[bus], added = ranged(bounds[0, place], variable, bounds[1, place]), added + 1
        self._give(outputs)
        for number, curve in enumerate(limits.curves):
            if (number, 0) not in self.curve_loss and curve.excess(state) > -within * network.unit:
                self._add_curve_limit(number, curve, state)
                added += 1
        return added > 0

    def _add_heating_limits(self, state: PowerFlow, share: float) -> bool:
        """Write out each branch's tightest limit on `heating`, beyond this share. True if any."""
        if (limits := self.physics.limits) is None:
            return False
        network, used = self.physics.network, self._heat(state)
        most, outputs = limits.most_heating(network, self.lost) / network.unit, {}
        for edge in np.flatnonzero(used.max(axis=0) > share).tolist():
            kind = int(used[:, edge].argmax())
            place = first_heating(network) + kind * network.n_edges + edge
            outputs[place] = self.heating[kind, edge]
            self.heating_limit[kind, edge] = outputs[place] <= float(most[kind, edge])
        self._give(outputs)
        return bool(outputs)

    def _add_early_limits(self, state: PowerFlow) -> bool:
        """Write out the held buses' limits that an earlier round of `state` passes."""
        network, count = self.physics.network, len(self.early_limit)
        low, high = AcLimits.of_case(network).reactive / network.unit
        for number, early in enumerate(state.rounds[:-1]):
            made = supplied(early) / network.unit
            for node in np.flatnonzero(self._holding & ((made < low) | (made > high))).tolist():
                self._add_early_limit(number, node, low[node] + _INSIDE, high[node] - _INSIDE)
        return len(self.early_limit) > count

    def _add_early_limit(self, number: int, node: int, least: float, most: float) -> None:
        network = self.physics.network
        if (key := (number, network.node_ids[node])) not in self.early_limit:
            place, variable = network.n_edges + network.n_buses + node, self.early_reactive[key]
            variable.set_value(float(np.clip(0.0, least, most)))
            self._add_grey_box(AcReadings(self.grey_box, np.array([place]), number), [variable])
            self.early_limit[key] = ranged(least, variable, most)

    def _add_curve_limit(self, number: int, curve: CurveLimit, state: PowerFlow) -> None:
        network, used = self.physics.network, 0
        if curve.sign:
            variable = self.reactive[network.node_ids[curve.bus]]
            self._give({network.n_edges + network.n_buses + curve.bus: variable})
            used = curve.sign * variable
        for place, (node, slopes, offsets) in enumerate(curve.units):
            loss = self.curve_loss[number, place]
            loss.set_value(float((slopes * state.injection[node] + offsets).max() / network.unit))
            made = self.slack_output(node) if state.circuit.ac.slack[node] else self.inputs[node]
            for slope, offset in zip(slopes.tolist(), offsets.tolist(), strict=True):
                self.curve_limit.add(loss >= (slope * made + offset) / network.unit)
            used += loss
        self.curve_limit.add(used <= curve.most / network.unit)

    def _keep_apart(self, mode: int, distance: float) -> None:
        """Keep a mode at this relative distance from the next, or no closer than at the start."""
        measure = ModeSeparation(self.grey_box, mode)
        least, variable = (distance / MOST_SEPARATION) ** 2, self.separation[mode + 1]
        with suppress(NoPowerFlow):
            measure.set_input_values(self._first_inputs())
            least = min(least, float(measure.evaluate_outputs()[0]) - 1e-6)
        if mode not in self._kept:
            self._add_grey_box(measure, [variable])
        variable.set_value(least)
        self.separation_limit[mode + 1], self._kept[mode] = variable >= least, distance

    def _keep_true_margin(self, state: PowerFlow) -> bool:
        """With more load, held buses reach their limits too. Returns whether that adds a row."""
        true = Circuit(letting_go(state.circuit.network, self._holding))
        at_limit = fatal_limits(true, state, (1 - 1e-3) * KEPT_MARGIN)
        if at_limit is None or at_limit.tobytes() in self._curves:
            return False
        self._add_collapse_limit(at_limit)
        return True

    def _add_collapse_limit(self, at_limit: Ints | None = None) -> None:
        """A start that lacks the usual margin keeps most of the one that it has."""
        margin = LoadMargin(self.grey_box, at_limit)
        margin.set_input_values(self._first_inputs())
        least = float(np.clip(0.9 * margin.nose.margin, 1e-4, KEPT_MARGIN))
        number, variable = len(self._curves), self.load_margin[len(self._curves)]
        self._curves.append(None if at_limit is None else at_limit.tobytes())
        self._add_grey_box(margin, [variable])
        variable.set_value(least)
        self.collapse_limit[number] = variable >= least
