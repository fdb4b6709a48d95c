"""Bring one program to convergence, whether or not λ₂ is repeated at its optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...numerics.clock import Stop, check_time
from ...status import Status
from ..budget import Settings
from ..outcome import Outcome
from .nlp.callbacks import Observer
from .nlp.program import Program
from .nlp.run import NlpPoint, run_ipopt

#: Relative to λ₂. The last leaves a smoothing error well under the proven gap of 1e-6.
TEMPERATURES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 2e-7)
#: A truncated Hessian that has not converged by now is missing curvature that matters.
_PATIENCE = 60
_PREDICTOR_PATIENCE = 30
#: The AC model's learnt Hessian gets longer than L-BFGS before the costly one replaces it.
_LEARNING_PATIENCE = 200
#: In the AC model, IPOPT gives up after this many iterations of one run.
_AC_PATIENCE = 500
_MOST_RESIZES = 8
#: IPOPT's filter accepts steps that ruin λ₂ for a slight gain in feasibility; a penalty does not.
NONCONVEX = {"line_search_method": "penalty", "watchdog_shortened_iter_trigger": 0}
_BREAKDOWNS = (Status.FAILED, Status.SMALL_STEP)
_FINAL = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.UNBOUNDED, Status.INTERRUPTED)

Watch = Callable[[int, float], bool]
Run = Outcome[NlpPoint]


@dataclass(frozen=True)
class Tuning:
    """IPOPT options that suit the model; the user's own override them."""

    always: dict[str, Any] = field(default_factory=dict)
    #: Added for a first, short attempt that is dropped if it does not converge.
    predictor_corrector: dict[str, Any] = field(default_factory=dict)
    #: A run is repeated more finely if its duals leave this share of the objective in doubt.
    precision: float = 1.0
    #: Whether a slow AC run gives up at once, since its caller can pose an easier problem.
    hasty: bool = False


def converge(
    program: Program, settings: Settings, tuning: Tuning, observer: Observer, watch: Watch
) -> Run:
    """Try λ₂ itself; if it is or becomes crowded, follow the soft minimum as it cools."""
    return _Continuation(program, settings, tuning, observer, watch).run()


def last_point(run: Run) -> NlpPoint:
    """A run of IPOPT always ends at some point."""
    assert run.point is not None
    return run.point


class _Continuation:
    """Each step returns its run if that ends the solve, and None to hand over to the next."""

    def __init__(
        self, program: Program, settings: Settings, tuning: Tuning, observer: Observer, watch: Watch
    ) -> None:
        self._program, self._settings, self._tuning, self._watch = program, settings, tuning, watch
        self._grey_boxes = [rows.lambda2 for rows in program.grey_boxes if rows.lambda2]
        self._solve_flows = any(each.solves_flow for each in self._grey_boxes)
        self._observer, self._x = observer, program.start
        #: Whether one of the watches below ended the last run.
        self._interrupted = False
        self._resizes = 0

    def run(self) -> Run:
        options = self._tuning.always
        if any(len(each.tuned) for each in self._grey_boxes):
            # Tuned couplings usually end at a repeated λ₂, and must never step below zero.
            options = {**options, "bound_relax_factor": 0.0}
            if not self._solve_flows:
                options = NONCONVEX | options
                return self._single_stage(options) or self._cool(options)
        if self._crowded_at_start():
            return self._cool(options)
        return self._predictor_corrector() or self._line_search(options) or self._cool(options)

    def _run(self, options: dict[str, Any], watch: Watch, warm: NlpPoint | None = None) -> Run:
        """One run of IPOPT. If a learnt Hessian is slow or fails, it goes on with a true one."""
        x, sharpened, stalled = self._x, False, False
        learns = any(each.offers_hessian() for each in self._grey_boxes)
        patience = _LEARNING_PATIENCE if learns else _PATIENCE

        def impatient(iteration: int, violation: float) -> bool:
            nonlocal sharpened, stalled
            sharpened = iteration == patience and self._sharpen()
            stalled = self._gives_up(iteration)
            return sharpened or stalled or watch(iteration, violation)

        if not self._settings.budget.history:
            # Later on, each iteration looks at the clock, and leaves a point to return.
            check_time("setting up IPOPT")
        while True:
            run = run_ipopt(
                self._program,
                x,
                self._settings,
                options,
                self._observer,
                warm=warm,
                watch=impatient,
            )
            if stalled:
                raise Stop(Status.FAILED, self._stall_message())
            if not (sharpened or (run.status in _BREAKDOWNS and self._sharpen())):
                return run
            x, warm, sharpened = last_point(run).x, None, False

    def _gives_up(self, iteration: int) -> bool:
        """Whether an AC run has stalled. A user's own limit on the iterations comes first."""
        if self._solve_flows and self._tuning.hasty:
            return iteration >= _PATIENCE + len(self._program.variables) // 20
        if not self._solve_flows or self._settings.budget.max_iterations is not None:
            return False
        return iteration >= _AC_PATIENCE or any(each.overworked() for each in self._grey_boxes)

    def _stall_message(self) -> str:
        cause = next(filter(None, (each.stall_cause() for each in self._grey_boxes)), None)
        because = f", as {cause}" if cause else ""
        return f"IPOPT does not converge{because}; allow smaller changes, or keep the case's limits"

    def _sharpen(self) -> bool:
        """Ask every grey box for its costly Hessian. Returns whether any has one."""
        sharpened = [each.sharpen() for each in self._grey_boxes if not self._tuning.hasty]
        return any(sharpened)

    def _crowded_at_start(self) -> bool:
        for each in self._grey_boxes:
            each.smooth(0.0)
        self._program.reserve_helpers(self._x)
        return any(each.crowded() for each in self._grey_boxes)

    def _predictor_corrector(self) -> Run | None:
        if not self._tuning.predictor_corrector:
            return None
        options = self._tuning.always | self._tuning.predictor_corrector
        run = self._run(options, self._diverging)
        return run if run.status == Status.OPTIMAL or self._settings.budget.exhausted() else None

    def _single_stage(self, options: dict[str, Any]) -> Run | None:
        """On a large grid, tuned couplings often leave λ₂ alone, and then need no cooling."""
        if any(each.full for each in self._grey_boxes) or self._crowded_at_start():
            return None
        for each in self._grey_boxes:
            each.smooth(0.0, implicit=True)
        options = {**options, "mu_strategy": "adaptive", "tol": 1e-6}
        run = self._run(options, self._crowding)
        return run if run.status == Status.OPTIMAL or self._settings.budget.exhausted() else None

    def _line_search(self, options: dict[str, Any]) -> Run | None:
        run = self._run(options, self._stalling)
        self._x = last_point(run).x
        smoothing_may_help = self._interrupted or (run.status in _BREAKDOWNS and self._grey_boxes)
        return None if smoothing_may_help else run

    def _cool(self, options: dict[str, Any]) -> Run:
        warm, stages = None, list(TEMPERATURES)
        self._program.reserve_helpers(self._x)
        while True:
            run = self._stage(stages[0], options, warm)
            if len(stages) == 1 or run.status in _FINAL or last_point(run).proven:
                return run
            # Smoothing lowers λ₂, so a floor out of reach now may be met at the next temperature.
            warm = run.point if run.status == Status.OPTIMAL else None
            stages = stages[1:] if self._smoothing_matters() else stages[-1:]

    def _stage(self, temperature: float, options: dict[str, Any], warm: NlpPoint | None) -> Run:
        """Solve at one temperature, with a new Hessian pattern whenever the cluster grows."""
        stage = {**options, "mu_strategy": "monotone", "tol": max(temperature / 10, 1e-7)}
        if warm is not None:
            stage["mu_init"] = max(temperature / 10, 1e-8)
        while True:
            for each in self._grey_boxes:
                each.scale = abs(each.soft.lambda2) or each.scale
                each.smooth(temperature, implicit=True)
            self._interrupted = False
            run = self._run(stage, self._cluster_grew, warm)
            self._x = last_point(run).x
            if not self._interrupted:
                return run
            self._resizes += 1

    def _smoothing_matters(self) -> bool:
        self._program.objective(self._x)
        return any(g.soft.lambda2 - g.soft.value > 1e-9 * g.scale for g in self._grey_boxes)

    def _diverging(self, iteration: int, violation: float) -> bool:
        fallen = any(each.soft.lambda2 < each.scale / 2 for each in self._grey_boxes)
        return fallen or iteration >= _PREDICTOR_PATIENCE

    def _crowding(self, iteration: int, violation: float) -> bool:
        due = iteration % 3 == 0
        return iteration >= _PATIENCE or (due and any(each.crowded() for each in self._grey_boxes))

    def _stalling(self, iteration: int, violation: float) -> bool:
        if iteration % 10 == 0 and iteration:
            truncated = any(each.hessian == "auto" and not each.full for each in self._grey_boxes)
            slow = truncated and iteration >= _PATIENCE and not self._solve_flows
            self._interrupted = slow or any(each.crowded() for each in self._grey_boxes)
        return self._interrupted or self._watch(iteration, violation)

    def _cluster_grew(self, iteration: int, violation: float) -> bool:
        self._interrupted = self._resizes < _MOST_RESIZES and any(
            each.curvature and each.curvature.cluster_grew(each.soft) for each in self._grey_boxes
        )
        return self._interrupted or self._watch(iteration, violation)
