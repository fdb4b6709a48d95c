"""The methods for `NewLines`: which one runs, and how it shares out its time."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from ... import sizes
from ...errors import InputError, some_of
from ...numerics.clock import Clock, Stop
from ...numerics.flow_models import CUTSET
from ...numerics.lines.task import Plan
from ...numerics.lines.tree import Tree
from ...outages import label
from ...problem.own_sets import has_unknowns
from ...problem.problem import Problem
from ...problem.region import Point
from ...status import Status
from ..budget import Budget, Settings
from ..outcome import Outcome
from .cuts import require_linear_sets, search_by_cuts
from .trials import TrialSearch, line_task, moves_dispatch

#: Seconds, if the user sets no limit. Large budgets of strong lines are seldom proven in any time.
TIME_LIMIT = 20.0
TREE, CUTS, ENUMERATION, SWAPS = "branch-and-bound", "cuts", "enumeration", "swaps"
#: The tree is usually done before a greedy plan would be. On a small grid it gets these seconds
#: first. That, and the lossless proposal for an AC plan, take this share of the time at most.
_HEAD_START, _FIRST_SHARE = 2.0, 0.25
#: The share of the time by which the trials end. If they take longer than this, the tree could
#: not close anyway, but HiGHS needs time for its first bound.
_TRIALS_UNTIL = {TREE: 0.75, CUTS: 0.5, SWAPS: 0.9}
#: The outages that are screened to estimate how long all of them take.
_SAMPLE = 40
_MESSAGES = {
    Status.OPTIMAL: "the search closed the gap",
    Status.INFEASIBLE: "no plan within the budget meets the constraints, limits and any floors",
    Status.FAILED: "the search failed",
    Status.TIME_LIMIT: Stop(Status.TIME_LIMIT).message,
    Status.ITERATION_LIMIT: Stop(Status.ITERATION_LIMIT).message,
}


def line_method(problem: Problem, settings: Settings) -> str:
    """The name of the method that chooses the lines of this problem."""
    convex = not problem.has_local_floors and (
        problem.aim is None or problem.aim.is_convex(problem)
    )
    if problem.flow_model.bounded and problem.network.coupling.min() >= 0 and convex:
        for_highs = moves_dispatch(problem) or not problem.region.complete or settings.options
        return CUTS if for_highs or not problem.is_plain else TREE
    whole = problem.with_candidates()
    for each in () if moves_dispatch(problem) else whole.partly_described_sets:
        if has_unknowns(each, whole.network, whole.start, whole.tuned_edges):
            raise InputError(
                f"{type(each).__name__} has variables of its own, which a search that tries each "
                'plan cannot decide: use flow="cutset", and negative="abs" for negative reactances'
            )
    most = min(sizes.ENUMERATED_PLANS, sizes.ENUMERATED_NODES // problem.network.n_nodes)
    if moves_dispatch(problem):
        most = min(most, sizes.DISPATCHED_PLANS)
    return SWAPS if any(islice(line_task(problem).plans(), most, None)) else ENUMERATION


def choose_lines(problem: Problem, method: str, settings: Settings) -> Outcome[Point]:
    """Run the method that `line_method` named. The point is one of `problem.with_candidates()`."""
    if method == CUTS:
        require_linear_sets(problem.with_candidates())
    with _leaving_time_to_check(problem, settings.budget):
        if method == TREE:
            outcome = _by_tree(problem, settings)
        elif method == CUTS:
            outcome = _by_cuts(problem, settings)
        else:
            outcome = _by_trials(problem, settings.budget, every=method == ENUMERATION)
    if outcome.status == Status.OPTIMAL and (lost := _splitting(problem, outcome.point)):
        outcome = replace(
            outcome,
            status=Status.INFEASIBLE,
            message=f"no plan within the budget and the limits holds the grid together after every "
            f"outage: the best one splits without {some_of(lost)}",
        )
    status = outcome.status if outcome.status in _MESSAGES else Status.FAILED
    known = status != Status.INFEASIBLE and np.isfinite(outcome.bound or 0.0)
    bound = outcome.bound if known else None
    message = outcome.message or _MESSAGES[status]
    return replace(outcome, status=status, message=message, bound=bound)


def _splitting(problem: Problem, point: Point | None) -> list[str]:
    """The named outages that still split the grid with the point's lines."""
    if point is None or not problem.outages:
        return []
    task = line_task(problem)
    return [problem.network.edge_label(edge) for edge in task.splitting(_plan_of(problem, point))]


def _plan_of(problem: Problem, point: Point) -> Plan:
    return frozenset(np.flatnonzero(point.coupling[problem.network.n_edges :]).tolist())


@contextmanager
def _leaving_time_to_check(problem: Problem, budget: Budget) -> Iterator[None]:
    """Shorten the time limit by what the final check's three screens of the outages will take."""
    limit, outages = budget.time_limit, problem.outages
    try:
        if limit is not None and len(outages) > 4 * _SAMPLE:
            budget.time_limit = _FIRST_SHARE * limit
            with suppress(Stop):
                budget.time_limit = max(limit - 3 * _screen_seconds(problem), budget.time_limit)
        yield
    finally:
        budget.time_limit = limit


def _screen_seconds(problem: Problem) -> float:
    """An estimate of the time that a screen of all the outages takes, from two samples.

    Their difference leaves out what any screen needs to begin. It is so short that other programs
    would upset it, so it is measured in the processor's time, and scaled by our share of that.
    """
    outages, clock, marks = problem.outages, Clock(), [time.thread_time()]
    few, more = _SAMPLE // 5, max(_SAMPLE, len(outages) // 40)
    for count in (few, more):
        problem.survey(problem.network, only=outages[:: len(outages) // count][:count])
        marks.append(time.thread_time())
    first, second = np.diff(marks).tolist()
    each = max(second - first, 0.0) / (more - few)
    return each * len(outages) * clock.seconds / max(first + second, 1e-3)


def _by_tree(problem: Problem, settings: Settings) -> Outcome[Point]:
    budget, tree = settings.budget, Tree(line_task(problem))
    greedy, log = TrialSearch(problem, budget, _TRIALS_UNTIL[TREE]), _Log(tree, settings)
    try:
        if problem.network.n_nodes <= sizes.SMALL_PLAN_NODES:
            with suppress(Stop), Clock(min(_HEAD_START, _first_seconds(budget))).enforced():
                _dive(tree, budget, log)
        if not tree.closed:
            if first := greedy.choose().best:
                tree.offer(first)
            tree.lower_ceiling()
            _dive(tree, budget, log)
        status = Status.OPTIMAL if tree.best else Status.INFEASIBLE
    except Stop as stop:
        status = stop.status
    log.show(last=True)
    # If time ran out on the first screens of the outages, the greedy lines beat none at all.
    known = tree.best is not None and (tree.best.plan or tree.closed or greedy.last_choice)
    point = greedy.point_of(tree.best.plan) if tree.best and known else greedy.point
    return Outcome(status, point=point, bound=tree.bound, evaluations=tree.nodes)


def _dive(tree: Tree, budget: Budget, log: _Log) -> None:
    """Search until the tree is closed, or raise `Stop`. Each dive is one iteration."""
    while not tree.closed:
        if status := budget.exhausted():
            raise Stop(status)
        tree.dive()
        log.show()


class _Log:
    """Records the tree's progress, and with `tee` prints it at each better plan or second."""

    def __init__(self, tree: Tree, settings: Settings) -> None:
        self._tree, self._budget, self._tee = tree, settings.budget, settings.tee
        self._shown: tuple[object, int] | None = None
        self._budget.bound = lambda: (self._lambda2, tree.bound)
        if self._tee:
            print(f"{'seconds':>9} {'nodes':>9} {'lambda2':>14} {'bound':>14}")

    @property
    def _lambda2(self) -> float:
        return self._tree.best.value if self._tree.best else np.nan

    def show(self, *, last: bool = False) -> None:
        tree, seconds = self._tree, self._budget.seconds
        if not last:
            self._budget.record(self._lambda2)
        if self._tee and (last or self._shown != (tree.best, int(seconds))):
            self._shown = tree.best, int(seconds)
            print(f"{seconds:9.2f} {tree.nodes:9d} {self._lambda2:14.7g} {tree.bound:14.7g}")


def _by_cuts(problem: Problem, settings: Settings) -> Outcome[Point]:
    greedy = TrialSearch(problem, settings.budget, _TRIALS_UNTIL[CUTS])
    try:
        greedy.run()
        found = search_by_cuts(problem.with_candidates(), settings, greedy.point, greedy.feasible)
        if (
            found.status == Status.OPTIMAL
            and found.point
            and problem.aim
            and moves_dispatch(problem)
        ):
            # The cost of the lines says nothing of the dispatch, and tangents only come near one.
            last = TrialSearch(problem, settings.budget, 1.0, final=True)
            found = replace(
                found,
                point=last.point if last.dispatch(found.point) and last.feasible else found.point,
            )
        return found
    except Stop as stop:
        return Outcome(stop.status, stop.message, greedy.point)


def _by_trials(problem: Problem, budget: Budget, *, every: bool) -> Outcome[Point]:
    proposals = [] if every or problem.flow_model.lossless else [_lossless_plan(problem, budget)]
    search = TrialSearch(problem, budget, _TRIALS_UNTIL[SWAPS], final=True)
    try:
        search.run(proposals, every=every)
    except Stop as stop:
        return Outcome(stop.status, stop.message, search.point)
    if not search.finished:
        return Outcome(Status.TIME_LIMIT, point=search.point)
    if search.feasible and not search.converged:
        return Outcome(Status.FAILED, "no optimal dispatch was found for the plan", search.point)
    if search.feasible:
        done = "every plan was tried" if every else "no exchange of one line that was tried gains"
        # The cheapest of all plans that keep the floors is its own proof.
        proven = every and problem.aim is not None and not moves_dispatch(problem)
        bound = -problem.with_candidates().score(search.point) if proven else None
        return Outcome(Status.OPTIMAL, done, search.point, bound=bound)
    if every and not moves_dispatch(problem):
        return Outcome(Status.INFEASIBLE, point=search.point)
    cause = "none of the plans that were tried meets the constraints and the branches' limits"
    nearest = search.last_choice
    if nearest and not nearest.feasible and (lost := nearest.weakest(1)[0]) is not None:
        cause += f"; the nearest fails without {label(nearest.network, nearest.row(lost))}"
    if problem.flow_model.lossless and problem.network.coupling.min() < 0:
        cause += '; load the grid with negative="abs" to search them all'
    return Outcome(Status.FAILED, cause, search.point)


def _lossless_plan(problem: Problem, budget: Budget) -> Plan:
    """What the cut-set flow would choose, at the network's own dispatch."""
    pairs = zip(problem.constraints, problem.regions, strict=True)
    sets = tuple(each for each, region in pairs if region.candidates is not None)
    lossless = replace(problem, constraints=sets, aim=None).in_flow(CUTSET)
    if moves_dispatch(problem):
        lossless = replace(lossless, limits=lossless.limits.dropped())
    settings = Settings(Budget(_first_seconds(budget)))
    with settings.budget.enforced():
        point = choose_lines(lossless, line_method(lossless, settings), settings).point
    assert point is not None
    return _plan_of(problem, point)


def _first_seconds(budget: Budget) -> float:
    return _FIRST_SHARE * budget.seconds_left
