"""What a search for lines is asked, and the true figures of one plan."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import NoSteadyStateError
from ...network import Floats, Ints, Mask, Network, NewBranches
from ...network.power_flow import PowerFlow
from ...outages import Loss, Outage, State, bridges
from ..clock import check_time
from ..flow import FlowModel
from ..operating_limits import OperatingLimits
from ..outages import survey_outages
from ..spectrum import Spectrum

#: The candidates to build, by position.
Plan = frozenset[int]
#: A limit counts as kept until it is passed by this share.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Task:
    """Choose among `lines`, within `budget`, the plan whose worst state has the highest λ₂."""

    network: Network
    lines: NewBranches
    budget: float
    flow: FlowModel
    #: If there are any, the lines built can fail too, each under its row in `with_all_lines`.
    outages: tuple[Loss, ...]
    max_loading: float
    operating: OperatingLimits
    #: By how much a plan, with its AC power flow if it has one, breaks any further constraint. It
    #: counts like an overload.
    other_violation: Callable[[Plan, PowerFlow | None], float] = lambda plan, state: 0.0
    #: If a plan breaks such a constraint, its slope in each candidate's coupling, if known.
    other_gain: Callable[[Plan], Floats | None] = lambda plan: None
    #: Whether the cheapest plan that keeps the constraints is wanted, whatever its λ₂.
    cheapest: bool = False

    @cached_property
    def with_all_lines(self) -> Network:
        """The network, followed by every candidate."""
        return self.network.with_branches(self.lines)

    @cached_property
    def covers(self) -> dict[int, Mask]:
        """For each outage that splits the bare grid, the candidates that would hold it together."""
        network, covers = self.network, {}
        for edge in sorted(bridges(network).intersection(self.outages)) if self.outages else ():
            island = network.islands(network.coupling * (np.arange(network.n_edges) != edge))[1]
            covers[edge] = island[self.lines.tail] != island[self.lines.head]
        return covers

    def splitting(self, plan: Plan) -> list[int]:
        """The outages that still split the grid once the plan is built."""
        return [edge for edge, cover in self.covers.items() if not cover[list(plan)].any()]

    def left(self, plan: Plan) -> float:
        """The budget that the plan leaves, with room for the rounding of sums like 0.1 + 0.2."""
        return float(self.budget * (1 + 1e-12) - self.lines.cost[list(plan)].sum())

    def plans(self, start: Plan = frozenset()) -> Iterator[Plan]:
        """Every plan within the budget that adds only later candidates to `start`."""
        yield start
        first = max(start, default=-1) + 1
        for line in np.flatnonzero(self.lines.cost[first:] <= self.left(start)).tolist():
            yield from self.plans(start | {first + line})

    def rows(self, plan: Plan) -> Ints:
        """The rows of the plan's lines in `with_all_lines`."""
        return self.network.n_edges + np.array(sorted(plan), dtype=np.intp)

    def built(self, plan: Plan) -> Network:
        """The network, followed by the plan's lines."""
        return self.network.with_branches(self.lines[np.array(sorted(plan), dtype=np.intp)])

    def limits(self, network: Network, state: State) -> Floats:
        """The largest |flow|/K of each branch of `network` in this state."""
        return self.operating.loading(network, self.max_loading, state)

    def trial(self, plan: Plan, states: Iterable[State] | None = None) -> Trial:
        """Solve the plan's intact grid and its outages, or only those among `states`."""
        check_time("trying the plans")
        network = self.built(plan)
        spectrum = Spectrum(network)
        try:
            point = self.flow.point(network, modes=1, spectrum=spectrum)
            loading, lambda2 = point.loading, point.lambda2
            solved = None if self.flow.lossless else point.state
        except NoSteadyStateError:
            loading, lambda2, solved = self.flow.solve(network).loading, 0.0, None
        usage = np.abs(loading) / self.limits(network, None)
        overload = float(_excess(usage).sum()) + self.other_violation(plan, solved)
        trial = Trial(self, plan, network, spectrum, {None: lambda2}, {None: overload})
        lost = [*self.outages, *self.rows(plan).tolist()] if self.outages else []
        if states is not None:
            wanted = set(states)
            lost = [each for each in lost if each in wanted]
        by_row = {trial.row(state): state for state in lost}
        survey = survey_outages(
            network, by_row, self.flow, may_split=bool(self.covers), usage=self.operating.usage
        )
        for row, highest in survey.utilisation(self.max_loading).items():
            trial.lambda2[by_row[row]] = survey.lambda2.get(row, 0.0)
            trial.overload[by_row[row]] = float(_excess(highest))
        return trial


@dataclass(frozen=True, eq=False)
class Trial:
    """One plan, solved in some or all of its states."""

    task: Task
    plan: Plan
    network: Network
    spectrum: Spectrum
    #: It is zero in a state that splits the grid or has no steady state.
    lambda2: dict[State, float]
    #: The share by which the branches pass their limits.
    overload: dict[State, float]

    @property
    def feasible(self) -> bool:
        return not any(self.overload.values())

    @property
    def value(self) -> float:
        """λ₂ of the worst state."""
        return min(self.lambda2.values())

    def row(self, state: Loss) -> Loss:
        """The outage with the rows of `network`."""
        first = self.task.network.n_edges
        if isinstance(state, Outage) or state < first:
            return state
        return first + sorted(self.plan).index(state - first)

    def weakest(self, count: int) -> list[State]:
        """The most overloaded states, and then those with the lowest λ₂."""
        order = sorted(self.lambda2, key=lambda state: (-self.overload[state], self.lambda2[state]))
        return order[:count]


def _excess(usage: Floats | float) -> Floats:
    return np.where(usage > 1 + ROUNDING, usage - 1, 0.0)
