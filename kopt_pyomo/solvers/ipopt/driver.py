"""Solve a whole Pyomo model with IPOPT: add limits and outages as they bind, explain failure."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core.base.block import BlockData

from ...errors import InputError, NoSteadyStateError, some_of
from ...modeling.block import stability_blocks
from ...modeling.exclusive import PYOMO_LOCK
from ...modeling.floors import Usage, find_usage, floors_relaxed, has_floors
from ...modeling.rows import Term
from ...modeling.values import restore_values, saved_values
from ...network import Floats
from ...numerics.clock import OutOfTime
from ...numerics.threads import one_thread
from ..explain import BREAKDOWNS, breakdown_message, floor_message, no_start_message
from ..solution import Settings
from ..streams import streams_present
from .continuation import Tuning, Watch, converge
from .program import Program
from .restoration import Restoration
from .run import Outcome
from .stationarity import TOLERANCE, not_stationary

#: Iterations after which a run that is still infeasible is checked for a cause.
_INFEASIBLE_PATIENCE = 80
#: Runs from the last point, scaled afresh there, if a point called optimal is not stationary.
_RESTARTS = 3


def _never(iteration: int, violation: float) -> bool:
    return False


def _still_infeasible(iteration: int, violation: float) -> bool:
    return iteration == _INFEASIBLE_PATIENCE and violation > 1e-4


def _nearly_feasible(program: Program, x: Floats) -> bool:
    """Iterates also diverge where there is no feasible point, which is not "unbounded"."""
    return program.violation(x) <= 1e-9 * np.abs(x).max()


class Driver:
    def __init__(self, model: BlockData, settings: Settings, tuning: Tuning | None = None) -> None:
        self._model, self._settings, self._tuning = model, settings, tuning or Tuning()
        self._blocks = [block for block in stability_blocks(model) if block.has_grey_box()]
        self._limits = Restoration(model, self._blocks, settings)
        self._last = Outcome("failed", "")
        #: Set once an outage overloads: a restoration then tells soonest if any point is left.
        self._overloading = False

    def solve(self, *, restore_first: bool = False) -> Outcome:
        """With `restore_first`, a start that breaks a limit is first moved inside the limits."""
        return self._in_charge(partial(self._solve, restore_first))

    def least(self, expression: Term) -> Outcome:
        """Minimise this within the model's rows and branch limits, with no regard to λ₂."""
        return self._in_charge(lambda: self._limits.restore() or self._limits.least(expression))

    def _in_charge(self, work: Callable[[], Outcome]) -> Outcome:
        with ExitStack() as stack:
            stack.enter_context(PYOMO_LOCK)
            stack.enter_context(streams_present())
            stack.enter_context(one_thread())
            for block in self._blocks:
                stack.enter_context(block.managed())
            try:
                return work()
            except InfeasibleConstraintException as error:
                return Outcome("infeasible", str(error))
            except BREAKDOWNS as error:
                return Outcome("failed", breakdown_message(error))
            except NoSteadyStateError as error:
                return Outcome("failed", no_start_message(error))
            except OutOfTime as error:
                return replace(self._last, status="time_limit", message=str(error))

    def _solve(self, restore_first: bool) -> Outcome:
        start = [] if restore_first else saved_values(self._model)
        watch = _still_infeasible if self._blocks and not restore_first else _never
        outcome = self._lazy_rounds(restore_first, watch)
        unexplained = outcome.run and outcome.status in (
            "infeasible",
            "failed",
            "small_step",
            "stopped",
        )
        if not (unexplained and self._blocks):
            return outcome
        restore_values(start)
        return self._limits.restore() or self._reach_floors() or self._lazy_rounds()

    def _lazy_rounds(self, restore_first: bool = False, watch: Watch = _never) -> Outcome:
        """Solve, add the lazy constraints that the solution breaks, and repeat until none is."""
        usage, outcome = self._outage_usage(), None
        while outcome is None:
            outcome = self._start(restore_first) or self._unless_cut_off(self._run(watch), usage)
        return outcome

    def _start(self, restore_first: bool) -> Outcome | None:
        """Give the blocks their starting values. Returns the cause if the limits cannot be met."""
        self._initialize()
        restore_first, self._overloading = restore_first or self._overloading, False
        if not (restore_first and self._limits.overloaded()):
            return None
        if (cause := self._limits.restore()) is None:
            self._initialize()
        return cause

    def _run(self, watch: Watch) -> Outcome:
        """Run IPOPT to a point that is stationary in the model's own units too."""
        declared = self._settings.options.get("nlp_scaling_method") == "user-scaling"
        program = Program(self._model, as_declared=declared)
        if not program.variables:
            return Outcome("optimal", "the model has no free variables")
        tolerance = max(TOLERANCE, 100 * float(self._settings.options.get("tol", 0.0)))
        for _ in range(1 + _RESTARTS):
            run = converge(program, self._settings, self._tuning, watch)
            program.load(run.x)
            self._last = Outcome(run.status, run.message, program, run)
            if run.status == "unbounded" and not _nearly_feasible(program, run.x):
                return replace(self._last, status="failed")
            if run.status != "optimal" or run.proven:
                return self._last
            if not (doubt := not_stationary(program, run.x, run.multipliers, tolerance)):
                return self._last
            program.start = run.x[: len(program.variables)]
            program.avoid_square()
        return replace(self._last, status="failed", message=f"IPOPT stopped, though {doubt}")

    def _unless_cut_off(self, outcome: Outcome, usage: list[Usage]) -> Outcome | None:
        """The outcome, or None once a limit or an outage that its point breaks has been added."""
        added = [block.add_broken_limits() for block in self._blocks]
        if any(added) and not self._settings.budget.exhausted():
            return None
        if outcome.status != "optimal":
            return outcome
        if any(added):
            return replace(outcome, status=str(self._settings.budget.exhausted()))
        return None if self._add_outages(usage) else self._checked(outcome)

    def _initialize(self) -> None:
        for block in self._blocks:
            block.initialize()

    def _outage_usage(self) -> list[Usage]:
        blocks = [block for block in self._blocks if block.outages]
        usage = find_usage(self._model, blocks) if blocks else []
        for use in usage:
            if use.pushed_down:
                raise InputError(
                    f"with outages, {use.block.lambda2.name} is a worst case that may only be "
                    f"pushed upwards, but {some_of(use.pushed_down)} holds it down"
                )
        return usage

    def _add_outages(self, usage: list[Usage]) -> bool:
        overloads = [use.block.add_overloading_outages() for use in usage]
        if any(overloads):
            self._overloading = True
            return True
        needs = [use.needed() for use in usage]
        again = False
        for use, needed in zip(usage, needs, strict=True):
            lowest = min(state.grey_box.soft.lambda2 for state in use.block.states())
            added, screened = use.block.add_weak_outages(needed)
            use.block.lambda2.set_value(min(lowest, screened), skip_validation=True)
            again |= added
        return again

    def _checked(self, outcome: Outcome) -> Outcome:
        """Refuse a point where the grey box no longer gives the true λ₂."""
        for block in self._blocks:
            for state in (state for state in block.states() if state.spectrum.active):
                if cause := state.grey_box.doubt():
                    return replace(outcome, status="failed", message=cause, run=None)
        return outcome

    def _reach_floors(self) -> Outcome | None:
        """Raise λ₂ as far as the host allows. Returns the cause if a floor stays out of reach."""
        usage = find_usage(self._model, self._blocks)
        if not has_floors(usage):
            return None
        with floors_relaxed(self._model, usage) as scratch:
            outcome = self._lazy_rounds()
            shortfall = scratch.shortfall.value
        if outcome.status in ("time_limit", "iteration_limit"):
            return Outcome(outcome.status, outcome.message)
        if outcome.status != "optimal" or shortfall <= 0:
            return None
        message, best = floor_message(usage)
        return Outcome("infeasible", message, best_lambda2=best)
