"""Restate a model in units of its networks' own size, since solvers' tolerances are absolute."""

from __future__ import annotations

import math

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn

from ..numerics.natural_units import natural_units
from ..pyomo_tools.rows import extent, slopes
from ..pyomo_tools.values import EVERYWHERE
from .floors.data import floor_blocks
from .host.guard import Guard
from .swing.data import StabilityBlockData, stability_blocks

Slopes = list[tuple[VarData, float]]


def needs_rebasing(model: BlockData) -> bool:
    return any(block.network.unit != 1 for block in stability_blocks(model))


def rebase(model: BlockData) -> ComponentMap:
    """Change the model in place. Returns the unit of each variable, row and objective changed."""
    blocks = stability_blocks(model)
    kinds = pyo.Constraint, pyo.Objective
    parts = list(model.component_data_objects(kinds, active=True, descend_into=EVERYWHERE))
    gradients = [slopes(part.body if part.ctype is pyo.Constraint else part.expr) for part in parts]
    units = _known_units(model, blocks)
    rows = [
        (_side(part), gradient)
        for part, gradient in zip(parts, gradients, strict=True)
        if part.ctype is pyo.Constraint
    ]
    # An expression that a block reads is about as large as the powers of its network.
    for block in blocks:
        terms = (
            *block.physics.injection,
            *block.physics.coupling.values(),
            *block.physics.output.values(),
        )
        rows += [(block.network.unit, slopes(term)) for term in terms]
    rows += [(1.0, slopes(t)) for floor in floor_blocks(model) for t in floor.powers()]
    units.update(_units_of(rows, [v for gradient in gradients for v, _ in gradient], units))
    variables = [v for v in units if v.ctype is pyo.Var and units[v] != 1]
    replacements = {id(v): units[v] * v for v in variables}
    for part, gradient in zip(parts, gradients, strict=True):
        unit = units.setdefault(part, _rounded(_size(gradient, units)))
        if part.ctype is pyo.Objective:
            part.expr = replace_expressions(part.expr, replacements) / unit
        elif unit != 1 or any(id(v) in replacements for v, _ in gradient):
            body = replace_expressions(part.body, replacements) / unit
            low, high = (None if side is None else side / unit for side in (part.lb, part.ub))
            part.set_value(body == high if part.equality else (low, body, high))
    for v in variables:
        v.bounds = tuple(None if side is None else side / units[v] for side in v.bounds)
        v.set_value(None if v.value is None else v.value / units[v], skip_validation=True)
    for block in blocks:
        block.rescale(replacements, block.network.unit)
    for floor in floor_blocks(model):
        floor.rescale(replacements)
    return units


def _known_units(model: BlockData, blocks: list[StabilityBlockData]) -> ComponentMap:
    """The units of the blocks' own parts."""
    units = ComponentMap()
    for grey_box in model.component_data_objects(ExternalGreyBoxBlock, descend_into=EVERYWHERE):
        units.update((v, 1.0) for v in (*grey_box.inputs.values(), *grey_box.outputs.values()))
    for block in blocks:
        unit = block.network.unit
        powers = [block.lambda2, block.mismatch]
        powers += [v for v in block.coupling_variables.values() if v.is_variable_type()]
        powers += block.reactive_variables.values()
        powers += block.omega_variables if block.formulation.dense else []
        for rows in block.own_rows():
            own = 1.0 if rows.local_name == "voltage_definition" else unit
            units.update((row, own) for row in rows.values())
        units.update((row, 1.0) for row in (block.component("cuts") or {}).values())
        for state in block.all_states():
            powers += state.output
            for name in ("omega", "injected_reactive"):
                powers += (state.component(name) or {}).values()
            for rows in state.own_rows():
                own = 1.0 if rows.local_name == "loading_limit" or isinstance(rows, Guard) else unit
                units.update((row, own) for row in rows.values())
        units.update((variable, unit) for variable in powers)
    return units


def _side(row: ConstraintData) -> float:
    """The size of the row's constant part."""
    constant = generate_standard_repn(row.body, quadratic=False).constant
    return max((abs(side - constant) for side in (row.lb, row.ub) if side is not None), default=0.0)


def _units_of(
    rows: list[tuple[float, Slopes]], variables: list[VarData], known: ComponentMap
) -> ComponentMap:
    """The units of these variables, by their bounds and by rows that have a constant and slopes."""
    column = ComponentMap()
    for variable in (*variables, *(v for _, row in rows for v, _ in row)):
        column.setdefault(variable, len(column))
    rows = rows + [(extent(variable), [(variable, 1.0)]) for variable in column]
    # The constants stand in a last column, whose unit is 1.
    entries = [(i, len(column), side) for i, (side, _) in enumerate(rows)]
    entries += [(i, column[v], slope) for i, (_, row) in enumerate(rows) for v, slope in row]
    table = np.reshape([entry for entry in entries if 0 < entry[2] < math.inf], (-1, 3))
    sizes = sp.coo_array((table[:, 2], table[:, :2].T.astype(int)), (len(rows), len(column) + 1))
    given = [known.get(v, math.nan if v.is_continuous() else 1.0) for v in column]
    found = natural_units(sizes, np.array([*given, 1.0])).tolist()
    return ComponentMap((v, _rounded(found[i])) for v, i in column.items() if v not in known)


def _size(row: Slopes, units: ComponentMap) -> float:
    return max((slope * units[variable] for variable, slope in row), default=0.0)


def _rounded(unit: float) -> float:
    return 1.0 if not unit or 0.01 <= unit <= 100 else 2.0 ** round(math.log2(unit))
