"""How a host model uses each block's `lambda2`: floors, rewards, and uses that are not convex."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from ...pyomo_tools.disjunctions import Part, hand_out, hull_parts
from ...pyomo_tools.rows import evaluate
from ...pyomo_tools.scratch import scratch_objective
from ...pyomo_tools.values import EVERYWHERE, active_objectives
from .by_plane import Reach
from .data import StabilityBlockData


@dataclass
class Lambda2Uses:
    """The uses of one block's `lambda2`."""

    block: StabilityBlockData
    #: The variable's own lower bound, which is a floor too.
    lower: float | None
    #: Constraints that are linear in it, with its coefficient in the body.
    rows: list[tuple[ConstraintData, float]] = field(default_factory=list)
    #: Whether the objective, or a constraint that is not a floor of its own, gains from it.
    traded: bool = False
    #: Where it appears inside a nonlinear expression.
    nonlinear: list[str] = field(default_factory=list)
    #: Where the model gains from a lower λ₂, or caps it.
    pushed_down: list[str] = field(default_factory=list)
    #: Its parts in each disjunction that `gdp.hull` has rewritten.
    splits: list[list[Part]] = field(default_factory=list)
    #: The blocks, the states among them, whose other variables the host uses.
    entangled: list[BlockData] = field(default_factory=list)

    def is_edited(self) -> bool:
        """Whether the user changed or uses a part of a state, which must then stay as it is."""
        states = [state for state in self.block.states() if state.inputs]
        used = any(part is state for part in self.entangled for state in states)
        return used or any(state.edited() for state in states)

    def set_value(self, lambda2: float) -> None:
        """Give `lambda2` its true value."""
        self.block.lambda2.set_value(lambda2, skip_validation=True)
        for parts in self.splits:
            hand_out(lambda2, parts)

    def shortfall(self) -> float:
        """How far `lambda2` must rise from its value to meet its floors, with all else held."""
        variable = self.block.lambda2
        gaps = [-np.inf if self.lower is None else self.lower - variable.value]
        for row, coefficient in self.rows:
            side = row.lb if coefficient > 0 else row.ub
            gaps.append((side - evaluate(row.body)) / coefficient)
        return float(max(gaps))

    def needed(self) -> float:
        """The least λ₂ at which the other variables' values stay feasible and optimal."""
        spare = 0.0 if self.traded or self.nonlinear else self.shortfall()
        return float(self.block.lambda2.value + spare)


def find_lambda2_uses(model: BlockData, blocks: list[StabilityBlockData]) -> list[Lambda2Uses]:
    """How the model's own rows, bounds and objective use the `lambda2` of each of these blocks."""
    uses = {id(block.lambda2): Lambda2Uses(block, block.lambda2.lb) for block in blocks}
    if not uses:
        return []
    inner = {id(v): use for use in uses.values() for v in use.block.own_data(pyo.Var)}
    own = {id(part) for block in blocks for part in (block, *block.states())}
    for part in model.block_data_objects(active=True, descend_into=EVERYWHERE):
        if id(part) in own:
            rows = _added_by_user(part)
        else:
            rows = part.component_data_objects(pyo.Constraint, active=True, descend_into=False)
        for row in rows:
            terms = _terms(row.body, inner)
            for use, coefficient in terms:
                if coefficient is None:
                    use.nonlinear.append(row.name)
                    continue
                floor, cap = (row.lb, row.ub) if coefficient > 0 else (row.ub, row.lb)
                if floor is not None:
                    use.rows.append((row, coefficient))
                if cap is not None and (parts := hull_parts(row, use.block.lambda2)):
                    use.splits.append(parts)
                    use.traded = True
                elif cap is not None:
                    use.pushed_down.append(row.name)
                use.traded |= len(terms) > 1
    for objective in active_objectives(model):
        for use, coefficient in _terms(objective.expr, inner):
            use.traded = True
            if coefficient is None:
                use.nonlinear.append(objective.name)
            elif coefficient * int(objective.sense) > 0:
                use.pushed_down.append(objective.name)
    for use in uses.values():
        variable = use.block.lambda2
        if variable.fixed:
            use.pushed_down.append(f"the fixing of {variable.name}")
        # Pyomo.GDP asks for a bound, and one that λ₂ can never reach does no harm.
        elif variable.ub is not None and variable.ub < (ceiling := _ceiling(use.block)):
            enough = 1.001 * ceiling * use.block.physics.unit
            use.pushed_down.append(f"the upper bound of {variable.name} (below {enough:.4g})")
    return list(uses.values())


@contextmanager
def floors_relaxed(model: BlockData, uses: list[Lambda2Uses]) -> Iterator[BlockData]:
    """Minimise `shortfall`, the amount by which all floors must be lowered. Yields its block."""
    weight: dict[int, tuple[ConstraintData, float]] = {}
    for use in uses:
        for row, coefficient in use.rows:
            weight[id(row)] = (row, weight.get(id(row), (row, 0.0))[1] + coefficient)
    bounded = [use.block.lambda2 for use in uses if use.lower is not None]
    bounds = [variable.lower for variable in bounded]
    with scratch_objective(model, [row for row, _ in weight.values()]) as scratch:
        scratch.shortfall = pyo.Var(initialize=0.0)
        scratch.floors = pyo.ConstraintList()
        for row, total in weight.values():
            lowered = row.body + total * scratch.shortfall
            scratch.floors.add(lowered >= row.lb if total > 0 else lowered <= row.ub)
        for variable in bounded:
            scratch.floors.add(variable + scratch.shortfall >= variable.lb)
        # A floor with a variable on its other side could otherwise be exceeded without end.
        scratch.shortfall.setlb(-max(use.block.intact.grey_box.scale for use in uses))
        scratch.objective = pyo.Objective(expr=scratch.shortfall)
        try:
            for variable in bounded:
                variable.setlb(None)
            yield scratch
        finally:
            for variable, bound in zip(bounded, bounds, strict=True):
                variable.setlb(bound)


def has_floors(uses: list[Lambda2Uses]) -> bool:
    return any(use.rows or use.lower is not None for use in uses)


def _ceiling(block: StabilityBlockData) -> float:
    """The highest λ₂ that the grid can have. Where that is not known, the final check judges."""
    known = block.physics.flow.lossless and block.physics.switched()
    return Reach(block).ceiling if known else -np.inf


def _added_by_user(part: BlockData) -> Iterator[ConstraintData]:
    ours = [part.component("cuts"), *part.own_rows()]
    for component in part.component_objects(pyo.Constraint, active=True, descend_into=False):
        if not any(component is each for each in ours):
            yield from (row for row in component.values() if row.active)


def _terms(
    expression: NumericValue, uses: dict[int, Lambda2Uses]
) -> list[tuple[Lambda2Uses, float | None]]:
    """Each `lambda2` in the expression with its coefficient, or None where it is not linear.

    `uses` goes by the ids of all the blocks' variables. Meeting any other entangles its block.
    """
    found = []
    for variable in identify_variables(expression, include_fixed=False):
        if (use := uses.get(id(variable))) is None:
            continue
        if variable is use.block.lambda2:
            found.append(variable)
        else:
            use.entangled.append(variable.parent_block())
    if not found:
        return []
    form = generate_standard_repn(expression, quadratic=False)
    nonlinear = {id(variable) for variable in form.nonlinear_vars}
    linear = {id(v): c for v, c in zip(form.linear_vars, form.linear_coefs, strict=True)}
    return [
        (uses[id(v)], None if id(v) in nonlinear else float(linear[id(v)]))
        for v in found
        if id(v) in nonlinear or linear.get(id(v))
    ]
