"""Solves for the branch limits alone, with the grey boxes off: a point, or why there is none."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData

from ...blocks.swing.data import StabilityBlockData
from ...blocks.swing.state import SLACK, StateBlockData
from ...blocks.swing.uses import find_lambda2_uses
from ...pyomo_tools.linear_rows import LinearRows
from ...pyomo_tools.rows import Term
from ...pyomo_tools.scratch import scratch_objective
from ...status import Status
from ..budget import Settings
from ..explain import contradiction_message, overload_message
from ..outcome import Outcome
from .continuation import Run, last_point
from .nlp.callbacks import Observer
from .nlp.program import Program
from .nlp.run import run_ipopt

_TUNING = {"mu_strategy": "monotone", "bound_relax_factor": 0.0}
#: A search for the cause must not take longer than the solve that failed.
_AC_TUNING = _TUNING | {"hessian_approximation": "limited-memory", "max_iter": 200}
#: L-BFGS crawls towards the last digits of the least overload, of which a message shows four.
_SETTLED = {
    "acceptable_tol": 0.1,
    "acceptable_obj_change_tol": 2e-6,
    "acceptable_compl_inf_tol": 1e-3,
}


class Restoration:
    def __init__(
        self,
        model: BlockData,
        blocks: list[StabilityBlockData],
        settings: Settings,
        observer: Observer,
    ) -> None:
        self._model, self._blocks = model, blocks
        self._settings, self._observer = (
            settings,
            replace(observer, gap_closed=None, on_iterate=None),
        )

    def overloaded(self) -> bool:
        """Whether a lossless state breaks a limit. An AC state has a λ₂ even there."""
        for block in (block for block in self._blocks if block.physics.flow.lossless):
            network, omega = block.physics.current()
            for state in block.states():
                if state.limit_utilisation(state.solve(network, omega)).max() > 1 + SLACK:
                    return True
        return False

    def restore(self) -> Run | None:
        """Minimise the worst use of a branch limit. Returns the cause if it stays above one."""
        while True:
            states = self._states()
            rows = [
                (state, row)
                for state in states
                for limits in (state.loading_limit, state.rating_limit, state.outage_rating)
                for row in limits.values()
                if row.active
            ]
            with self._without_lambda2([row for _, row in rows]) as scratch:
                scratch.utilisation = pyo.Var(bounds=(0.9, None), initialize=2.0)
                scratch.limits = pyo.ConstraintList()
                for _, row in rows:
                    scratch.limits.add(row.body / row.ub <= scratch.utilisation)
                    scratch.limits.add(row.body / row.lb <= scratch.utilisation)
                scratch.objective = pyo.Objective(expr=100 * scratch.utilisation)
                run, proven = self._run(_AC_TUNING | _SETTLED)
                worst = scratch.utilisation.value
            if run.status == Status.INFEASIBLE:
                return Outcome(Status.INFEASIBLE, contradiction_message(states, proven))
            if run.status != Status.OPTIMAL:
                return Outcome(run.status, run.message)
            if self._add_broken(max(worst, 1.0)):
                continue
            if worst <= 1 + SLACK:
                return None
            tight = [(s, row) for s, row in rows if abs(row()) / row.ub >= worst * (1 - 1e-4)]
            return Outcome(Status.INFEASIBLE, overload_message(tight, worst, proven))

    def least(self, expression: Term) -> Run:
        """Minimise this within the limits."""
        while True:
            with self._without_lambda2([]) as scratch:
                scratch.objective = pyo.Objective(expr=100 * expression)
                run, _ = self._run(_AC_TUNING)
            if run.status != Status.OPTIMAL or not self._add_broken(1.0):
                return Outcome(run.status, run.message)

    def _states(self) -> list[StateBlockData]:
        return [state for block in self._blocks for state in block.states()]

    @contextmanager
    def _without_lambda2(self, replaced: list[ConstraintData]) -> Iterator[BlockData]:
        states = self._states()
        floors = [
            row for use in find_lambda2_uses(self._model, self._blocks) for row, _ in use.rows
        ]
        floors += [state.worst_case for state in states if state.parent_block().outages]
        grey_boxes = [state.spectrum for state in states if state.spectrum.active]
        with scratch_objective(self._model, replaced + floors + grey_boxes) as scratch:
            yield scratch

    def _run(self, ac_tuning: dict[str, Any]) -> tuple[Run, bool]:
        """The run, and whether the rows are linear, so that its verdict is a proof."""
        program = Program(self._model)
        program.avoid_square()
        tuning = _TUNING if all(b.physics.flow.lossless for b in self._blocks) else ac_tuning
        run = run_ipopt(program, program.start, self._settings, tuning, self._observer)
        program.load(last_point(run).x)
        linear = all(isinstance(each.model, LinearRows) for each in program.grey_boxes)
        if run.status == Status.ITERATION_LIMIT and not self._settings.budget.exhausted():
            run = replace(run, status=Status.FAILED, message="no point within the limits was found")
        return run, linear and program.algebraic.n_nonlinear == 0

    def _add_broken(self, allowed: float) -> bool:
        added = [block.add_broken_limits(allowed) for block in self._blocks]
        return any(added + [block.add_overloading_outages(allowed) for block in self._blocks])
