"""Solve a whole Pyomo model with IPOPT: add limits and outages as they bind, explain failure."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core.base.block import BlockData

from ...blocks.swing.data import stability_blocks
from ...blocks.swing.uses import Lambda2Uses, find_lambda2_uses, floors_relaxed, has_floors
from ...errors import InputError, NoSteadyStateError, some_of
from ...network import Floats
from ...numerics.clock import Stop, check_time
from ...pyomo_tools.rows import Term
from ...pyomo_tools.values import restore_values, saved_values
from ...status import Status
from ..budget import Settings
from ..explain import BREAKDOWNS, breakdown_message, floor_message, no_start_message
from ..outcome import Outcome
from ..process import solving
from .continuation import Run, Tuning, Watch, converge, last_point
from .nlp.callbacks import Observer
from .nlp.program import Program
from .nlp.stationarity import TOLERANCE, first_order_slack
from .nlp.translation import mistranslated
from .restoration import Restoration

#: Iterations after which a run that is still infeasible is checked for a cause.
_INFEASIBLE_PATIENCE = 80
#: The same where all rows are linear, so that one full step would meet them.
_LINEAR_PATIENCE = 50
#: From outside, each row keeps a little of its violation, and a budget adds those up.
_ALL_THE_WAY_IN = {"constr_viol_tol": 1e-9, "acceptable_constr_viol_tol": 1e-9}
#: Runs from the last point, scaled afresh there, if a point called optimal is not stationary.
_RESTARTS = 3
#: A run whose steps have become too small has converged if this share is all that is in doubt.
_SETTLED = 1e-9
_ROUNDED = "the point is stationary to within rounding"
#: After these ends, further solves look for the cause.
_UNEXPLAINED = (Status.INFEASIBLE, Status.FAILED, Status.SMALL_STEP, Status.INTERRUPTED)


def _never(iteration: int, violation: float) -> bool:
    return False


def _still_infeasible(patience: int, iteration: int, violation: float) -> bool:
    return iteration == patience and violation > 1e-4


def _nearly_feasible(program: Program, x: Floats) -> bool:
    """Iterates also diverge where there is no feasible point, which is not "unbounded"."""
    return program.violation(x) <= 1e-9 * np.abs(x).max()


class Driver:
    """Runs IPOPT on a model as often as its lazy constraints need. The model holds the point."""

    def __init__(
        self,
        model: BlockData,
        settings: Settings,
        tuning: Tuning | None = None,
        observer: Observer | None = None,
    ) -> None:
        self._model, self._settings, self._tuning = model, settings, tuning or Tuning()
        self._blocks = [block for block in stability_blocks(model) if block.has_grey_box()]
        self._observer = observer or Observer()
        self._limits = Restoration(model, self._blocks, settings, self._observer)
        self._last: Run = Outcome(Status.FAILED, "")
        #: Set once an outage overloads, so that the next round checks its start again.
        self._overloading = False
        #: IPOPT mostly finds its own way into linear limits, in a fraction of a restoration's time.
        self._may_start_outside = self._starts_outside = False

    def solve(self, *, restore_first: bool = False, own_rows: bool = True) -> Run:
        """With `restore_first`, a start that breaks a limit is first moved inside the limits.

        A user's `own_rows` may contradict each other, which IPOPT is slow to notice.
        """
        return self._with_blocks_managed(partial(self._solve, restore_first, own_rows))

    def least(self, expression: Term) -> Run:
        """Minimise this within the model's rows and branch limits, with no regard to λ₂."""
        return self._with_blocks_managed(
            lambda: self._limits.restore() or self._limits.least(expression)
        )

    def _with_blocks_managed(self, work: Callable[[], Run]) -> Run:
        with ExitStack() as stack:
            stack.enter_context(solving())
            for block in self._blocks:
                stack.enter_context(block.managed())
            try:
                return work()
            except InfeasibleConstraintException as error:
                return Outcome(Status.INFEASIBLE, str(error))
            except BREAKDOWNS as error:
                return Outcome(Status.FAILED, breakdown_message(error))
            except NoSteadyStateError as error:
                return Outcome(Status.FAILED, no_start_message(error))
            except Stop as stop:
                return replace(self._last, status=stop.status, message=stop.message)

    def _solve(self, restore_first: bool, own_rows: bool) -> Run:
        start = [] if restore_first else saved_values(self._model)
        watch: Watch = _never
        if self._blocks and own_rows:
            watch = partial(_still_infeasible, _INFEASIBLE_PATIENCE)
        self._may_start_outside = not own_rows and all(
            block.physics.flow.linear and not block.physics.coupling for block in self._blocks
        )
        outcome = self._lazy_rounds(restore_first, watch)
        if not (outcome.point and outcome.status in _UNEXPLAINED and self._blocks):
            return outcome
        self._may_start_outside = False
        restore_values(start)
        return self._limits.restore() or self._reach_floors() or self._lazy_rounds()

    def _lazy_rounds(self, restore_first: bool = False, watch: Watch = _never) -> Run:
        """Solve, add the lazy constraints that the solution breaks, and repeat until none is."""
        uses, outcome = self._outage_uses(), None
        while outcome is None:
            outcome = self._start(restore_first) or self._accept_or_add_constraints(
                self._run(watch), uses
            )
        return outcome

    def _start(self, restore_first: bool) -> Run | None:
        """Give the blocks their starting values. Returns the cause if the limits cannot be met."""
        check_time("setting up IPOPT")
        self._initialize()
        restore_first, self._overloading = restore_first or self._overloading, False
        is_outside = restore_first and self._limits.overloaded()
        self._starts_outside = is_outside and self._may_start_outside
        if self._starts_outside or not is_outside:
            return None
        if (cause := self._limits.restore()) is None:
            self._initialize()
        return cause

    def _run(self, watch: Watch) -> Run:
        """Run IPOPT to a point that is stationary in the model's own units too."""
        states, tuning = [state for block in self._blocks for state in block.states()], self._tuning
        if self._starts_outside:
            # The predictor–corrector has no watch, so a patience of 0 lets that alone try.
            patience = 0 if tuning.predictor_corrector else _LINEAR_PATIENCE
            watch = partial(_still_infeasible, patience)
            tuning = replace(tuning, always=tuning.always | _ALL_THE_WAY_IN)

        def interrupt(iteration: int, violation: float) -> bool:
            return watch(iteration, violation) or any(s.needs_limit_now(iteration) for s in states)

        declared = self._settings.options.get("nlp_scaling_method") == "user-scaling"
        program = Program(self._model, as_declared=declared)
        if not program.variables:
            return Outcome(Status.OPTIMAL, "the model has no free variables")
        if self._last.point is None and (name := mistranslated(program.algebraic, program.start)):
            cause = f"Pyomo has written {name} wrongly for IPOPT: state it in another way"
            return Outcome(Status.FAILED, cause)
        program.avoid_square()
        rough = 100 * float(self._settings.options.get("tol", 0.0))
        best, fault = None, ""
        for _ in range(1 + _RESTARTS):
            self._last = run = converge(program, self._settings, tuning, self._observer, interrupt)
            point = last_point(run)
            if best and run.status != Status.OPTIMAL:
                break
            program.load(point.x)
            if run.status == Status.UNBOUNDED and not _nearly_feasible(program, point.x):
                return replace(run, status=Status.FAILED)
            if run.status not in (Status.OPTIMAL, Status.SMALL_STEP) or point.proven:
                return run
            slack = first_order_slack(program, point.x, point.multipliers)
            if run.status == Status.SMALL_STEP:
                # Beside a large penalty, rounding can keep IPOPT's own test from ever passing.
                settled = not self._settings.options and slack.total <= _SETTLED * slack.size
                return replace(run, status=Status.OPTIMAL, message=_ROUNDED) if settled else run
            if slack.most <= max(TOLERANCE, rough) * slack.size:
                best = run
                if slack.total <= max(tuning.precision, rough) * slack.size:
                    break
            # IPOPT's own tolerance is relative to the steepest cost, and these two are absolute.
            each = 0.01 * min(tuning.precision, TOLERANCE) * slack.size / len(point.x)
            finer = dict.fromkeys(("compl_inf_tol", "acceptable_compl_inf_tol"), min(each, 1e-4))
            tuning, fault = replace(tuning, always=tuning.always | finer), slack.cause
            program.start = point.x[: len(program.variables)]
        if best is None:
            return replace(
                self._last, status=Status.FAILED, message=f"IPOPT stopped, though {fault}"
            )
        if best is not run:
            program.load(last_point(best).x)
        return best

    def _accept_or_add_constraints(self, outcome: Run, uses: list[Lambda2Uses]) -> Run | None:
        """The outcome, or None once a limit or an outage that its point breaks has been added."""
        if outcome.status.is_limit and self._settings.budget.exhausted():
            return outcome
        if outcome.status == Status.INTERRUPTED and self._starts_outside:
            return outcome
        added = [block.add_broken_limits() for block in self._blocks]
        spent = self._settings.budget.exhausted()
        if any(added) and not spent:
            return None
        if outcome.status != Status.OPTIMAL:
            return outcome
        if any(added) and spent:
            return replace(outcome, status=spent)
        return None if self._add_outages(uses) else self._checked(outcome)

    def _initialize(self) -> None:
        for block in self._blocks:
            block.initialize()

    def _outage_uses(self) -> list[Lambda2Uses]:
        blocks = [block for block in self._blocks if block.outages]
        uses = find_lambda2_uses(self._model, blocks) if blocks else []
        for use in uses:
            if use.pushed_down:
                raise InputError(
                    f"with outages, {use.block.lambda2.name} is a worst case that may only be "
                    f"pushed upwards, but {some_of(use.pushed_down)} holds it down"
                )
        return uses

    def _add_outages(self, uses: list[Lambda2Uses]) -> bool:
        overloads = [use.block.add_overloading_outages() for use in uses]
        if any(overloads):
            self._overloading = True
            return True
        needs = [use.needed() for use in uses]
        again = False
        for use, needed in zip(uses, needs, strict=True):
            lowest = min(state.grey_box.soft.lambda2 for state in use.block.states())
            added, screened = use.block.add_weak_outages(needed)
            use.block.lambda2.set_value(min(lowest, screened), skip_validation=True)
            again |= added
        return again

    def _checked(self, outcome: Run) -> Run:
        """Refuse a point where the grey box no longer gives the true λ₂."""
        for block in self._blocks:
            for state in (state for state in block.states() if state.spectrum.active):
                if cause := state.grey_box.find_fault():
                    return replace(outcome, status=Status.FAILED, message=cause, point=None)
        return outcome

    def _reach_floors(self) -> Run | None:
        """Raise λ₂ as far as the host allows. Returns the cause if a floor stays out of reach."""
        uses = find_lambda2_uses(self._model, self._blocks)
        if not has_floors(uses):
            return None
        with floors_relaxed(self._model, uses) as scratch:
            outcome = self._lazy_rounds()
            shortfall = scratch.shortfall.value
        if outcome.status.is_limit:
            return Outcome(outcome.status, outcome.message)
        if outcome.status != Status.OPTIMAL or shortfall <= 0:
            return None
        message, best = floor_message(uses)
        return Outcome(Status.INFEASIBLE, message, best={"lambda2": best})
