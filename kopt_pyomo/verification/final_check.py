"""The last test before "optimal": the user's own model at the point, with the true λ₂ in it.

It shares nothing with a solver's route: not its copy of the rows, its scaling or its grey boxes.
"""

from __future__ import annotations

import math
from itertools import chain

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables

from ..blocks.cuts import is_cut
from ..blocks.floors.data import floor_blocks
from ..blocks.swing.assumptions import wrong_guess
from ..blocks.swing.data import StabilityBlockData, stability_blocks
from ..blocks.swing.plausibility import warn_if_implausible
from ..blocks.swing.uses import find_lambda2_uses
from ..errors import warn
from ..outages import after_losing
from ..pyomo_tools.rows import beyond, evaluate, excess, objective_size, size
from ..pyomo_tools.values import EVERYWHERE, active_objectives
from .true_values import TrueValues, recompute

#: Relative to a row's own size. Solvers are asked for no less.
TOLERANCE = 2e-6


def find_fault(
    model: BlockData,
    solved: list[VarData],
    promised: float | None,
    tolerance: float,
    known: ComponentMap | None = None,
) -> str | None:
    """Why the model's point is no optimum, if it is none. The blocks keep their true values.

    `promised` is the worst objective value that the solver's claim allows. `known` holds the
    `TrueValues` of blocks that are as we wrote them, and whose limits those values keep.
    """
    blocks = [b for b in stability_blocks(model) if b.has_grey_box() or is_cut(b)]
    known, outside = known or ComponentMap(), _outside(solved)
    if found := wrong_guess(blocks):
        return found
    for block in blocks:
        truth = known.get(block) or recompute(block.physics, block.outages)
        if found := _settle(block, truth, tolerance) or _worse_as_committed(
            model, block, tolerance
        ):
            return found
    for floor in floor_blocks(model):
        if found := (verdict := floor.verdict()).fault(tolerance):
            return f"in {floor.owner.name}, {found}"
        for note in verdict.notes:
            warn(note)
    exact = {id(block.lambda2) for block in blocks}
    # A split grid has no one flow for its states' rows to hold.
    settled = [block for block in blocks if block.lambda2.value == 0 or block in known]
    skipped = {id(state) for block in settled for state in block.states()}
    found = outside or _broken_row(model, exact, skipped, tolerance)
    if not (found := found or _short_of(model, promised, tolerance)):
        for block in blocks:
            if block.owner is block:
                warn_if_implausible(block, block.lambda2.value)
    return found


def _settle(block: StabilityBlockData, truth: TrueValues, tolerance: float) -> str | None:
    """Put the true values into the block, and test the limits that no row of it states."""
    network = block.network
    written = {state.lost for state in block.states()}
    for lost, loading in truth.loading.items():
        if lost in truth.collapsed or (
            (lost not in written or not block.physics.flow.lossless)
            and loading > block.physics.max_loading + tolerance
        ):
            after = after_losing(network, lost)
            return f"a branch of {block.name} has a loading of {loading:.7g}{after}"
    assert truth.lambda2 is not None
    if block.states():
        block.initialize()
    if block.component("coupling") is not None:
        for edge, value in zip(
            block.coupling, block.physics.couplings()[list(block.coupling)], strict=True
        ):
            block.coupling[edge].set_value(float(value), skip_validation=True)
    if not block.mismatch.fixed:
        block.mismatch.set_value(truth.mismatch, skip_validation=True)
    if not block.lambda2.fixed:
        block.lambda2.set_value(truth.lambda2, skip_validation=True)
    low, high = (block.lambda2.value,) * 2 if block.lambda2.fixed else block.lambda2.bounds
    if beyond(truth.lambda2, low, high) > tolerance * abs(truth.lambda2):
        return f"the true λ₂, {truth.lambda2:.7g}, is outside the bounds of {block.lambda2.name}"
    return None


def _worse_as_committed(
    model: BlockData, block: StabilityBlockData, tolerance: float
) -> str | None:
    """Test the block again without the generators that the solver has switched off.

    Losing their inertia cannot lower λ₂, but moving their losses and voltage control to others can.
    """
    physics = block.physics.as_committed()
    if physics is None or physics is block.physics:
        return None
    truth = recompute(physics, block.outages)
    if truth.lambda2 is None or max(truth.loading.values()) > physics.max_loading + tolerance:
        fault = "overloads a branch"
    elif truth.lambda2 >= block.lambda2.value * (1 - tolerance):
        return None
    elif truth.lambda2 < find_lambda2_uses(model, [block])[0].needed() * (1 - tolerance):
        fault = f"has a λ₂ of only {truth.lambda2 * physics.unit:.7g}"
    else:
        block.lambda2.set_value(truth.lambda2, skip_validation=True)
        return None
    return (
        f"without the generators that it switches off, {block.name} {fault}; fix this commitment, "
        "and solve again"
    )


def _outside(variables: list[VarData]) -> str | None:
    for variable in variables:
        value = variable.value
        if not math.isfinite(value) or beyond(value, *variable.bounds):
            return f"{variable.name} = {value:.7g} is outside its bounds"
        if not (variable.is_continuous() or value in variable.domain):
            return f"{variable.name} = {value:.7g} is outside its domain"
    return None


def _broken_row(
    model: BlockData, exact: set[int], skipped: set[int], tolerance: float
) -> str | None:
    parts = model.block_data_objects(active=True, descend_into=EVERYWHERE)
    own = (
        p.component_data_objects(pyo.Constraint, True, descend_into=False)
        for p in parts
        if id(p) not in skipped
    )
    for row in chain.from_iterable(own):
        if (amount := excess(row)) == math.inf:
            return f"{row.name} has no value there"
        if amount:
            # A floor gets no absolute allowance, since λ₂ of a large grid is itself tiny.
            floor = any(id(variable) in exact for variable in identify_variables(row.body))
            if (floor or amount > 1e-12) and amount > tolerance * size(row.body, 1.0 - floor):
                return f"it breaks {row.name} by {amount:.3g}"
    return None


def _short_of(model: BlockData, promised: float | None, tolerance: float) -> str | None:
    for aim in active_objectives(model):
        if not math.isfinite(value := evaluate(aim.expr)):
            return f"{aim.name} has no value there"
        short = 0.0 if promised is None else int(aim.sense) * (value - promised)
        if short > 0 and short > tolerance * objective_size(aim.expr):
            return f"{aim.name} is {value:.7g} there, where {promised:.7g} or better was claimed"
    return None
