"""Run a solver on a host's model, in units that suit it, and verify what it claims."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables

from ..blocks.floors.local import local_floors
from ..blocks.host.block import HostBlockData, host_blocks
from ..blocks.nodal_prices import read_prices
from ..blocks.rebase import needs_rebasing, rebase
from ..blocks.swing.data import stability_blocks
from ..blocks.swing.resting import at_rest, may_rest
from ..blocks.swing.uses import Lambda2Uses
from ..numerics.clock import Stop
from ..pyomo_tools.rows import beyond, crossed_range, evaluate
from ..pyomo_tools.values import Values, all_variables, restore_values, saved_values
from ..status import Status
from ..verification.final_check import TOLERANCE, find_fault
from ..verification.true_values import recompute
from .budget import Budget
from .floors.tangents import keep_local_floors
from .model_copy import Entries, ModelCopy, belongs_to
from .outcome import Outcome

#: After so many solves that broke a resting block, all are woken.
_MOST_ROUNDS = 3


@dataclass(frozen=True)
class Answer:
    """A point of a host's model, with its prices."""

    entries: Entries
    #: The worst objective value that the status "optimal" allows.
    promised: float | None = None
    #: How closely the point must keep the constraints.
    tolerance: float = TOLERANCE

    @property
    def values(self) -> Values:
        return [(part, entry["Value"]) for part, entry in self.entries if "Value" in entry]

    def within_bounds(self) -> Answer:
        """Solvers keep bounds only to their tolerance. The final check judges the moved point."""
        for variable, entry in self.entries:
            if (value := entry.get("Value")) is not None:
                low, high = variable.bounds
                if 0 < beyond(value, low, high) <= self.tolerance * (1 + abs(value)):
                    entry["Value"] = low if low is not None and value < low else high
        return self


def dual_entries(model: BlockData, duals: ComponentMap) -> Entries:
    """The duals of a solve, and the prices that follow from them for each block."""
    blocks = (
        host_blocks(model, HostBlockData) if duals and model.component("dual") is not None else []
    )
    prices = [(block, {"Prices": read_prices(block, duals)}) for block in blocks]
    return [(row, {"Dual": dual}) for row, dual in duals.items()] + prices


@dataclass(frozen=True)
class ModelSolver:
    """What a Pyomo solver does, apart from Pyomo's conventions."""

    #: It finds a point.
    run: Callable[[BlockData], Outcome[Answer]]
    #: It gives the blocks that it can try to do without.
    spared: Callable[[BlockData], list[Lambda2Uses]]
    #: It lets floors stand for the blocks that it cannot take.
    stand_ins: Callable[[BlockData], AbstractContextManager[None]]

    def keeping_floors(self, model: BlockData, given: Values | None = None) -> Outcome[Answer]:
        """`run`, as often as the local floors need. The model then holds the point.

        They have several local optima, so the values that the user has `given` may get a try too.
        """

        def solve() -> Outcome[Answer]:
            outcome = self.run(model)
            outcome = replace(outcome, point=outcome.point and outcome.point.within_bounds())
            restore_values(outcome.point.values if outcome.point else [])
            return outcome

        with self.stand_ins(model):
            if not (floors := local_floors(model)):
                return solve()
            outcome = keep_local_floors(model, solve)
            if outcome.is_local and outcome.status == Status.INFEASIBLE and given:
                restore_values(given)
                if not any(np.isnan(evaluate(t)) for f in floors for t in f.decisions()[0]):
                    second = keep_local_floors(model, solve, from_here=True)
                    outcome = second if second.status == Status.OPTIMAL else outcome
        if outcome.point is None:
            return outcome
        entries = [each for each in outcome.point.entries if belongs_to(model.model(), each[0])]
        return replace(outcome, point=replace(outcome.point, entries=entries))


def solve_and_verify(model: BlockData, solver: ModelSolver, budget: Budget) -> Outcome[Answer]:
    """The solver's outcome if it stands the final check. The model then holds its point.

    If a network's couplings are far from 1, the solver runs on a rebased copy.
    """
    if model.parent_block() is not None or not needs_rebasing(model):
        return _verified(model, solver, budget)
    copy = ModelCopy(model)
    copy.units = rebase(copy.model)
    copy.objective_unit = next((u for p, u in copy.units.items() if p.ctype is pyo.Objective), 1.0)
    outcome = _verified(copy.model, solver, budget)
    answer = outcome.point and Answer(copy.translated(outcome.point.entries))
    restore_values(answer.values if answer else [])
    return replace(
        outcome, point=answer, bound=outcome.bound and outcome.bound * copy.objective_unit
    )


def _verified(model: BlockData, solver: ModelSolver, budget: Budget) -> Outcome[Answer]:
    """Solve with as many blocks at rest as can be, and wake those that the point breaks."""
    if crossed := crossed_range(model):
        return Outcome(Status.INFEASIBLE, crossed)
    resting = may_rest(model, solver.spared(model))
    before = saved_values(model)
    for rounds in count(1):
        with budget.enforced(), at_rest(resting):
            outcome = solver.keeping_floors(model, before)
        if not resting:
            break
        if outcome.status.is_limit:
            # A point that was feasible without these blocks may not be with them.
            return replace(
                outcome, point=None if outcome.feasible else outcome.point, feasible=False
            )
        if outcome.status == Status.INFEASIBLE and outcome.is_local:
            return outcome
        if outcome.status != Status.OPTIMAL or outcome.point is None:
            restore_values(before)
            resting = []
            continue
        try:
            with budget.enforced(grace=True):
                known = _kept(resting, outcome.point)
        except Stop as stop:
            return Outcome(stop.status, f"{stop} to check the last point", method=outcome.method)
        if len(known) == len(resting):
            checked = _checked(model, _unpriced(outcome, resting), budget, known)
            if checked.status != Status.FAILED:
                return checked
            known.clear()
        resting = [use for use in resting if use.block in known and rounds < _MOST_ROUNDS]
    return _checked(model, outcome, budget)


def _kept(resting: list[Lambda2Uses], answer: Answer) -> ComponentMap:
    """The `TrueValues` of those resting blocks whose floors and limits the point keeps."""
    solved, known = {id(variable) for variable, _ in answer.values}, ComponentMap()
    for use in resting:
        block, physics = use.block, use.block.physics
        terms = *physics.terms(), *(row.body for row, _ in use.rows)
        read = (v for term in terms for v in identify_variables(term, include_fixed=False))
        if all(id(variable) in solved or variable is block.lambda2 for variable in read):
            truth = recompute(physics, block.outages)
            if truth.lambda2 is not None and max(truth.loading.values()) <= physics.max_loading:
                use.set_value(truth.lambda2)
                if use.shortfall() <= 0:
                    known[block] = truth
    return known


def _unpriced(outcome: Outcome[Answer], resting: list[Lambda2Uses]) -> Outcome[Answer]:
    """With a dual of 0 for each row that was left out."""
    assert outcome.point is not None
    rows = ComponentSet(row for use in resting for row, _ in use.rows)
    for use in resting:
        rows.update(use.block.own_data(pyo.Constraint, active=True))
    entries = outcome.point.entries + [(row, {"Dual": 0.0}) for row in rows]
    return replace(outcome, point=replace(outcome.point, entries=entries))


def _checked(
    model: BlockData, outcome: Outcome[Answer], budget: Budget, known: ComponentMap | None = None
) -> Outcome[Answer]:
    """The outcome, if the point that the model holds stands the final check."""
    answer = outcome.point or Answer([])
    if outcome.status not in (Status.OPTIMAL, Status.SMALL_STEP, Status.FEASIBLE):
        return outcome
    solved = [variable for variable, _ in answer.values]
    try:
        with budget.enforced(grace=True):
            fault = find_fault(model, solved, answer.promised, answer.tolerance, known)
    except Stop as stop:
        return replace(outcome, status=stop.status, message=f"{stop} to check the last point")
    if fault:
        message = f"the solver's point does not stand the last check: {fault}"
        return Outcome(Status.FAILED, message, method=outcome.method)
    # The check has given the blocks' variables their true values.
    entries = ComponentMap(answer.entries)
    for block in stability_blocks(model):
        for variable in all_variables(block):
            if variable.value is not None and not variable.fixed:
                entries[variable] = {**entries.get(variable, {}), "Value": variable.value}
    return replace(outcome, point=replace(answer, entries=list(entries.items())))
