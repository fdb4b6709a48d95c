"""Searches that only try plans, and prove nothing: greedy picks, swaps and enumeration."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ... import sizes
from .ranking import WATCHED, Ranking, soft_minimum
from .task import Plan, State, Task, Trial

#: How far above the worst state others count. Where two outages tie, covering one gains nothing
#: yet, which only a soft minimum sees past.
_SOFTNESS = (0.02, 0.5)
#: The picks that are tried in full at each step: on a small grid, and in the AC flow, whose
#: sensitivities rank less well.
_SHORTLIST, _AC_FACTOR = 4, 4


class Planner:
    """Keeps the best `plan` so far. `go_on` is asked before each step, and told that plan's λ₂.

    Whatever interrupts a search, `plan` is within the budget.
    """

    def __init__(self, task: Task, go_on: Callable[[float], bool]) -> None:
        self._task, self._go_on, self._ranking = task, go_on, Ranking(task)
        small = task.network.n_nodes <= sizes.SMALL_PLAN_NODES
        self._shortlist = (_SHORTLIST if small else 1) * (1 if task.flow.lossless else _AC_FACTOR)
        #: The best plan that has been solved in all its states.
        self.best: Trial | None = None
        self._merits: dict[Plan, tuple[float, ...]] = {}
        order = self._ranking.at_first_sight
        self.plan: Plan = frozenset(
            order[task.lines.cost[order].cumsum() <= task.left(frozenset())].tolist()
        )

    def improve(self, proposals: Iterable[Plan] = ()) -> None:
        """Swap lines in each proposal, and in the greedy plan, unless a better plan is known."""
        for plan in proposals:
            if self._offer(self._task.trial(plan)):
                self._swap()
        swapped = self.best
        self._pick()
        if self.best is not swapped:
            self._swap()

    def try_each(self, plans: Iterable[Plan]) -> None:
        """Solve each plan, at first only in the states that are the worst of the best so far."""
        for plan in plans:
            if self.best is None:
                self._offer(self._task.trial(plan))
            elif self._may_gain(plan) and self._asked_to_go_on():
                self._confirm(self._task.trial(plan, self.best.weakest(2)))

    def leaders(self, count: int) -> list[Plan]:
        """The best plan, and then those that came nearest to it."""
        others = sorted(self._merits.keys() - {self.plan}, key=self._merits.__getitem__)
        return [self.plan, *reversed(others)][:count]

    def _pick(self) -> None:
        """Fill the budget, by the plain rule and, on a small grid, by exact trials too."""
        task = self._task
        if task.outages:
            # A screen of all outages can outlast the time limit, so the intact grid comes first.
            intact = self._filled(task.trial(frozenset(), ()), 0, ())
            self.plan = intact.plan if self.best is None else self.plan
            self._offer(task.trial(intact.plan))
        self._offer(empty := task.trial(frozenset()))
        plain = self._filled(empty, 0)
        for softness in _SOFTNESS if task.outages else _SOFTNESS[:1]:
            if (self._shortlist > 1 or not plain.feasible) and self._asked_to_go_on():
                self._filled(empty, self._shortlist, softness=softness)

    def _swap(self) -> None:
        """Exchange or drop one line at a time while that gains."""
        assert self.best is not None
        untried = self._ranking.least_useful_first(self.best)
        while untried and self._asked_to_go_on():
            line, states = frozenset({untried.pop(0)}), self.best.weakest(WATCHED)
            before, rest = self.best, self._task.trial(self.best.plan - line, states)
            others = self._ranking.best_first(rest, _SOFTNESS[0], barred=line)[: self._shortlist]
            trials = [self._task.trial(rest.plan | {other}, states) for other in others]
            trials = [self._filled(each, 1, states) for each in trials] + [rest]
            if (
                any(map(self._confirm, sorted(trials, key=self._merit, reverse=True)))
                or self.best is not before
            ):
                untried = self._ranking.least_useful_first(self.best)

    def _offer(self, trial: Trial) -> bool:
        """Keep a plan that was solved in all its states, if it is the best so far."""
        if not self._beats_best(trial):
            return False
        self.best, self.plan = trial, trial.plan
        return True

    def _confirm(self, trial: Trial) -> bool:
        """`_offer` for a plan that was solved in some states. The others can only make it worse."""
        if not self._beats_best(trial):
            return False
        return self._offer(self._task.trial(trial.plan) if self._task.outages else trial)

    def _asked_to_go_on(self) -> bool:
        return self._go_on(np.nan if self.best is None else self.best.value)

    def _merit(self, trial: Trial, softness: float = 1e-9) -> tuple[float, ...]:
        """Less overload counts first, then fewer outages that split the grid, any cost, and λ₂."""
        splitting = self._task.splitting(trial.plan)
        values = np.array([value for s, value in trial.lambda2.items() if s not in splitting])
        overload = round(sum(trial.overload.values()), 9)
        return (
            -overload,
            -len(splitting),
            -self._cost(trial.plan),
            float(soft_minimum(values, softness)),
        )

    def _cost(self, plan: Plan) -> float:
        return float(self._task.lines.cost[sorted(plan)].sum()) if self._task.cheapest else 0.0

    def _is_enough(self, trial: Trial) -> bool:
        return self._task.cheapest and trial.feasible and not self._task.splitting(trial.plan)

    def _may_gain(self, plan: Plan) -> bool:
        best = self.best
        return (
            best is None or not self._is_enough(best) or self._cost(plan) <= self._cost(best.plan)
        )

    def _beats_best(self, trial: Trial) -> bool:
        merit = self._merits[trial.plan] = self._merit(trial)
        if self.best is None:
            return True
        *first, value = self._merit(self.best)
        return merit > (*first, value + 1e-12 * abs(value))

    def _filled(
        self,
        trial: Trial,
        tries: int,
        states: Iterable[State] | None = None,
        softness: float = _SOFTNESS[0],
    ) -> Trial:
        """Spend the budget: each time on the best of `tries` trials, or by the plain rule.

        A line can lower λ₂ or break a limit, so each plan on the way is offered, unless it is
        solved in some `states` only.
        """
        task = self._task
        while not self._is_enough(trial):
            if task.left(trial.plan) < 2 * task.lines.cost.min():
                # The last pick has no later one to prepare for.
                softness = _SOFTNESS[0]
            ranked = self._ranking.best_first(trial, softness, exact=tries > 0)
            if not ranked:
                return trial
            self._asked_to_go_on()
            plans = [trial.plan | {line} for line in ranked[: max(tries, 1)]]
            if len(plans) > 1:
                watched = trial.weakest(WATCHED)
                merits = [self._merit(task.trial(plan, watched), softness) for plan in plans]
                plans = [plans[merits.index(max(merits))]]
            trial = task.trial(plans[0], states)
            if states is None or not task.outages:
                self._offer(trial)
        return trial
