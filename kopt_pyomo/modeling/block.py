"""`StabilityBlock`: λ₂ of a network whose injections are expressions of any Pyomo model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set

from ..errors import InputError, check_choice, check_number
from ..network import Network
from ..numerics.flow import check_flow, delta_at, loading_at
from ..numerics.outages import Outages, resolve_outages, survey_outages
from . import state
from .greybox import HESSIANS
from .injections import check_per_unit, read_injections
from .state import SLACK, Formulation, Physics, StateBlockData

FORMULATIONS = ("sparse", "dense")
#: Outages added at once. The worst few usually cover the rest.
_BATCH = 3
_StateBlock = state.StateBlock  # type: ignore[attr-defined]


class StabilityBlockData(BlockData):
    """Components: `lambda2`, `mismatch`, the `intact` state, and one state per added `outage`."""

    def build(self, physics: Physics, formulation: Formulation, outages: tuple[int, ...]) -> None:
        self.physics, self.formulation, self.outages = physics, formulation, outages
        self.lambda2 = pyo.Var(doc="λ₂; with outages, the worst over them and the intact grid")
        self.mismatch = pyo.Var(doc="The sum of the injections, spread in proportion to damping")
        if formulation.dense:
            self._declare_omega_variables()
        self.intact = _StateBlock()
        if outages:
            self.outage = _StateBlock(list(outages), dense=False)
        self._build_state(self.intact, None)
        self.initialize()

    @property
    def network(self) -> Network:
        return self.physics.network

    def all_states(self) -> list[StateBlockData]:
        """The intact state, then the outages that are written out."""
        return [self.intact, *(self.outage.values() if self.outages else ())]

    def states(self) -> list[StateBlockData]:
        return [each for each in self.all_states() if each.active]

    def has_grey_box(self) -> bool:
        return bool(self.intact.active and self.intact.spectrum.active)

    def write_out_outages(self) -> None:
        """Write out every outage at once, for solvers other than the kopt ones."""
        self._add_outages(self.pending_outages())

    def pending_outages(self) -> list[int]:
        return [edge for edge in self.outages if edge not in self.outage]

    def initialize(self) -> None:
        """Start the block's variables from the host's values, or else from the network's."""
        network, omega = self.physics.current()
        with self.managed():
            for each in self.states():
                each.start_at(each.solve(network, omega), omega)
        if not self.mismatch.fixed:
            self.mismatch.set_value(float(omega.sum()))
        if self.outages and not self.lambda2.fixed:
            worst = min(each.output[0].value for each in self.states())
            self.lambda2.set_value(worst, skip_validation=True)

    @contextmanager
    def managed(self) -> Iterator[None]:
        """While a kopt solver is in charge, and so adds the outages and sets the temperatures."""
        was_managed, self._managed = getattr(self, "_managed", False), True
        self.intact.grey_box.incomplete = False
        try:
            yield
        finally:
            self._managed = was_managed
            if not was_managed:
                self.intact.grey_box.incomplete = bool(self.pending_outages())
                for each in self.states():
                    each.grey_box.rest()

    def add_broken_limits(self, allowed: float = 1.0) -> bool:
        """Write out the limits that the current values use beyond `allowed`. True if any."""
        if not self.formulation.lazy:
            return False
        network, omega = self.physics.current()
        added = [s.add_broken_limits(s.solve(network, omega), allowed) for s in self.states()]
        return any(added)

    def add_broken_outages(self, needed: float | None, allowed: float = 1.0) -> tuple[bool, float]:
        """Screen the pending outages, and write out the worst that overload or undercut `needed`.

        Returns whether any was added, and the lowest λ₂ seen. With None, only flows are screened.
        """
        if not (pending := self.pending_outages()):
            return False, np.inf
        network, omega = self.physics.current()
        flow = self.physics.flow
        survey = survey_outages(network, pending, flow, omega, spectrum=needed is not None)
        loading, lambda2 = survey.loading, survey.lambda2
        bound = loading_at((allowed + SLACK) * delta_at(self.physics.max_loading, flow), flow)
        overloads = [e for e in sorted(loading, key=lambda e: -loading[e]) if loading[e] > bound]
        level = -np.inf if needed is None else needed - 1e-8 * abs(needed)
        weak = [e for e in sorted(lambda2, key=lambda2.__getitem__) if lambda2[e] < level]
        self._add_outages(list(dict.fromkeys(overloads[:_BATCH] + weak[:_BATCH])))
        return bool(overloads or weak), min(lambda2.values(), default=np.inf)

    def _add_outages(self, edges: list[int]) -> None:
        for edge in edges:
            self._build_state(self.outage[edge], edge)
        if edges:
            self.initialize()

    def _build_state(self, block: StateBlockData, lost: int | None) -> None:
        output = self.lambda2
        if self.outages:
            block.lambda2 = output = pyo.Var()
            block.worst_case = pyo.Constraint(expr=self.lambda2 <= output)
        with PauseGC():
            block.build(lost, output)

    def _declare_omega_variables(self) -> None:
        """The dense grey box reads ω directly, so each injection must be its own variable."""
        variables = terms = self.physics.injection
        own = {id(t) for t in terms if getattr(t, "ctype", None) is pyo.Var and not t.fixed}
        if len(own) < len(terms):
            self.omega = pyo.Var(range(len(terms)))
            self.omega_definition = pyo.Constraint(range(len(terms)))
            for node, term in enumerate(terms):
                self.omega_definition[node] = self.omega[node] == term
            variables = list(self.omega.values())
        self.mismatch_definition = pyo.Constraint(expr=self.mismatch == sum(variables))
        self.omega_variables = variables


class StabilityBlock(Block):
    """Adds λ₂ to a Pyomo model as the variable `lambda2`, for constraints and objectives.

    Positional arguments are index sets, as for any block.

    network: a `Network`; for an indexed block also a mapping from index to network.
    injection: each bus's net injection in per unit, as a mapping by bus, by index and then bus, or
        by (*index, bus); or as a rule (model, *index, bus), or (model, *index) that returns a
        mapping by bus.
    outages: "all", or a list of branches. `lambda2` is then the worst case, and may only be
        pushed upwards.
    """

    _ComponentDataClass = StabilityBlockData

    def __new__(cls, *index_sets: Any, **options: Any) -> Any:
        if cls is StabilityBlock:
            scalar = not index_sets or index_sets[0] is UnindexedComponent_set
            cls = ScalarStabilityBlock if scalar else IndexedStabilityBlock
        return object.__new__(cls)

    def __init__(
        self,
        *index_sets: Any,
        network: Network | Mapping[Any, Network],
        injection: Any,
        outages: Outages = None,
        flow: str = "cutset",
        max_loading: float = 0.99,
        formulation: str = "sparse",
        hessian: str = "auto",
        **block_options: Any,
    ) -> None:
        flow = check_flow(flow)
        max_loading = check_number("max_loading", max_loading, above=0, below=1)
        form = check_formulation(formulation, hessian, flow)
        if not isinstance(outages, str | None) and hasattr(outages, "__iter__"):
            outages = list(outages)
        recipe = _Recipe(network, injection, outages, flow, max_loading, form)
        super().__init__(*index_sets, rule=recipe, **block_options)

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        # The recipe may hold a lambda, which would keep the model from being pickled.
        self._rule: Any = None


class IndexedStabilityBlock(StabilityBlock):
    pass


class ScalarStabilityBlock(StabilityBlockData, StabilityBlock):
    def __init__(self, *index_sets: Any, **options: Any) -> None:
        BlockData.__init__(self, component=self)
        StabilityBlock.__init__(self, *index_sets, **options)
        self._data[None] = self
        self._index = UnindexedComponent_index


def prepared_block(
    physics: Physics, formulation: Formulation, outages: tuple[int, ...]
) -> ScalarStabilityBlock:
    """A block from parts that are already checked, which may include tuned couplings."""
    block = ScalarStabilityBlock(network=physics.network, injection=None)
    block._rule = lambda data, _: data.build(physics, formulation, outages)
    return block


@dataclass(frozen=True, eq=False)
class _Recipe:
    """The rule that builds each member of a `StabilityBlock`."""

    network: Network | Mapping[Any, Network]
    injection: Any
    outages: Outages
    flow: str
    max_loading: float
    formulation: Formulation

    def __call__(self, block: StabilityBlockData, *index: Any) -> None:
        index = () if index == (None,) else index
        network: object = self.network
        if isinstance(network, Mapping) and index:
            network = network.get(index[0] if len(index) == 1 else index)
        if not isinstance(network, Network):
            raise InputError(
                f"{block.name}: network must be a kopt.Network, got {type(network).__name__}; "
                "kopt.load makes one"
            )
        terms = read_injections(self.injection, network, block.parent_block(), index, block.name)
        check_per_unit(terms, network, block.name)
        physics = Physics(network, self.flow, self.max_loading, terms)
        block.build(physics, self.formulation, resolve_outages(network, self.outages))


def check_formulation(name: str, hessian: str, flow: str, *, lazy: bool = False) -> Formulation:
    dense = check_choice("formulation", name, FORMULATIONS) == "dense"
    if dense and flow == "exact":
        raise InputError("the dense formulation is that of the cut-set flow; use the sparse one")
    return Formulation(dense, check_choice("hessian", hessian, HESSIANS), lazy)


def stability_blocks(model: BlockData) -> list[StabilityBlockData]:
    """The active stability blocks of a model."""
    return [b for b in model.block_data_objects(active=True) if isinstance(b, StabilityBlockData)]
