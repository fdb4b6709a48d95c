"""Bring one program to convergence, whether or not λ₂ is repeated at its optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..modeling.greybox import Lambda2Box
from .ipopt import Run, run_ipopt
from .program import Program
from .solution import Settings

#: Relative to λ₂. The last leaves a smoothing error well under the proven gap of 1e-6.
TEMPERATURES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 2e-7)
#: A truncated Hessian that has not converged by now is missing curvature that matters.
_PATIENCE = 60
_BOLD_PATIENCE = 30
#: IPOPT's filter accepts steps that ruin λ₂ for a slight gain in feasibility; a penalty does not.
NONCONVEX = {"line_search_method": "penalty", "watchdog_shortened_iter_trigger": 0}
_FINAL = ("time_limit", "iteration_limit", "unbounded", "stopped")

Watch = Callable[[int, float], bool]


@dataclass(frozen=True)
class Tuning:
    """IPOPT options that suit the model; the user's own override them."""

    always: dict[str, Any] = field(default_factory=dict)
    #: Added for a first, short attempt that is dropped if it does not converge.
    bold: dict[str, Any] = field(default_factory=dict)


def converge(program: Program, settings: Settings, tuning: Tuning, watch: Watch) -> Run:
    """Try λ₂ itself; if it is or becomes crowded, follow the soft minimum as it cools."""
    boxes = [box.lambda2 for box in program.boxes if box.lambda2]
    x, options = program.start, tuning.always
    if any(len(box.tuned) for box in boxes):
        # Tuned couplings usually end at a repeated λ₂, and must never step below zero.
        options = {**NONCONVEX, **options, "bound_relax_factor": 0.0}
    elif not _crowded_at_start(program, boxes):
        if tuning.bold:

            def astray(iteration: int, _: float) -> bool:
                fallen = any(box.soft.lambda2 < box.scale / 2 for box in boxes)
                return fallen or iteration >= _BOLD_PATIENCE

            run = run_ipopt(program, x, settings, options | tuning.bold, watch=astray)
            if run.status == "optimal" or settings.budget.exhausted():
                return run
        too_hard = False

        def sharp_watch(iteration: int, violation: float) -> bool:
            nonlocal too_hard
            if iteration % 10 == 0 and iteration:
                truncated = any(box.hessian == "auto" and not box.full for box in boxes)
                too_hard = (truncated and iteration >= _PATIENCE) or any(b.crowded() for b in boxes)
            return too_hard or watch(iteration, violation)

        run = run_ipopt(program, x, settings, options, watch=sharp_watch)
        if not too_hard and (run.status != "failed" or not boxes):
            return run
        x = run.x
    return _cool(program, boxes, x, settings, options, watch)


def _crowded_at_start(program: Program, boxes: list[Lambda2Box]) -> bool:
    for box in boxes:
        box.smooth(0.0)
    program.reserve_helpers(program.start)
    return any(box.crowded() for box in boxes)


def _cool(
    program: Program,
    boxes: list[Lambda2Box],
    x: Any,
    settings: Settings,
    tuning: dict[str, Any],
    watch: Watch,
) -> Run:
    warm, stages, replans = None, list(TEMPERATURES), 0
    outgrown = False

    def cluster_watch(iteration: int, violation: float) -> bool:
        nonlocal outgrown
        outgrown = replans < 8 and any(b.curvature and b.curvature.outgrown(b.soft) for b in boxes)
        return outgrown or watch(iteration, violation)

    program.reserve_helpers(x)
    while True:
        temperature, last = stages[0], len(stages) == 1
        for box in boxes:
            box.scale = abs(box.soft.lambda2) or box.scale
            box.smooth(temperature, implicit=True)
        stage = {**tuning, "mu_strategy": "monotone", "tol": max(temperature / 10, 1e-7)}
        if warm is not None:
            stage["mu_init"] = max(temperature / 10, 1e-8)
        run = run_ipopt(program, x, settings, stage, warm=warm, watch=cluster_watch)
        x = run.x
        if outgrown:
            replans += 1
            continue
        if last or run.status in _FINAL or run.proven:
            return run
        # Smoothing lowers λ₂, so a floor out of reach now may be met at the next temperature.
        warm = run if run.status == "optimal" else None
        program.objective(x)
        simple = all(b.soft.lambda2 - b.soft.value <= 1e-9 * b.scale for b in boxes)
        stages = stages[-1:] if simple else stages[1:]
