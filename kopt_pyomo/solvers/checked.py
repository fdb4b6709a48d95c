"""Run a solver on a model, in units that suit it, and put its claim through the gate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData

from ..modeling.block import stability_blocks
from ..modeling.rebase import needs_rebasing, rebase
from ..modeling.rows import crossed_range
from ..modeling.values import all_variables, restore_values
from ..numerics.clock import OutOfTime
from . import gate
from .solution import Budget
from .twin import Answer, Twin


@dataclass(frozen=True)
class Claim:
    """What a solver says of a model, before the gate."""

    status: str
    message: str
    answer: Answer = field(default_factory=list)
    #: The worst objective value that "optimal" allows, and a proven bound on the best one.
    promised: float | None = None
    bound: float | None = None
    tolerance: float = gate.TOLERANCE
    #: Whether the answer is known to keep every constraint, even if it is no optimum.
    feasible: bool = False


def _gated(model: BlockData, run: Callable[[BlockData], Claim], budget: Budget) -> Claim:
    """The solver's claim if it stands, with the blocks' true values. The model holds its point."""
    if crossed := crossed_range(model):
        return Claim("infeasible", crossed)
    with budget.enforced():
        claim = run(model)
    values = [(part, entries["Value"]) for part, entries in claim.answer if "Value" in entries]
    restore_values(values)
    if claim.status not in ("optimal", "small_step"):
        return claim
    try:
        with budget.enforced(grace=True):
            found = gate.objection(model, [v for v, _ in values], claim.promised, claim.tolerance)
    except OutOfTime as error:
        return replace(claim, status="time_limit", message=f"{error} to check the last point")
    if found:
        return Claim("failed", f"the solver's point does not stand the last check: {found}")
    answer = ComponentMap(claim.answer)
    for block in stability_blocks(model):
        for variable in all_variables(block):
            if variable.value is not None and not variable.fixed:
                answer[variable] = {**answer.get(variable, {}), "Value": variable.value}
    return replace(claim, answer=list(answer.items()))


def checked_claim(model: BlockData, run: Callable[[BlockData], Claim], budget: Budget) -> Claim:
    """`_gated`, on a rebased copy if a network's couplings are far from 1."""
    if model.parent_block() is not None or not needs_rebasing(model):
        return _gated(model, run, budget)
    twin = Twin(model)
    twin.units = rebase(twin.model)
    twin.objective_unit = next((u for p, u in twin.units.items() if p.ctype is pyo.Objective), 1.0)
    claim = _gated(twin.model, run, budget)
    answer = twin.translated(claim.answer)
    restore_values([(part, entries["Value"]) for part, entries in answer if "Value" in entries])
    bound = None if claim.bound is None else claim.bound * twin.objective_unit
    return replace(claim, answer=answer, bound=bound)
