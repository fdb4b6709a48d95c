"""Choose lines by trying plans. Where the dispatch may move too, the two are chosen in turns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...measures.floor import Gauge, Verdict
from ...measures.measure import Measure
from ...measures.swing import Swing
from ...network import Floats, Network
from ...network.power_flow import PowerFlow
from ...numerics.clock import check_time
from ...numerics.lines.task import Plan, Task, Trial
from ...numerics.lines.trials import Planner
from ...outages import Loss, can_happen
from ...problem.constraint_set import row_violations
from ...problem.own_sets import AtPlan
from ...problem.problem import FEASIBLE, Problem
from ...problem.region import Point
from ...problem.violations import ac_violations
from ...status import Status
from ..budget import Budget, Settings
from ..ipopt.solve_problem import solve_with_ipopt
from ..units import solve_rebased

#: If no proof follows, this many of the best plans at one dispatch each get their own.
_LEADERS = 3
#: Once one plan has its dispatch, another gets about this many times its iterations. IPOPT is slow
#: to give up on a plan that has none.
_PATIENCE = 2


def moves_dispatch(problem: Problem) -> bool:
    """Whether there is more to decide than the lines."""
    return problem.tunes_omega or problem.region.voltage_change is not None


def line_task(problem: Problem) -> Task:
    """The choice of lines at the network's own dispatch."""
    assert problem.region.candidates is not None
    return Task(
        problem.network,
        problem.region.candidates,
        problem.region.line_budget,
        problem.flow_model,
        problem.outages,
        problem.max_loading,
        problem.limits,
        cheapest=problem.objective == "least-change",
    )


class TrialSearch:
    """Whatever interrupts it, `point` is the best so far, in `problem.with_candidates()`.

    It takes no new step once the share `until` of the time is used. If it is `final`, no proof
    follows, so it also keeps the user's own rules, and gives more plans a dispatch.
    """

    def __init__(
        self, problem: Problem, budget: Budget, until: float, *, final: bool = False
    ) -> None:
        self._problem, self._whole, self._budget = problem, problem.with_candidates(), budget
        self._until, self._final = until * (budget.time_limit or np.inf), final
        self._task = line_task(problem)
        self._dispatched: set[Plan] = set()
        self._value, self._most_iterations = -np.inf, 0
        self.point = self._whole.start
        #: The best plan that the last choice solved in all its states, feasible or not.
        self.last_choice: Trial | None = None
        #: Whether the time sufficed for every step.
        self.finished = True
        #: Whether the dispatch of `point` is an optimum for its lines, or cannot move.
        self.converged = False

    @property
    def feasible(self) -> bool:
        """Whether `point` is known to keep every constraint."""
        return self._value > -np.inf

    def point_of(self, plan: Plan) -> Point:
        """The plan at the dispatch of `point`."""
        coupling = self._whole.network.coupling.copy()
        coupling[self._task.rows(plan)] = self._task.lines.coupling[sorted(plan)]
        return replace(self.point, coupling=coupling)

    def run(self, proposals: Sequence[Plan] = (), *, every: bool = False) -> None:
        """Search from these proposals too or, with `every`, through all the plans."""
        if not moves_dispatch(self._problem):
            self.choose(proposals, every=every)
            self._offer(self.point, converged=True)
            return
        if self._task.cheapest:
            self._cheapest(proposals, every)
            return
        if self._final and (self._problem.keeps_limits or self._problem.floors):
            # No dispatch may mend the limits that the best lines break, so a safe plan comes first.
            plan = self.choose(proposals, every=every).plan
            self._offer(self.point, converged=False)
            self._dispatch_each([plan])
        while self.finished:
            planner = self.choose(proposals, every=every, keep_limits=False)
            proposals = [planner.plan]
            if not self._dispatch_each(planner.leaders(_LEADERS if self._final else 1), alike=True):
                break
        if every:
            self._dispatch_each(list(self._task.plans()))
        elif not self.converged:
            self._dispatch_each([frozenset()])

    def _cheapest(self, proposals: Sequence[Plan], every: bool) -> None:
        """Find lines that do without a dispatch, or nearly, and drop those that one can replace."""
        if self._dispatch_each([frozenset()]):
            return
        plans = [self.choose(proposals, every=every).plan, *(self._task.plans() if every else ())]
        self._offer(self.point, converged=False)
        self._dispatch_each(plans)
        while self.feasible:
            plan = frozenset(np.flatnonzero(self.point.coupling[self._whole.tuned_edges]).tolist())
            if not self._dispatch_each([plan - {line} for line in sorted(plan)]):
                break

    def choose(
        self, proposals: Sequence[Plan] = (), *, every: bool = False, keep_limits: bool = True
    ) -> Planner:
        """Find the best plan at the dispatch of `point`. It is kept while no point is `feasible`.

        Unless `keep_limits`, the case's limits are left for a later dispatch to meet.
        """
        task, bare = self._task, self._problem
        if self.feasible:
            grid = bare.grid_at(replace(self.point, coupling=bare.network.coupling))
            omega = grid.linear_flow.balanced(self.point.omega)
            task = replace(task, network=replace(grid, omega=omega))
        if self._final or (bare.floors and keep_limits):
            task = replace(task, other_violation=partial(self._violation, keep_limits))
        if bare.floors and keep_limits:
            task = replace(task, other_gain=self._gain)
        if not keep_limits:
            task = replace(task, operating=task.operating.dropped())
        planner = Planner(task, self._go_on)
        try:
            if every:
                planner.try_each(task.plans())
            else:
                planner.improve(proposals)
        finally:
            self.last_choice = planner.best
            if not self.feasible:
                self.point = self.point_of(planner.plan)
        return planner

    def _go_on(self, lambda2: float) -> bool:
        if np.isfinite(lambda2):
            self._budget.show(lambda2)
        check_time("trying the plans")
        self.finished &= self._budget.seconds < self._until
        return self.finished

    def _violation(self, keep_limits: bool, plan: Plan, state: PowerFlow | None) -> float:
        """The breach of what a `Task` does not know: the user's rules, the floors and AC limits."""
        whole, breaches = self._whole, [0.0]
        if keep_limits:
            breaches += [amount / size for amount, size in ac_violations(whole, state)]
            # A state without any value must still leave the other breaches their say.
            breaches.append(sum(min(max(each.lack, 0.0), 1e3) for each in self._verdicts(plan)))
        if self._final and (sets := whole.partly_described_sets):
            point = self.point_of(plan)
            breaches.append(row_violations(sets, whole.network, point, whole.tuned_edges)[1])
        breach = max(breaches)
        return breach if breach > FEASIBLE else 0.0

    def _verdicts(self, plan: Plan) -> list[Verdict]:
        if not self._whole.floors:
            return []
        gauge = Gauge(self._whole.grid_at(point := self.point_of(plan)), point.omega)
        return [gauge(floor) for floor in self._whole.floors]

    def _gain(self, plan: Plan) -> Floats | None:
        """The slope in each candidate's coupling of the floor that the plan breaks most, if any."""
        worst = max(self._verdicts(plan), key=lambda verdict: verdict.lack)
        lost = next(iter(worst.lacks), None)
        if not FEASIBLE < worst.lack < np.inf:
            return None
        reading = worst.floor.measure.read(worst.network, self.point.omega, lost)
        return reading.gradient().coupling[0, self._whole.tuned_edges] if reading.gradient else None

    def _dispatch_each(self, plans: Sequence[Plan], *, alike: bool = False) -> bool:
        """Give each plan that is new its best dispatch. True if that gave a better point.

        If the plans are `alike`, one without a dispatch ends this, unless none is known yet.
        """
        before = self._value
        for plan in plans:
            if plan in self._dispatched or not self._go_on(
                np.nan if self._problem.aim else self._value
            ):
                continue
            self._dispatched.add(plan)
            if not self.dispatch(self.point_of(plan)) and alike and self.converged:
                break
        return self._value > before

    def dispatch(self, point: Point) -> bool:
        """Offer the point's lines with the dispatch that IPOPT finds. True if that converged."""
        whole = self._whole
        sets = tuple(
            each
            if region.complete
            else AtPlan(each, region, whole.network, whole.tuned_edges, point)
            for each, region in zip(whole.constraints, whole.regions, strict=True)
            if (region.candidates is None if region.complete else self._final)
        )
        network = replace(whole.network, coupling=point.coupling)
        floors = tuple(
            replace(f, outages=_possible(network, f.outages, f.measure)) for f in whole.floors
        )
        outages = _possible(network, whole.outages, Swing())
        fixed = replace(whole, network=network, constraints=sets, outages=outages, candidates=None)
        fixed = replace(fixed, floors=floors)
        if not (sets and moves_dispatch(fixed)):
            self._offer(point, converged=False)
            return False
        seconds = max(self._until - self._budget.seconds, 1e-3)
        budget = Budget(seconds, self._most_iterations if self.converged else None)
        with budget.enforced():
            found = solve_rebased(partial(solve_with_ipopt, Settings(budget)), fixed, budget)
        self.finished &= found.status != Status.TIME_LIMIT
        if converged := found.status == Status.OPTIMAL:
            self._most_iterations = max(self._most_iterations, _PATIENCE * (budget.iterations + 10))
        if converged or not self.converged:
            self._offer(replace(found.point or point, coupling=point.coupling), converged=converged)
        return converged

    def _offer(self, point: Point, *, converged: bool) -> None:
        if self._whole.is_feasible(point):
            value = self._whole.score(point)
            # A start that is already the optimum comes back from IPOPT a rounding error lower.
            value += FEASIBLE * (abs(value) or 1.0) if converged else 0.0
            if value > self._value:
                self.point, self._value, self.converged = point, value, converged


def _possible(network: Network, outages: tuple[Loss, ...], measure: Measure) -> tuple[Loss, ...]:
    """The outages that can happen with these lines, and that leave something to dispatch for."""
    live = [lost for lost in outages if can_happen(network, lost)]
    fatal = measure.fatal(network, live)
    return tuple(lost for lost in live if lost not in fatal)
