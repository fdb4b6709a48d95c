"""Refuse the parts of a model that a solver would otherwise overlook."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.dae import DerivativeVar
from pyomo.repn import generate_standard_repn

from ..errors import InputError
from ..pyomo_tools.values import EVERYWHERE

_PLAIN = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
_ADVICE = {
    pyo.SOSConstraint: (
        'state it with binary variables, as Piecewise(pw_repn="INC") does, and use '
        'SolverFactory("kopt.cuts")'
    ),
    ExternalGreyBoxBlock: 'use SolverFactory("kopt")',
}
_COST_SPREAD = 1e5


def require_supported(model: BlockData, solver: str, *also: type) -> None:
    """Refuse a model with an active component that is neither plain nor of a type in `also`."""
    for component in model.component_objects(active=True, descend_into=EVERYWHERE):
        if component.ctype is DerivativeVar:
            raise InputError(f"{solver} cannot handle {component.name}: discretise the model first")
        if isinstance(component, ActiveComponent) and component.ctype not in (*_PLAIN, *also):
            for part in component.values():
                if part.active:
                    advice = _ADVICE.get(component.ctype, "transform or deactivate it first")
                    kind = component.ctype.__name__
                    raise InputError(f"{solver} cannot handle the {kind} {part.name}: {advice}")


def require_linear_rows(model: BlockData, solver: str) -> None:
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.body.polynomial_degree() not in (0, 1):
            raise not_linear(row, solver)


def require_plain_domains(variables: list[VarData], solver: str) -> None:
    """Refuse a domain with steps or holes, which a linear solver would take for all integers."""
    for variable in variables:
        if not variable.is_integer():
            raise InputError(
                f"{solver} takes real and integer variables only, but {variable.name} has the "
                f"domain {variable.domain.name}: state it with integer or binary variables"
            )


def require_like_costs(objective: ObjectiveData, solver: str) -> None:
    """For a solver whose tolerance on all costs is a share of the largest."""
    form = generate_standard_repn(objective.expr)
    costs = sorted(
        (abs(c), v.name) for c, v in zip(form.linear_coefs, form.linear_vars, strict=True) if c
    )
    if costs and costs[-1][0] > _COST_SPREAD * costs[0][0]:
        raise InputError(
            f"{solver} would overlook the cost of {costs[0][1]} in {objective.name}, since that of "
            f"{costs[-1][1]} is {costs[-1][0] / costs[0][0]:.2g} times as high: use HiGHS"
        )


def not_linear(row: ConstraintData, solver: str) -> InputError:
    return InputError(
        f"{solver} takes linear constraints only, but {row.name} is not linear: use "
        'SolverFactory("kopt") for a continuous model, or another subsolver'
    )
