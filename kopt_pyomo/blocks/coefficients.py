"""Keep the sizes of a host's coefficients within what a linear solver can see."""

from __future__ import annotations

import math
from itertools import chain

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.repn import generate_standard_repn
from pyomo.repn.standard_repn import StandardRepn

from ..errors import InputError
from ..pyomo_tools.rows import Term, extent
from ..pyomo_tools.values import all_variables
from .floors.data import floor_blocks
from .host.block import HostBlockData, host_blocks, is_in_a_block
from .swing.data import stability_blocks

#: HiGHS takes a coefficient of at most the first size for zero, and refuses one of the second.
_DROPPED, _REFUSED = 1e-9, 1e15
#: Numbers below and above these suggest units, such as watts, that defeat absolute tolerances.
_TINY, _HUGE = 1e-4, 1e6
#: In a model with ordinary units, most variables have values of about this size.
_ORDINARY_VALUES = (1e-2, 1e4)
#: Costs between these stand well clear of a solver's tolerance, and of its rounding errors.
_COSTS = (1e-2, 1e8)
#: The per-unit value of 1 in a host's own unit of power, from a tenth of a MW to ten GW.
_ORDINARY_UNITS = (1e-3, 1e2)


def has_odd_units(model: BlockData) -> bool:
    """Whether some variable is so large or small that the model should be restated for a solver."""
    # The largest in each term, since a bus's machines may have any small share of its power.
    units = [max(sizes) for sizes in map(_sizes, _powers(model)) if sizes]
    if units and not _ORDINARY_UNITS[0] <= np.median(units) <= _ORDINARY_UNITS[1]:
        return True
    rows = model.component_data_objects(pyo.Constraint, active=True)
    rows = [row for row in rows if not is_in_a_block(row.parent_block())]
    variables = [variable for variable in all_variables(model) if not variable.fixed]
    if any(0 < extent(variable) < _TINY for variable in variables):
        return True
    by_row = [_sizes(row.body) for row in rows]
    sides = [max(abs(part.lb or 0.0), abs(part.ub or 0.0)) for part in (*rows, *variables)]
    # What each side asks of the variable that has the largest coefficient.
    steepest = [max(sizes, default=1.0) for sizes in by_row] + [1.0] * len(variables)
    asked = [side / slope for side, slope in zip(sides, steepest, strict=True) if side]
    if asked and not _ORDINARY_VALUES[0] <= np.median(asked) <= _ORDINARY_VALUES[1]:
        return True
    # Tiny coefficients alone are harmless, as in a matrix of distribution factors.
    sizes = [*units, *chain.from_iterable(by_row)]
    return min(sizes, default=1.0) < _TINY and max([*sizes, *sides]) > _HUGE


def cost_unit(coefficients: list[float], *, hidden: bool = False) -> float:
    """A power of two to divide an objective by, so that a solver sees even its smallest term.

    The largest term is no guide: it is often a penalty that is never paid. With `hidden`, there
    may be far smaller terms than any that shows.
    """
    sizes = [abs(each) for each in coefficients if each]
    if sizes and hidden:
        sizes.append(max(sizes) / _HUGE)
    elif not sizes or (min(sizes) >= _COSTS[0] and max(sizes) <= _COSTS[1]):
        return 1.0
    return 2.0 ** round(math.log2(max(min(sizes), max(sizes) / _COSTS[1])))


def row_factor(row: ConstraintData, form: StandardRepn) -> float:
    """A power of two that brings a host's linear row within the range of HiGHS.

    Raises `InputError` if a term that matters would still be lost.
    """
    sizes = [abs(coefficient) for coefficient in form.linear_coefs if coefficient]
    if not sizes:
        return 1.0
    least, most = min(sizes), max(sizes)
    # The blocks' own rows have the sizes that they need, and any tiny term there is rounding.
    if (least > _DROPPED and 0.01 <= most < _REFUSED) or is_in_a_block(row.parent_block()):
        return 1.0
    if not math.isfinite(sum(sizes)):
        raise InputError(f"{row.name} has a coefficient that is not finite")
    wanted = max(1 / most, min(10 * _DROPPED / least, _HUGE / most))
    factor = 2.0 ** math.ceil(math.log2(wanted))
    _refuse_lost_terms(row, form, factor, "restate the row or that variable in other units")
    return factor


def require_visible_cuts(model: BlockData) -> None:
    """Refuse the blocks' rows if the user's own solver would lose a term of them that matters."""
    if all(size > 100 * _DROPPED for term in _powers(model) for size in _sizes(term)):
        return
    remedy = 'state the host in MW or per unit, or use SolverFactory("kopt.cuts"), which scales it'
    for block in host_blocks(model, HostBlockData):
        for row in block.component_data_objects(pyo.Constraint, active=True):
            _refuse_lost_terms(row, generate_standard_repn(row.body, quadratic=False), 1.0, remedy)


def _refuse_lost_terms(row: ConstraintData, form: StandardRepn, factor: float, remedy: str) -> None:
    for variable, coefficient in zip(form.linear_vars, form.linear_coefs, strict=True):
        size = factor * abs(coefficient)
        if size <= _DROPPED and size * _reach(variable) > 1e-6:
            raise InputError(
                f"{row.name} has a coefficient of {coefficient:.3g} on {variable.name}, which "
                f"HiGHS would take for zero: {remedy}"
            )


def _reach(variable: VarData) -> float:
    """How large the variable may be, as far as its bounds and its value tell."""
    return max(abs(each or 0.0) for each in (*variable.bounds, variable.value, 1.0))


def _powers(model: BlockData) -> list[Term]:
    """The host's expressions that the blocks take to be in per unit."""
    terms = [term for block in stability_blocks(model) for term in block.physics.injection]
    return terms + [t for floor in floor_blocks(model) for t in floor.powers()]


def _sizes(expression: Term) -> list[float]:
    """The sizes of the linear coefficients, without those that are only rounding errors."""
    if isinstance(expression, float):
        return []
    sizes = list(map(abs, generate_standard_repn(expression, quadratic=False).linear_coefs))
    noise = 1e-14 * max(sizes, default=0.0)
    return [size for size in sizes if size > noise]
