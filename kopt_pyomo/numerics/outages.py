"""Flows and λ₂ after outages."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .. import sizes
from ..errors import NoSteadyStateError
from ..network import Floats, Ints, Mask, Network
from ..network.laplacian import LinearFlow
from ..network.power_flow import PowerFlow
from ..outages import Loss, Outage, State, after, can_happen, splitting
from .clock import check_time
from .flow import Flow, FlowModel
from .flow_models import CUTSET
from .outage_eigenvalues import ModeUpdate
from .spectrum import Spectrum

#: How much of its tightest limit each of some outages uses, as in `OperatingLimits.usage`.
Usage = Callable[[Network, Sequence[Loss], Floats, PowerFlow | None], Floats]

#: Outages are taken in batches whose arrays stay in the processor's cache.
_BATCH_ENTRIES = 30_000
#: An exact flow that has not settled after so many chord steps is solved in full.
_CHORD_STEPS = 25


@dataclass(frozen=True)
class Survey:
    """By outage: the largest loading, and λ₂ where there is a steady state."""

    loading: dict[Loss, float]
    lambda2: dict[Loss, float]
    #: Why an outage leaves no steady state, where its loading alone does not tell.
    causes: dict[Loss, str] = field(default_factory=dict)
    #: How much of its tightest operating limit each outage uses, if that was asked for.
    usage: dict[Loss, float] = field(default_factory=dict)
    #: The outages that split the grid. Their loading and their λ₂ are zero.
    splitting: tuple[Loss, ...] = ()

    def utilisation(self, max_loading: float) -> dict[Loss, float]:
        """How much of its tightest limit of any kind each outage uses; above 1 it is broken."""
        pairs = self.loading.items()
        return {edge: max(own / max_loading, self.usage.get(edge, 0.0)) for edge, own in pairs}

    def worst_case(self, intact: float) -> tuple[float | None, State]:
        """The lowest λ₂ of all states, and the outage that gives it, if it is not `intact`.

        λ₂ is None if that outage leaves no steady state.
        """
        if collapsed := [edge for edge in self.loading if edge not in self.lambda2]:
            return None, collapsed[0]
        values: dict[State, float] = dict([(None, intact), *self.lambda2.items()])
        worst = min(values, key=values.__getitem__)
        return values[worst], worst


def survey_outages(
    network: Network,
    outages: Collection[Loss],
    flow: FlowModel,
    omega: Floats | None = None,
    *,
    spectrum: bool = True,
    may_split: bool = False,
    usage: Usage | None = None,
) -> Survey:
    """Screen these outages; without `spectrum`, their flows alone.

    With `may_split`, some may split the grid, which makes λ₂ zero.
    """
    live = [lost for lost in outages if can_happen(network, lost)]
    zeros = dict.fromkeys(splitting(network, live) if may_split else (), 0.0)
    survey = Survey({}, {})
    if rest := [lost for lost in live if lost not in zeros]:
        survey = OutageScreen(network, flow, omega).survey(rest, spectrum=spectrum, usage=usage)
    return replace(
        survey,
        loading=survey.loading | zeros,
        lambda2=survey.lambda2 | zeros,
        splitting=tuple(zeros),
    )


class OutageScreen:
    """Solves outages that are not fatal. That of one branch reuses the intact grid's factors."""

    def __init__(self, network: Network, flow: FlowModel, omega: Floats | None = None) -> None:
        self._network, self._flow, self._omega = network, flow, omega

    @cached_property
    def _intact(self) -> Flow:
        return self._flow.solve(self._network, self._omega)

    @cached_property
    def _linear(self) -> LinearFlow:
        return self._flow.linearised(self._network, self._intact.delta)

    def survey(
        self, outages: Sequence[Loss], *, spectrum: bool = True, usage: Usage | None = None
    ) -> Survey:
        """Screen these outages.

        The lowest λ₂ is exact, and the others are proven to 5e-7 or better, relative.
        """
        if not self._flow.lossless:
            return self._survey_one_by_one(outages, usage)
        edges = [lost for lost in outages if not isinstance(lost, Outage)]
        survey, size = Survey({}, {}), max(4, _BATCH_ENTRIES // self._network.n_edges)
        update = self._update() if spectrum and len(edges) >= sizes.UPDATED_SCREEN_OUTAGES else None
        for first in range(0, len(edges), size):
            check_time("screening the outages")
            lost = np.array(edges[first : first + size])
            delta = self._deltas(lost)
            loading = self._flow.loading_at(np.abs(delta).max(axis=1))
            survey.loading.update(zip(lost.tolist(), loading.tolist(), strict=True))
            if usage:
                used = usage(self._network, lost.tolist(), self._flow.loading_at(delta), None)
                survey.usage.update(zip(lost.tolist(), used.tolist(), strict=True))
            if spectrum and (stable := loading < 1).any():
                lost, delta = (lost, delta) if stable.all() else (lost[stable], delta[stable])
                values = self._lambda2(lost, delta, update)
                survey.lambda2.update(zip(lost.tolist(), values.tolist(), strict=True))
        if update and survey.lambda2:
            lost = np.array([min(survey.lambda2, key=survey.lambda2.__getitem__)])
            survey.lambda2[int(lost[0])] = float(self._lambda2(lost, self._deltas(lost), None)[0])
        for outage in (each for each in outages if isinstance(each, Outage)):
            self._add_in_full(survey, outage, spectrum, usage)
        return survey

    def state(self, lost: Loss) -> Flow:
        """The flow after one outage."""
        if self._flow.linear and not isinstance(lost, Outage):
            potential, delta, sound = self._transferred(np.array([lost]))
            if sound[0]:
                return Flow(self._network, self._flow, potential[0], delta[0])
        outputs = self._outputs if isinstance(lost, Outage) else None
        return self._flow.solve(*after(self._network, self._omega, lost, outputs))

    def _add_in_full(
        self, survey: Survey, lost: Outage, spectrum: bool, usage: Usage | None
    ) -> None:
        check_time("screening the outages")
        flow = self.state(lost)
        survey.loading[lost] = float(np.abs(flow.loading).max())
        if usage:
            survey.usage[lost] = float(usage(flow.network, [lost], flow.loading[None], None)[0])
        if spectrum and flow.stable:
            has_same_nodes = flow.network.n_buses == self._network.n_buses
            modes = (self._spectrum if has_same_nodes else Spectrum(flow.network)).lowest(
                flow.weights
            )
            survey.lambda2[lost] = float(modes.values[0])

    @cached_property
    def _outputs(self) -> Floats:
        return self._network.outputs_at(self._network.omega if self._omega is None else self._omega)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._network)

    def _survey_one_by_one(self, outages: Sequence[Loss], usage: Usage | None) -> Survey:
        """Solve each outage in full, starting from the intact grid's point."""
        survey, intact = Survey({}, {}), None
        with suppress(NoSteadyStateError):
            intact = self._flow.point(self._network, self._omega, modes=1)
        for lost in outages:
            check_time("screening the outages")
            network, omega = after(self._network, self._omega, lost)
            try:
                point = self._flow.point(network, omega, modes=1, start=intact)
            except NoSteadyStateError as error:
                guess = replace(CUTSET.solve(network, omega), solved=False)
                survey.loading[lost] = float(np.abs(guess.loading).max())
                survey.causes[lost] = str(error)
                continue
            survey.loading[lost] = float(np.abs(point.loading).max())
            survey.lambda2[lost] = point.lambda2
            if usage:
                used = usage(network, [lost], point.loading[None], point.state)
                survey.usage[lost] = float(used[0])
        return survey

    def _update(self) -> ModeUpdate | None:
        network, intact = self._network, self._intact
        if network.n_nodes <= sizes.UPDATED_SCREEN_NODES or not intact.stable:
            return None
        tolerance = 1e-11 if network.n_nodes <= sizes.PRECISE_SCREEN_NODES else 5e-7
        update = ModeUpdate(network, intact.weights, tolerance)
        return update if update.usable else None

    def _lambda2(self, lost: Ints, delta: Floats, update: ModeUpdate | None) -> Floats:
        weights = self._flow.weights(self._network.coupling, delta)
        weights[np.arange(len(lost)), lost] = 0.0
        values = update.lambda2(lost, weights) if update else np.full(len(lost), np.nan)
        for row in np.flatnonzero(np.isnan(values)):
            check_time("screening the outages")
            values[row] = self._spectrum.lowest(weights[row]).values[0]
        return values

    def _deltas(self, lost: Ints) -> Floats:
        delta, sound = np.zeros((len(lost), self._network.n_edges)), np.zeros(len(lost), dtype=bool)
        if self._flow.linear or self._intact.stable:
            _, delta, sound = self._transferred(lost)
        for row in np.flatnonzero(~sound):
            check_time("screening the outages")
            flow = self._flow.solve(*after(self._network, self._omega, lost[row]))
            delta[row] = flow.delta
            if not flow.solved and np.abs(flow.loading).max() == 1:
                # The survey reads δ alone, which must then show that there is no steady state.
                delta[row] = self._flow.delta_at(flow.loading)
        return delta

    def _transferred(self, lost: Ints) -> tuple[Floats, Floats, Mask]:
        """φ and δ by a rank-one update, which sends each lost flow through the rest of the grid.

        The exact flow goes on with chord steps on the same factors. The answer is not sound where
        the rest would take next to none of the flow, or where those steps do not settle.
        """
        network, flow, intact = self._network, self._flow, self._intact
        tail, head, rows = network.tail[lost], network.head[lost], np.arange(len(lost))
        weight = network.coupling[lost] * flow.carried_derivatives(intact.delta[lost])[0]
        response = self._linear.transfers(tail, head)
        others = 1 - weight * (response[rows, tail] - response[rows, head])
        sound, carried = np.abs(others) > 1e-6, network.coupling * flow.carried(intact.delta)
        response /= np.where(sound, others, 1.0)[:, None]
        potential = intact.potential + response * carried[lost, None]

        def deltas() -> Floats:
            delta = potential.take(network.tail, 1) - potential.take(network.head, 1)
            delta -= network.shift
            delta[:, network.coupling == 0] = delta[rows, lost] = 0.0
            return delta

        if flow.linear:
            return potential, deltas(), sound
        todo = rows[sound]
        for _ in range(_CHORD_STEPS):
            if not len(todo):
                break
            missing = carried - network.coupling * flow.carried(deltas()[todo])
            step, own = self._linear.rough_potentials(missing), np.arange(len(todo))
            across = step[own, tail[todo]] - step[own, head[todo]]
            step += response[todo] * (weight[todo] * across)[:, None]
            potential[todo] += step
            todo = todo[np.abs(step).max(axis=1) > 1e-10]
        sound[todo], delta = False, deltas()
        return potential, delta, sound & (np.abs(delta).max(axis=1) < flow.delta_at(1.0))
