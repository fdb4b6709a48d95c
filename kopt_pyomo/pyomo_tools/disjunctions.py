"""Recognise a floor on λ₂ in a disjunct after Pyomo's `gdp.hull` has rewritten it.

That transformation makes λ₂ the sum of one variable for each disjunct. The equation would count
as a cap on λ₂, although the model only wants it high.
"""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

#: A disjunct's part of λ₂, and the row that holds it at zero unless that disjunct is chosen.
Part = tuple[VarData, ConstraintData]


def hull_parts(row: ConstraintData, lambda2: VarData) -> list[Part]:
    """The parts into which `row` splits `lambda2`, if their disjuncts only push them up.

    The list is empty for any other row.
    """
    hull = row.parent_block()
    if not (row.equality and hull.local_name.startswith("_pyomo_gdp_hull")):
        return []
    wanted = ComponentSet(identify_variables(row.body)) - ComponentSet([lambda2])
    parts = []
    for other in hull.component_data_objects(pyo.Constraint, active=True):
        form = generate_standard_repn(other.body, quadratic=False)
        if any(variable in wanted for variable in form.nonlinear_vars):
            return []
        for variable, slope in zip(form.linear_vars, form.linear_coefs, strict=True):
            is_cap = (other.ub if slope > 0 else other.lb) is not None
            if variable in wanted and is_cap and other is not row:
                if "bounds" not in other.parent_component().local_name:
                    return []
                parts.append((variable, other))
    return parts


def hand_out(lambda2: float, parts: list[Part]) -> None:
    """Give what λ₂ has beyond the sum of its parts to the part of the chosen disjunct."""
    chosen = max(parts, key=lambda part: part[1].slack())[0]
    spare = lambda2 - sum(variable.value for variable, _ in parts)
    chosen.set_value(chosen.value + max(spare, 0.0), skip_validation=True)
