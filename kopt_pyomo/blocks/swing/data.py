"""One member of a `StabilityBlock`: its variables, and the states that it has written out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import is_fixed

from ...network import Network
from ...numerics.outages import OutageScreen, survey_outages
from ...outages import Loss, State
from ...pyomo_tools.components import variables_for
from ...pyomo_tools.lock import exclusive_pyomo
from ...pyomo_tools.rows import Term
from ..host.block import HostBlockData, host_blocks
from ..host.physics import Formulation, Physics
from . import ac_state, state
from .state import SLACK, StateBlockData

#: Outages added at once. The worst few usually cover the rest.
_BATCH = 3
#: The same for outages that need only rows.
_ROW_BATCH = 200
#: The variables that may stand for the host's expressions, and the rows that define them.
_INPUTS = ("omega", "coupling", "voltage", "reactive")
_OWN_ROWS = tuple(f"{name}_definition" for name in ("mismatch", *_INPUTS))
#: The components that depend on which machines run.
_FOLLOW_THE_MACHINES = ("intact", "outage", "cuts", *_OWN_ROWS, *_INPUTS)
_StateBlock = state.StateBlock  # type: ignore[attr-defined]
_AcStateBlock = ac_state.AcStateBlock  # type: ignore[attr-defined]


@declare_custom_block(name="SwingBlock")
class StabilityBlockData(HostBlockData):
    """Components: `lambda2`, `mismatch`, the `intact` state, and one state per added `outage`."""

    #: Whether its states are left out of a solve. Its floors still count then.
    is_resting = False

    def build(self, physics: Physics, formulation: Formulation, outages: tuple[Loss, ...]) -> None:
        self.physics, self.formulation, self.outages = physics, formulation, outages
        self.lambda2 = pyo.Var(doc="λ₂; with outages, the worst over them and the intact grid")
        self.mismatch = pyo.Var(doc="The sum of the injections, spread in proportion to damping")
        self._declare_states()
        self.note_scaling()

    def commitment_changed(self) -> bool:
        """Whether other generators are known to be off than when the states were written."""
        dispatch = self.physics.dispatch
        return dispatch is not None and dispatch.known_off(self.name) != self.physics.off

    def follow_commitment(self) -> None:
        """Write the states anew if the commitment has changed. The kopt solvers do so themselves.

        `lambda2` and `mismatch` stay the same variables. Cuts from `add_cuts` are dropped.
        """
        if self.physics.dispatch is None or not self.commitment_changed():
            return
        self.physics = self.physics.without(self.physics.dispatch.known_off(self.name))
        written = list(self.outage) if self.outages else []
        for name in _FOLLOW_THE_MACHINES:
            if self.component(name) is not None:
                self.del_component(name)
        self._declare_states()
        self.add_outages(written)

    @property
    def network(self) -> Network:
        return self.physics.network

    @property
    def given_network(self) -> Network:
        return (self.physics.dispatch or self.physics).network

    def all_states(self) -> list[StateBlockData]:
        """The intact state, then the outages that are written out."""
        if self.is_resting:
            return []
        return [self.intact, *(self.outage.values() if self.outages else ())]

    def states(self) -> list[StateBlockData]:
        return [each for each in self.all_states() if each.active]

    def own_rows(self) -> list[pyo.Constraint]:
        """The constraints outside the states that are ours, and not added by the user."""
        return [part for name in _OWN_ROWS if (part := self.component(name)) is not None]

    def own_data(self, kind: type, active: bool | None = None) -> Iterator[Any]:
        """The variables or rows of the block and its states, without those of its floors."""
        yield from self.component_data_objects(kind, active, descend_into=False)
        for part in self.component_data_objects(pyo.Block, active, descend_into=False):
            if not isinstance(part, HostBlockData):
                yield from part.component_data_objects(kind, active)

    def has_grey_box(self) -> bool:
        return bool(self.intact.active and self.intact.spectrum.active)

    def write_out_outages(self) -> None:
        """Add the components of every outage at once.

        The kopt solvers add an outage only when it binds. Any other solver needs all of them from
        the start.

        Example:
            >>> import kopt_pyomo as kopt
            >>> m = kopt.build_model(kopt.load("rts96"), kopt.Box(0.1), outages=[0, 1])
            >>> m.sync.write_out_outages()
            >>> list(m.sync.outage)
            [0, 1]
        """
        self.add_outages(self.pending_outages())

    def pending_outages(self) -> list[Loss]:
        return [lost for lost in self.outages if lost not in self.outage]

    def initialize(self) -> None:
        """Start the block's variables from the host's values, or else from the network's."""
        network, omega = self.physics.current()
        if self.component("coupling") is not None:
            for edge, term in self.physics.coupling.items():
                # A bound keeps the sign, but would leave no interior where the value is held at it.
                free = not is_fixed(term) and self.network.coupling[edge] >= 0
                self.coupling[edge].lower = 0.0 if free else None
        with self.managed():
            for each in self.states():
                each.start_at(each.solve(network, omega), each.own_point(network, omega)[1])
        if not self.mismatch.fixed:
            self.mismatch.set_value(float(omega.sum()), skip_validation=True)
        if self.outages and self.states() and not self.lambda2.fixed:
            worst = min(each.output[0].value for each in self.states())
            self.lambda2.set_value(worst, skip_validation=True)

    def rescale(self, replacements: dict[int, Term], unit: float = 1.0) -> None:
        """Follow a change of variables that has already been made in the block's rows."""
        self.physics = self.physics.rescaled(replacements, unit)
        for each in self.all_states():
            each.physics = self.physics.after(each.lost)
            each.grey_box.rebase(unit)

    def unscalable_variables(self) -> Iterable[VarData]:
        read = self.coupling_variables, self.voltage_variables, self.reactive_variables
        return (*super().unscalable_variables(), *(v for each in read for v in each.values()))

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
        if self.physics.flow.lossless and not self.formulation.lazy:
            return False
        network, omega = self.physics.current()
        added = [s.add_broken_limits(s.solve(network, omega), allowed) for s in self.states()]
        return any(added)

    def add_overloading_outages(self, allowed: float = 1.0) -> bool:
        """Write out the worst pending outages that use a limit beyond `allowed`. True if any."""
        if not (pending := self.pending_outages()):
            return False
        network, omega = self.physics.current()
        flow, most, usage = self.physics.flow, self.physics.max_loading, self.physics.usage
        survey = survey_outages(network, pending, flow, omega, spectrum=False, usage=usage)
        bound, used = flow.loading_at((allowed + SLACK) * flow.delta_at(most)), survey.usage
        overloads = {e for e, own in survey.loading.items() if own > bound}
        broken, added = {e for e, own in used.items() if own > allowed + SLACK}, False
        utilisation = survey.utilisation(most)
        worst_first = sorted(utilisation, key=utilisation.__getitem__, reverse=True)
        if flow.linear and not self.physics.coupling:
            screen = OutageScreen(network, flow, omega)
            single = [lost for lost in worst_first if lost in broken and isinstance(lost, int)]
            for lost in single[:_ROW_BATCH]:
                added |= self.intact.add_outage_ratings(lost, screen.state(lost), allowed)
            broken.difference_update(single)
        overloads |= broken
        self.add_outages([e for e in worst_first if e in overloads][:_BATCH])
        return added or bool(overloads)

    def add_weak_outages(self, needed: float) -> tuple[bool, float]:
        """Write out the worst pending outages whose λ₂ undercuts `needed`.

        Returns whether any was added, and the lowest λ₂ seen.
        """
        network, omega = self.physics.current()
        lambda2 = survey_outages(network, self.pending_outages(), self.physics.flow, omega).lambda2
        weak = [e for e in lambda2 if lambda2[e] < needed - 1e-8 * abs(needed)]
        self.add_outages(sorted(weak, key=lambda2.__getitem__)[:_BATCH])
        return bool(weak), min(lambda2.values(), default=np.inf)

    def add_outages(self, outages: list[Loss]) -> None:
        for lost in outages:
            self._build_state(self.outage[lost], lost)
        if outages:
            self.initialize()

    def _declare_states(self) -> None:
        if self.formulation.dense:
            self._declare_omega_variables()
        self._declare_coupling_variables()
        self.voltage_variables = self._own_variables("voltage", self.physics.voltage)
        self.reactive_variables = self._own_variables("reactive", self.physics.reactive)
        kind = _StateBlock if self.physics.flow.lossless else _AcStateBlock
        self.intact = kind()
        if self.outages:
            self.outage = kind(list(self.outages), dense=False)
        self._build_state(self.intact, None)
        self.initialize()

    def _build_state(self, block: StateBlockData, lost: State) -> None:
        output = self.lambda2
        if self.outages:
            block.lambda2 = output = pyo.Var()
            block.worst_case = pyo.Constraint(expr=self.lambda2 <= output)
        with exclusive_pyomo():
            block.build(lost, output)

    def _declare_coupling_variables(self) -> None:
        terms = self.physics.coupling
        # Cuts alone stand for the states of a lazy model with switches, and take any expression.
        only_cuts = self.formulation.lazy and self.physics.switches
        self.coupling_variables = terms if only_cuts else self._own_variables("coupling", terms)

    def _own_variables(self, name: str, terms: dict[int, Term]) -> dict[int, VarData]:
        """`variables_for` the terms, unless they are such variables already."""
        own = {id(t) for t in terms.values() if type(t) is VarData and t.is_continuous()}
        return terms if len(own) == len(terms) else variables_for(self, name, terms)

    def _declare_omega_variables(self) -> None:
        """The dense grey box reads ω directly, so each injection must be its own variable."""
        variables = terms = self.physics.injection
        own = {id(t) for t in terms if getattr(t, "ctype", None) is pyo.Var and not t.fixed}
        if len(own) < len(terms) or self.formulation.for_host:
            variables = list(variables_for(self, "omega", dict(enumerate(terms))).values())
        self.mismatch_definition = pyo.Constraint(expr=self.mismatch == sum(variables))
        self.omega_variables = variables


def stability_blocks(model: BlockData) -> list[StabilityBlockData]:
    """The active stability blocks of a model, up to date with any scaling of it."""
    return [block for block in host_blocks(model, StabilityBlockData) if not block.is_resting]
