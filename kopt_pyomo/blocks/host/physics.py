"""What a stability block states, and how it is written out."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn

from ...network import Floats, Network
from ...network.voltage_control import without_reactive_limits
from ...numerics.ac.inputs import node_reactive, with_reactive
from ...numerics.flow import FlowModel, loading_limits
from ...numerics.operating_limits import OperatingLimits
from ...numerics.outages import Usage
from ...outages import Remainder, State, lost_generators
from ...pyomo_tools.rows import Term
from .dispatch import Dispatch, Rows
from .injections import current_values


@dataclass(frozen=True)
class Formulation:
    """How a block is written out for a solver, which never changes its optimum."""

    dense: bool
    hessian: str
    #: Only for solving: limits are lazy constraints, left to `add_broken_limits` until their
    #: branches are loaded, and a linear flow balance is one matrix. Injections must be variables.
    lazy: bool = False
    #: Whether it is for a user's own model, which needs a row to price each injection.
    for_host: bool = False
    #: Whether the objective is not just λ₂. L-BFGS would then give up the rest of the Hessian, so
    #: the AC grey box learns a curvature of its own.
    learns: bool = False
    #: Whether every injection has bounds.
    bounded: bool = False


@dataclass(frozen=True, eq=False)
class Physics:
    """The grid, the host's decisions and the limits, which all the states of one block share."""

    network: Network
    flow: FlowModel
    max_loading: float
    injection: list[Term]
    #: Expressions that replace the couplings of some branches, by position.
    coupling: dict[int, Term] = field(default_factory=dict)
    #: With the AC flow, expressions that replace the voltages of some held buses, by node position.
    voltage: dict[int, Term] = field(default_factory=dict)
    #: With the AC flow, expressions that replace some entries of `node_reactive`.
    reactive: dict[int, Term] = field(default_factory=dict)
    #: By row, the output of each generator without a machine, if an outage or a floor needs those.
    output: dict[int, Term] = field(default_factory=dict)
    #: The limits of a problem of our own, which also stays clear of voltage collapse. A host
    #: keeps its limits itself.
    limits: OperatingLimits | None = None
    #: What 1 stands for in the user's own units, in a copy that was rebased for a solver.
    unit: float = 1.0
    #: What a host says of its generators, if the network has machines, and those that are off.
    #: `network`, `injection`, `voltage` and `reactive` follow from these two.
    dispatch: Dispatch | None = None
    off: Rows = frozenset()
    #: How it follows from that of the intact grid, if it is the physics `after` an outage.
    remainder: Remainder | None = None
    _after: dict[tuple[int, ...], Physics] = field(init=False, default_factory=dict)
    #: The binary variables in `coupling`, noted before a solver relaxes them.
    switches: list[VarData] = field(init=False)

    def __post_init__(self) -> None:
        found = ComponentSet(v for term in self.coupling.values() for v in identify_variables(term))
        object.__setattr__(self, "switches", [v for v in found if v.is_binary()])

    @property
    def usage(self) -> Usage | None:
        return self.limits.usage if self.limits else None

    @property
    def keeps_limits(self) -> bool:
        return self.limits is not None and self.limits.hold(None)

    def rating(self, lost: State) -> Floats:
        if self.limits is None:
            return np.full(self.network.n_edges, np.inf)
        return self.limits.rating(self.network, lost)

    def branch_limits(self, network: Network, lost: State) -> Floats:
        """The largest |flow|/K of each branch, at the couplings of `network`."""
        return loading_limits(network, self.max_loading, self.rating(lost))

    def without(self, off: Rows) -> Physics:
        """With exactly these generators of the host's dispatch off."""
        assert self.dispatch is not None
        grid = self.dispatch.grid(off)
        rows = [row for row in range(len(self.dispatch.network.generator_table)) if row not in off]
        given = self.dispatch.output
        output = {new: given[row] for new, row in enumerate(rows) if row in given}
        if grid.machines is None:
            return replace(self, network=grid, output=output, off=off)
        terms, voltage = self.dispatch.node_injections(off, grid), self.dispatch.held_voltages(grid)
        if voltage:
            # A host that decides a voltage also answers for the reactive power that it takes.
            table = grid.stored_generators
            grid = without_reactive_limits(
                grid, table.bus_node[np.isin(table.holds, list(voltage))]
            )
        reactive = self.dispatch.reactive_by_node(grid, terms)
        known = {"injection": terms, "voltage": voltage, "reactive": reactive, "output": output}
        return replace(self, network=grid, off=off, **known)  # type: ignore[arg-type]

    def after(self, lost: State) -> Physics:
        """Without the generators of this outage. Its branches stay, for a state to take out."""
        if not (rows := tuple(lost_generators(self.network, lost))):
            return self
        if rows not in self._after:
            left = Remainder(self.network, list(rows))
            grid, place = left.network, np.argsort(left.order).tolist()
            voltage, reactive = {}, {}
            if grid.ac is not None:
                held, own, given = grid.ac.held, node_reactive(grid), node_reactive(self.network)
                voltage = {node: v for node, v in self.voltage.items() if not np.isnan(held[node])}
                gone = self.network.stored_generators[np.array(rows)].nodes
                for node in (node for node in self.reactive if node not in gone):
                    change = float(own[place[node]] - given[node])
                    reactive[place[node]] = self.reactive[node] + change
            self._after[rows] = physics = replace(
                self,
                network=grid,
                injection=left.injections(self.injection, self.output),
                voltage=voltage,
                reactive=reactive,
                output={},
                dispatch=None,
                remainder=left,
            )
            object.__setattr__(physics, "switches", self.switches)
        return self._after[rows]

    def pull_back(self, slopes: Floats) -> Floats:
        """Slopes in `injection`, as slopes in that of the intact grid."""
        return slopes if self.remainder is None else self.remainder.pull_back(slopes)

    def as_committed(self) -> Physics | None:
        """With the generators off that are off at the host's present values.

        None if that leaves fewer than the two machines that a swing takes.
        """
        if self.dispatch is None or (off := self.dispatch.now_off()) == self.off:
            return self
        swings = self.network.machines is None or self.dispatch.running_machines(off) > 1
        return self.without(off) if swings else None

    def terms(self) -> list[Term]:
        """All the host's expressions that the states depend on, those of `AcInputs` first."""
        others = self.voltage, self.reactive, self.coupling, self.output
        return [*self.injection, *(term for terms in others for term in terms.values())]

    def couplings(self) -> Floats:
        """Their present values, or the network's own where there are none."""
        coupling, decided = self.network.coupling.copy(), list(self.coupling)
        values = current_values(list(self.coupling.values()), coupling[decided])
        # A solver leaves an open line a rounding error away from zero.
        coupling[decided] = np.where((values < 0) & (coupling[decided] >= 0), 0.0, values)
        return coupling

    def coupling_range(self) -> tuple[Floats, Floats]:
        """The lowest and the highest coupling of each branch, if they are linear in `switches`."""
        low, high = self.network.coupling.copy(), self.network.coupling.copy()
        fixed = [switch for switch in self.switches if switch.fixed]
        try:
            for switch in fixed:
                switch.unfix()
            for edge, term in self.coupling.items():
                form = generate_standard_repn(term, quadratic=False)
                low[edge] = form.constant + sum(min(c, 0.0) for c in form.linear_coefs)
                high[edge] = form.constant + sum(max(c, 0.0) for c in form.linear_coefs)
        finally:
            for switch in fixed:
                switch.fix()
        return low, high

    def switched(self) -> bool:
        """Whether the couplings are linear, and in binary variables alone."""
        switches = ComponentSet(self.switches)
        forms = (generate_standard_repn(term, quadratic=False) for term in self.coupling.values())
        return all(f.is_linear() and all(v in switches for v in f.linear_vars) for f in forms)

    def has_negative_couplings(self) -> bool:
        """Whether a coupling can be negative, so that λ₂ is not concave in the injections."""
        lowest = self.coupling_range()[0] if self.switched() else self.network.coupling
        return bool(lowest.min() < 0)

    def splits(self) -> bool:
        """Whether the present couplings leave more than one island."""
        return bool(self.coupling) and self.network.islands(self.couplings())[0] > 1

    def current(self) -> tuple[Network, Floats]:
        """The network with the host's present values, and the present injections.

        Couplings that would split the network are left as the network has them.
        """
        network = self.network
        if self.coupling and network.islands(coupling := self.couplings())[0] == 1:
            network = replace(network, coupling=coupling)
        if self.voltage and network.ac is not None:
            held, nodes = network.ac.held.copy(), list(self.voltage)
            held[nodes] = current_values(list(self.voltage.values()), held[nodes])
            network = replace(network, ac=replace(network.ac, held=held))
        if self.reactive:
            nodes = list(self.reactive)
            values = current_values(list(self.reactive.values()), node_reactive(network)[nodes])
            network = with_reactive(network, np.array(nodes), values)
        omega = current_values(self.injection, network.omega)
        if self.output:
            outputs, rows = network.outputs_at(omega).copy(), list(self.output)
            outputs[rows] = current_values(list(self.output.values()), outputs[rows])
            network = network.with_outputs(outputs, omega)
        return network, omega

    def rescaled(self, replacements: dict[int, Term], unit: float = 1.0) -> Physics:
        """With some variables replaced, by their ids, and powers measured in `unit`."""
        terms = [replace_expressions(t, replacements) / unit for t in self.injection]
        return replace(
            self,
            network=self.network if unit == 1 else self.network.rebased(unit),
            injection=terms,
            coupling={
                e: replace_expressions(k, replacements) / unit for e, k in self.coupling.items()
            },
            voltage={i: replace_expressions(v, replacements) for i, v in self.voltage.items()},
            reactive={
                i: replace_expressions(q, replacements) / unit for i, q in self.reactive.items()
            },
            output={r: replace_expressions(p, replacements) / unit for r, p in self.output.items()},
            limits=self.limits and self.limits.rebased(unit),
            unit=self.unit * unit,
            dispatch=self.dispatch and self.dispatch.rescaled(replacements, unit),
        )
