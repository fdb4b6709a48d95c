"""`StabilityBlock`: λ₂ of a network whose injections are expressions of any Pyomo model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError, check_choice, check_number
from ..measures.floor import needs_outputs
from ..measures.swing import Swing
from ..network import Network, check_network
from ..numerics.flow import FlowModel
from ..numerics.flow_models import MODELS, flow_model
from ..outages import Loss, Outages, reusable
from ..pyomo_tools.internals import ScalarComponent
from ..pyomo_tools.rows import Term
from .floors.declare import declare_floors
from .floors.floor import Floor
from .host.arguments import (
    other_outputs,
    read_commitment,
    read_couplings,
    read_generation,
    read_reactive,
    read_voltages,
    with_lines_closed,
)
from .host.block import HostBlock
from .host.dispatch import Dispatch
from .host.injections import check_per_unit, read_injections
from .host.member import Member
from .host.physics import Formulation, Physics
from .swing.assumptions import refuse_guesses
from .swing.data import StabilityBlockData
from .swing.greybox import HESSIANS

FORMULATIONS = ("sparse", "dense")


class StabilityBlock(HostBlock, data_class=StabilityBlockData):
    """Adds λ₂ to a Pyomo model as the variable `lambda2`, for constraints and objectives.

    `injection`, `generation`, `commitment`, `voltage` and `reactive` are each a mapping by name,
    by index and then name, or by (*index, name); or a rule (model, *index, name); or a rule
    (model, *index) that returns a mapping by name. A generator's name is (bus, id), or its id where
    that is unique. A solve that needs one of the last four asks for it; `{}` says to do without.

    Args:
        *index_sets: The block's index sets, as for any block.
        network: A `Network`; for an indexed block also a mapping from index to network.
        injection: Each bus's net injection, in per unit.
        generation: The outputs of generators, in per unit. They are part of `injection`, and tell
            how much of it passes through each machine.
        commitment: The statuses of generators: 0 or 1, a parameter or a binary variable. A machine
            that is known to be off leaves the model. An undecided one counts as running.
        voltage: With `flow="ac"`, the voltages of buses in per unit. Only those that generators
            hold are used.
        reactive: With `flow="ac"`, the net reactive injections of buses in per unit, without their
            shunts. Only those of buses that hold no voltage are used.
        coupling: The couplings that the host decides, in per unit, as {branch: expression}. For an
            indexed block also a mapping of those by index, or a rule (model, *index) returning one.
        outages: "all", "generators", or a list of those, of branches, generators and `Outage`.
            `lambda2` is then the worst case, and may only be pushed upwards.
        floors: A list of floors such as `MinLambda2` and `MinDamping`, which the host keeps at its
            own outputs, commitment and voltages. Each has outages of its own.
        flow: "cutset", "exact" or "ac". The default is "ac" with machines, and else "cutset".
        max_loading: The share of its coupling that a branch's flow may reach.
        formulation: "sparse" states the flow equations, and "dense" eliminates them.
        hessian: "auto", "truncated", "full" or "lbfgs".

    Returns:
        A Pyomo block. Each member has the variables `lambda2` and `mismatch`.

    Example:
        >>> import pyomo.environ as pyo
        >>> import kopt_pyomo as kopt
        >>> line = kopt.Network.from_edges([("plant", "town", 1.0)])
        >>> m = pyo.ConcreteModel()
        >>> m.sent = pyo.Var(bounds=(0, 1))
        >>> m.sync = kopt.StabilityBlock(network=line, injection={"plant": m.sent, "town": -m.sent})
        >>> m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 1.6)
        >>> m.served = pyo.Objective(expr=m.sent, sense=pyo.maximize)
        >>> results = pyo.SolverFactory("kopt").solve(m)
        >>> round(m.sent.value, 4)
        0.6
    """

    def __init__(
        self,
        *index_sets: Any,
        network: Network | Mapping[Any, Network],
        injection: Any,
        generation: Any = None,
        commitment: Any = None,
        voltage: Any = None,
        reactive: Any = None,
        coupling: Any = None,
        outages: Outages = None,
        floors: Floor | Iterable[Floor] = (),
        flow: str | None = None,
        max_loading: float = 0.99,
        formulation: str = "sparse",
        hessian: str = "auto",
        **block_options: Any,
    ) -> None:
        if flow is not None:
            check_choice("flow", flow, MODELS)
        max_loading = check_number("max_loading", max_loading, above=0, below=1)
        floors = tuple(floors) if isinstance(floors, Iterable) else (floors,)
        if wrong := [each for each in floors if not isinstance(each, Floor)]:
            raise InputError(
                f"floors must be a list such as [kopt.MinLambda2(0.5)], but it holds {wrong[0]!r}"
            )
        terms = injection, generation, commitment, voltage, reactive, coupling
        recipe = _Recipe(
            network, *terms, reusable(outages), floors, flow, max_loading, formulation, hessian
        )
        super().__init__(*index_sets, rule=recipe, **block_options)

    def prepare_for_another_solver(self) -> None:
        """Do what the kopt solvers do first, for Pyomo's own cyipopt."""
        refuse_guesses([block for block in self.values() if block.active])
        for block in self.values():
            block.priced = None


class IndexedStabilityBlock(StabilityBlock):
    pass


class ScalarStabilityBlock(ScalarComponent, StabilityBlockData, StabilityBlock):
    pass


StabilityBlock.scalar_class = ScalarStabilityBlock
StabilityBlock.indexed_class = IndexedStabilityBlock


def prepared_block(
    physics: Physics, formulation: Formulation, outages: tuple[Loss, ...]
) -> ScalarStabilityBlock:
    """A block from parts that are already checked, which may include tuned couplings."""
    block = ScalarStabilityBlock(network=physics.network, injection=None, name="sync")
    block.set_rule(lambda data, _: data.build(physics, formulation, outages))
    # Pyomo would print any error that arose while it added the block to a model.
    block.construct()
    return block


@dataclass(frozen=True, eq=False)
class _Recipe:
    """The rule that builds each member of a `StabilityBlock`."""

    network: Network | Mapping[Any, Network]
    injection: Any
    generation: Any
    commitment: Any
    voltage: Any
    reactive: Any
    coupling: Any
    outages: Outages
    floors: tuple[Floor, ...]
    flow: str | None
    max_loading: float
    formulation: str
    hessian: str

    def __call__(self, block: StabilityBlockData, *index: Any) -> None:
        member = Member.of(block, *index)
        network = member.network(self.network)
        terms = read_injections(self.injection, network, member)
        decided = read_couplings(self.coupling, network, member)
        if network.awaits_lines:
            network = check_network(with_lines_closed(network, decided))
        flow = flow_model(self.flow, network)
        form = replace(
            check_formulation(self.formulation, self.hessian, flow), for_host=True, learns=True
        )
        if decided and not flow.lossless:
            raise member.error(
                f'the {flow.title} flow takes injections only: couplings need flow="cutset"'
            )
        if decided and form.dense:
            raise InputError("the dense formulation cannot decide couplings; use the sparse one")
        # A decided line can fail too, once it is closed.
        closed = with_lines_closed(network, decided)
        outages = Swing(flow).outages(closed, self.outages)
        floors = [each.checked(closed, flow) for each in self.floors]
        dispatch = self._dispatch(
            terms, network, flow, member, needs_outputs(network, outages, floors)
        )
        physics = Physics(network, flow, self.max_loading, terms, decided, dispatch=dispatch)
        if dispatch is not None:
            physics = physics.without(dispatch.known_off(block.name))
        check_per_unit(physics.injection, physics.network, block.name)
        block.build(physics, form, outages)
        declare_floors(block, floors)

    def _dispatch(
        self, terms: list[Term], network: Network, flow: FlowModel, member: Member, outputs: bool
    ) -> Dispatch | None:
        """Unless there are machines or `outputs` are needed, the net injections say it all."""
        generation = read_generation(self.generation, network, member)
        commitment = read_commitment(self.commitment, network, member)
        voltage = read_voltages(self.voltage, network, member)
        reactive = read_reactive(self.reactive, network, member)
        if (voltage or reactive) and flow.lossless:
            argument = "voltage" if voltage else "reactive"
            raise member.error(
                f'the {flow.title} flow has real power only: {argument} needs flow="ac"'
            )
        if network.machines is None and not outputs:
            return None
        if generation and len(terms) > network.n_buses:
            raise member.error(
                "with generation, injection holds each bus's net total, and names no machine's node"
            )
        given = self.generation, self.commitment, self.voltage, self.reactive
        read = zip(given, (generation, commitment, voltage, reactive), strict=True)
        dispatch = Dispatch(network, terms, *(None if each is None else own for each, own in read))  # type: ignore[arg-type]
        if not outputs:
            return dispatch
        others = other_outputs(dispatch.generation, commitment, terms, network, member)
        return replace(dispatch, output=others)


def check_formulation(
    name: str, hessian: str, flow: FlowModel, *, lazy: bool = False
) -> Formulation:
    dense = check_choice("formulation", name, FORMULATIONS) == "dense"
    if dense and flow.lossless and not flow.linear:
        raise InputError("the dense formulation is that of the cut-set flow; use the sparse one")
    if not flow.lossless:
        if check_choice("hessian", hessian, HESSIANS) not in ("auto", "lbfgs"):
            raise InputError(
                f"the {flow.title} flow has no {hessian} Hessian: choose auto or lbfgs, "
                'or flow="cutset"'
            )
        # Its grey box always takes the injections.
        return Formulation(True, hessian, lazy)
    return Formulation(dense, check_choice("hessian", hessian, HESSIANS), lazy)
