"""Which candidate promises most for a plan that has been solved.

The first-order gain K·Δv² of a line misleads, since the rest of the grid is in series with it.
Dividing by 1 + K·R, with R the effective resistance across the line, corrects for that. In the AC
flow, the AC sensitivity takes the place of Δv².
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ...errors import NoSteadyStateError
from ...network import Floats, Ints
from ...outages import branches_of, in_service, lost_generators, without
from ..clock import check_time
from ..flow import Flow
from ..outages import OutageScreen
from ..spectrum import Modes, Spectrum
from .task import Plan, State, Task, Trial

#: Resistances cost a solve each, so only this many candidates are considered. In the AC flow
#: they also fill the factors, unless they are second circuits.
_POOL, _AC_POOL = 6000, 500
_MODES = 3
#: Candidates are tested for overloads in batches of this many, until a batch's worth has passed.
_BATCH = 16
#: The weakest states, on which picks are compared before a full screen.
WATCHED = 6


class Ranking:
    def __init__(self, task: Task) -> None:
        self._task, network, lines = task, task.network, task.lines
        self._response = cache(self._solve_across)
        modes = Spectrum(network).lowest(network.coupling, at_least=2 * _MODES)
        drops = modes.vectors[lines.tail] - modes.vectors[lines.head]
        promise = lines.coupling / lines.cost * (drops**2 / modes.values**2).sum(axis=1)
        promise[np.any([lines.cost < 0, *task.covers.values()], axis=0)] = np.inf
        promise[lines.cost > task.left(frozenset())] = -np.inf
        #: The candidates by their first-order promise on the bare grid, which costs no solve.
        self.at_first_sight: Ints = np.argsort(-promise, kind="stable")
        size = _POOL if task.flow.lossless or (lines.parallel_to >= 0).all() else _AC_POOL
        self._pool = np.sort(self.at_first_sight[:size])
        self._ends = lines.tail[self._pool], lines.head[self._pool]

    def best_first(
        self, trial: Trial, softness: float, *, exact: bool = True, barred: Plan = frozenset()
    ) -> list[int]:
        """The candidates that the budget still allows, the most promising first.

        Unless `exact`, only the lowest mode counts, and lines that would overload a branch are not
        put back. `softness` is as in `soft_minimum`.
        """
        task, pool = self._task, self._pool
        cost = task.lines.cost[pool]
        allowed = (cost <= task.left(trial.plan)) & ~np.isin(pool, [*trial.plan, *barred])
        if not allowed.any():
            return []
        worst = trial.weakest(WATCHED)
        if splitting := task.splitting(trial.plan):
            gain = task.covers[splitting[0]][pool] * task.lines.coupling[pool]
        elif (relief := self._relief(trial, worst[0])) is not None:
            gain = relief
        elif not trial.feasible and (slopes := task.other_gain(trial.plan)) is not None:
            gain = slopes[pool] / self._series(trial, None)
        else:
            raised = np.array([self._raised(trial, state, exact) for state in worst])
            present = np.array([trial.lambda2[state] for state in worst])
            gain = soft_minimum(raised, softness) - soft_minimum(present, softness)
        order = np.argsort(-gain / cost, kind="stable")
        order = order[allowed[order]]
        return pool[
            self._harmless_first(trial, order) if exact and trial.feasible else order
        ].tolist()

    def least_useful_first(self, trial: Trial) -> list[int]:
        """The plan's own lines, by what they seem to do for its weakest state."""
        built, state = sorted(trial.plan), trial.weakest(1)[0]
        if not self._task.flow.lossless or self._task.splitting(trial.plan):
            return built
        drop = self._modes(trial, state, 1).differences[self._task.network.n_edges :, 0]
        return [built[i] for i in np.argsort(self._task.lines.coupling[built] * drop**2)]

    def _harmless_first(self, trial: Trial, order: Ints) -> Ints:
        """Put back the leading candidates that would break a rating, as a DC flow predicts it."""
        task, network = self._task, trial.network
        if not task.operating.hold(None):
            return order
        linear, limits = network.linear_flow, task.limits(network, None)
        flow, harmful = self._flow(trial, None), np.zeros(len(order), bool)
        for first in range(0, len(order), _BATCH):
            check_time("choosing a first plan")
            lines = task.lines[self._pool[order[first : first + _BATCH]]]
            response, each = linear.transfers(lines.tail, lines.head), np.arange(len(lines))
            across = flow.potential[lines.tail] - flow.potential[lines.head]
            across = np.where(lines.parallel_to < 0, across, flow.loading[lines.parallel_to])
            resistance = response[each, lines.tail] - response[each, lines.head]
            drawn = across / (1 / lines.coupling + resistance)
            after = flow.loading - drawn[:, None] * (linear.incidence @ response.T).T
            overloads = (np.abs(after) > limits).any(axis=1) | (np.abs(drawn) > lines.rating)
            harmful[first : first + _BATCH] = overloads
            if np.count_nonzero(~harmful[: first + _BATCH]) >= _BATCH:
                break
        return order[np.argsort(harmful, kind="stable")]

    def _flow(self, trial: Trial, state: State) -> Flow:
        if state is None:
            return self._task.flow.solve(trial.network)
        return OutageScreen(trial.network, self._task.flow).state(trial.row(state))

    def _modes(self, trial: Trial, state: State, count: int) -> Modes:
        model = self._task.flow
        limit = model.delta_at(self._task.max_loading)
        delta = np.clip(self._flow(trial, state).delta, -limit, limit)
        network, lost = trial.network, None if state is None else trial.row(state)
        weights = model.weights(network.coupling, delta) * in_service(network, lost)
        spectrum = (
            Spectrum(without(network, lost)) if lost_generators(network, lost) else trial.spectrum
        )
        return spectrum.lowest(weights, at_least=count)

    def _raised(self, trial: Trial, state: State, exact: bool) -> Floats:
        """λ₂ with each candidate: by the plain rule, or from the secular equation."""
        series = self._series(trial, state)
        if not self._task.flow.lossless:
            return self._raised_by_sensitivities(trial, state, series)
        modes = self._modes(trial, state, _MODES if exact else 1)
        squares, values = self._across(modes.vectors) ** 2, modes.values
        if not exact or len(values) == 1:
            return values[0] + squares[:, 0] / series
        # 1/K + R + Σ Δv²·(1/(λ − x) − 1/λ) = 0 has one root x between λ₂ and λ₃.
        rest = series - squares @ (1 / values)
        low, high = np.full(len(series), values[0]), np.full(len(series), values[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            for _ in range(30):
                middle = (low + high) / 2
                below = rest + (squares / (values - middle[:, None])).sum(axis=1) < 0
                low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low

    def _raised_by_sensitivities(self, trial: Trial, state: State, series: Floats) -> Floats:
        """The derivatives are those of the candidates as branches without coupling."""
        lines, count = self._task.lines[self._pool], trial.network.n_edges
        network = trial.network.with_branches(replace(lines, coupling=0 * lines.coupling))
        try:
            lost = None if state is None else trial.row(state)
            point = self._task.flow.point(without(network, lost), modes=_MODES)
        except NoSteadyStateError:
            return np.full(len(series), trial.lambda2[state])
        modes = enumerate(point.values)
        return np.min([v + point.gradient_coupling(i)[count:] / series for i, v in modes], axis=0)

    def _relief(self, trial: Trial, state: State) -> Floats | None:
        """How much each candidate takes off the most overloaded branch, if there is one."""
        if not trial.overload[state]:
            return None
        network, flow = trial.network, self._flow(trial, state)
        usage = np.abs(flow.loading) / self._task.limits(network, state)
        if usage.max() <= 1:
            return None
        edge, lost = int(usage.argmax()), None if state is None else trial.row(state)
        ends = network.tail[[edge]], network.head[[edge]]
        response = without(network, lost).linear_flow.transfers(*ends)[0]
        drawn = self._across(flow.potential) / self._series(trial, state)
        return np.sign(flow.delta[edge]) * drawn * self._across(response)

    @cached_property
    def _resistance(self) -> Floats:
        """R across each candidate, in the bare grid."""
        resistance = np.empty(len(self._pool))
        for place, (tail, head) in enumerate(zip(*self._ends, strict=True)):
            check_time("choosing a first plan")
            response = self._solve_across(tail, head)
            resistance[place] = response[tail] - response[head]
        return resistance

    def _series(self, trial: Trial, state: State) -> Floats:
        """1/K + R of each candidate, with R updated from the bare grid's by Woodbury's formula."""
        network, count = trial.network, self._task.network.n_edges
        changes = {e: network.coupling[e] for e in range(count, network.n_edges)}
        for edge in branches_of(None if state is None else trial.row(state)):
            if changes.pop(edge, None) is None:
                changes[edge] = -network.coupling[edge]
        resistance = self._resistance
        if edges := list(changes):
            tails, heads = network.tail[edges], network.head[edges]
            responses = np.column_stack(
                [self._response(*ends) for ends in zip(tails.tolist(), heads.tolist(), strict=True)]
            )
            inner = np.diag(1 / np.array([*changes.values()])) + responses[tails] - responses[heads]
            across = self._across(responses)
            resistance = resistance - (across * np.linalg.solve(inner, across.T).T).sum(axis=1)
        return 1 / self._task.lines.coupling[self._pool] + np.maximum(resistance, 0.0)

    def _across(self, by_node: Floats) -> Floats:
        return by_node[self._ends[0]] - by_node[self._ends[1]]

    def _solve_across(self, tail: int, head: int) -> Floats:
        return self._task.network.linear_flow.transfers(np.array([tail]), np.array([head]))[0]


def soft_minimum(values: Floats, softness: float) -> Floats:
    """Along the first axis. Values within about the share `softness` of the lowest count too."""
    lowest = values.min(axis=0)
    temperature = softness * np.abs(lowest) + 1e-300
    with np.errstate(over="ignore"):
        return lowest - temperature * np.log(np.exp((lowest - values) / temperature).sum(axis=0))
