"""The method for `NewLines`: a quick plan, a bound from the relaxation, then the search by cuts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from ...modeling.block import StabilityBlockData
from ...modeling.build import problem_model, set_point
from ...modeling.cuts import by_plane
from ...modeling.cuts.separation import convex_usage
from ...modeling.problem import FEASIBLE, Problem
from ...modeling.rebase import rebase
from ...modeling.values import restore_values
from ...numerics.clock import OutOfTime, check_time
from ...numerics.outages import bridges
from ...numerics.planning import Planner, Rules
from ..solution import Settings, Solution, rebased
from .master import Master
from .search import CutSearch
from .subsolver import Log, Subsolver

#: Seconds, if the user sets no limit. Large budgets are seldom proven in any time.
TIME_LIMIT = 20.0
#: The shares of the time by which the swaps, and then the relaxation, must end.
_SWAPS_UNTIL, _RELAXATION_UNTIL = 0.45, 0.8
_RELAXATION_ROUNDS = 40
_GAP = 5e-7

#: Solves a problem with no lines to choose.
Dispatcher = Callable[[Problem], Solution]


def choose_lines(problem: Problem, settings: Settings, dispatcher: Dispatcher) -> Solution:
    """The solution is that of `problem.with_candidates()`."""
    return _Planning(problem, settings, dispatcher).run()


class _Planning:
    def __init__(self, problem: Problem, settings: Settings, dispatcher: Dispatcher) -> None:
        self._bare, problem = problem.network, problem.with_candidates()
        assert problem.candidates is not None
        self._problem, self._settings, self._dispatcher = problem, settings, dispatcher
        self._budget, self._lines = settings.budget, problem.candidates
        self._first = self._bare.n_edges
        self._best = Solution(problem.network.omega, problem.network.coupling)

    def run(self) -> Solution:
        try:
            settled = self._plan_quickly()
            feasible = (
                self._problem.violations(self._best.omega, self._best.coupling)[1] <= FEASIBLE
            )
        except OutOfTime as error:
            return replace(self._best, status="time_limit", message=str(error))
        if self._problem.network.coupling.min() >= 0:
            return self._search(feasible)
        # With negative couplings no cut is valid.
        if not feasible:
            cause = (
                'the quick plan breaks a constraint; load the grid with negative="abs" to search'
            )
            return replace(self._best, status="failed", message=cause)
        if settled:
            return replace(self._best, message="no exchange of one line that was tried gains")
        return self._stopped(self._budget.exhausted() or "time_limit")

    def _plan_quickly(self) -> bool:
        """Returns whether the swaps came to an end."""
        problem = self._problem
        assert problem.new_lines is not None and problem.new_lines.budget is not None
        # A dispatch that meets the ratings can be found again for the plan.
        dispatched = self._dispatch()
        outages = tuple(edge for edge in problem.outages if edge < self._first)
        use_ratings = problem.rating is not None and not dispatched
        rules = Rules(
            problem.new_lines.budget, problem.flow, outages, problem.max_loading, use_ratings
        )
        base = replace(self._bare, omega=self._bare.linear_flow.balanced(self._best.omega))
        planner, settled = Planner(base, self._lines, rules, self._go_on), False
        try:
            planner.pick()
            settled = planner.swap()
        finally:
            coupling, built = (
                problem.network.coupling.copy(),
                np.array(list(planner.plan), dtype=int),
            )
            coupling[self._first + built] = self._lines.coupling[built]
            self._best = replace(self._best, coupling=coupling)
        self._dispatch()
        return settled

    def _go_on(self, lambda2: float) -> bool:
        budget = self._budget
        budget.show(lambda2)
        check_time("choosing a first plan")
        share = _SWAPS_UNTIL if self._problem.network.coupling.min() >= 0 else 0.9
        return budget.seconds < share * (budget.time_limit or np.inf)

    def _dispatch(self) -> bool:
        """Find the best injections for the present plan, if they may move. True if it did."""
        problem = self._problem
        if not problem.tunes_omega:
            return False
        network = replace(problem.network, coupling=np.asarray(self._best.coupling))
        splitting = bridges(network) if problem.outages else set()
        outages = tuple(e for e in problem.outages if network.coupling[e] and e not in splitting)
        sets = tuple(
            each
            for each in problem.constraints
            if each.tunes_omega and (each.omega_bounds(network) or each is problem.redispatch)
        )
        if not sets:
            return False
        found = self._dispatcher(
            replace(problem, network=network, constraints=sets, outages=outages, candidates=None)
        )
        if found.status == "optimal":
            self._best = replace(self._best, omega=found.omega)
        return found.status == "optimal"

    def _search(self, feasible: bool) -> Solution:
        problem, settings = self._problem, self._settings
        model = problem_model(problem, "sparse", "auto", lazy=True)
        self._set_best(model)
        units = rebase(model) if problem.network.unit != 1 else ComponentMap()
        block, unit = model.sync, problem.network.unit
        by_plane.linearize(block)
        scale = block.intact.grey_box.scale
        model.objective.set_value(-block.lambda2 / scale)
        model.objective.sense = pyo.minimize
        subsolver = Subsolver("highs", settings.options, Log(settings.tee))
        master = Master(model, subsolver, self._budget)
        search = CutSearch(master, convex_usage(model), self._budget, _GAP)
        search.bound = -block.reach.ceiling / scale
        self._budget.bound = lambda: (-search.best * scale * unit, -search.bound * scale * unit)
        with rebased(self._budget, unit):
            try:
                block.lambda2.set_value(block.reach.ceiling)
                search.cut(keep=feasible)
                self._relax(search, master, block)
                status = search.run()
            except OutOfTime:
                status = "time_limit"
        if search.values:
            restore_values(search.values)
            omega = np.array([v.value * units.get(v, 1) for v in model.omega.values()])
            built = np.round([switch.value for switch in block.physics.switches])
            coupling = np.append(
                problem.network.coupling[: self._first], built * self._lines.coupling
            )
            self._best = Solution(omega if problem.tunes_omega else problem.network.omega, coupling)
        self._best = replace(
            self._best, upper_bound=-search.bound * scale * unit, evaluations=search.cuts
        )
        if status == "infeasible":
            cause = "no plan within the budget meets the constraints and the branches' limits"
            return replace(self._best, status=status, message=cause, upper_bound=None)
        if status == "optimal" and search.values:
            return replace(self._best, message="the search closed the gap")
        return self._stopped(status if status.endswith("limit") else "failed")

    def _set_best(self, model: pyo.ConcreteModel) -> None:
        problem, best = self._problem, self._best
        assert best.coupling is not None
        set_point(model, best.omega, best.coupling)
        for each, block in zip(problem.constraints, model.set_blocks, strict=True):
            each.initialize(block, problem.network, best.omega, best.coupling)

    def _relax(self, search: CutSearch, master: Master, block: StabilityBlockData) -> None:
        """Bound the continuous relaxation, by cuts at a running mean of its optima."""
        switches, budget = block.physics.switches, self._budget
        mean = np.array([switch.value for switch in switches], dtype=float)
        until = _RELAXATION_UNTIL * (budget.time_limit or np.inf)
        with master.restricted():
            for step in range(_RELAXATION_ROUNDS):
                _, found, bound = master.solve(0.0)
                search.bound = max(search.bound, bound)
                if not found or budget.seconds > until or search.gap <= _GAP:
                    return
                mean += (np.array([switch.value for switch in switches]) - mean) * 2 / (step + 4)
                for switch, value in zip(switches, mean.tolist(), strict=True):
                    switch.set_value(value, skip_validation=True)
                promised = block.lambda2.value
                if not search.cut(keep=False) or block.lambda2.value >= 0.998 * promised:
                    return

    def _stopped(self, status: str) -> Solution:
        message = f"stopped at the {status.replace('_', ' ')}"
        return replace(
            self._best,
            status=status,
            message="the search failed" if status == "failed" else message,
        )
