"""Values and sparse derivatives of a Pyomo model's algebraic part.

Pyomo writes the model as NL text in memory and `pounce` evaluates it, so neither a compiler nor
Pyomo's ASL library is needed. This is the only file that knows either.
"""

from __future__ import annotations

import io
from contextlib import ExitStack
from typing import Any

import numpy as np
import pounce
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxBlockData,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.repn.plugins.nl_writer import NLWriter, NLWriterInfo

from ....errors import InputError, some_of
from ....network import Floats
from ....pyomo_tools.values import EVERYWHERE, has_own_rows

#: Stands in for a model that is all grey box, which the NL format cannot express.
_ONE_FREE_VARIABLE = (
    "g3 1 1 0\n 1 0 0 0 0\n 0 0\n 0 0\n 0 0 0\n 0 0 0 1\n"
    " 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\nb\n3\nk0\n"
)
#: Pyomo 6.11 exports a named expression that has one variable left with a coefficient of 1.
_AS_WRITTEN = dict.fromkeys(("scale_model", "linear_presolve", "export_defined_variables"), False)


def grey_box_blocks(model: BlockData) -> list[ExternalGreyBoxBlockData]:
    return list(
        model.component_data_objects(ExternalGreyBoxBlock, active=True, descend_into=EVERYWHERE)
    )


class Algebraic:
    """Minimise f(x) with lower ≤ g(x) ≤ upper. A maximised objective is negated."""

    def __init__(self, model: BlockData) -> None:
        text, written = _write(model)
        if len(written.objectives) > 1:
            names = some_of(objective.name for objective in written.objectives)
            raise InputError(f"the model has more than one active objective: {names}")
        if written.external_function_libraries:
            raise InputError("the kopt solver cannot call AMPL external functions")
        self.variables: list[VarData] = list(written.variables)
        self.constraints: list[ConstraintData] = list(written.constraints)
        self.objective = written.objectives[0] if written.objectives else None
        if discrete := [v.name for v in self.variables if not v.is_continuous()]:
            raise InputError(
                f"IPOPT solves continuous models, but {some_of(discrete)} must be integer: use "
                'SolverFactory("kopt.cuts"), or fix or relax the integer variables'
            )
        try:
            self._nl = pounce.parse_nl_text(text if self.variables else _ONE_FREE_VARIABLE)
        except ValueError as error:
            cause = "an operation that IPOPT cannot differentiate, such as ceil or floor"
            raise InputError(f"the model seems to use {cause} ({error})") from error
        self._size = len(self.variables)
        header = [
            line.split()
            for line in (text if self.variables else _ONE_FREE_VARIABLE).split("\n", 5)[:5]
        ]
        #: The NL format lists the nonlinear constraints first, and the variables in any such term.
        self.n_nonlinear = int(header[2][0])
        self.n_nonlinear_variables = max(map(int, header[4][:2]))
        self.x_lower, self.x_upper = (
            _infinite(side)[: self._size] for side in (self._nl.x_l, self._nl.x_u)
        )
        self.lower, self.upper = _infinite(self._nl.g_l), _infinite(self._nl.g_u)
        self.jacobian_places = [np.asarray(i, np.intp) for i in self._nl.jacobian_structure()]
        self.hessian_places = [np.asarray(i, np.intp) for i in self._nl.hessian_structure()]

    def value(self, x: Floats) -> float:
        return float(self._nl.objective(self._own(x)))

    def gradient(self, x: Floats) -> Floats:
        return np.asarray(self._nl.gradient(self._own(x)))[: self._size]

    def rows(self, x: Floats) -> Floats:
        return np.asarray(self._nl.constraints(self._own(x)))

    def jacobian(self, x: Floats) -> Floats:
        return np.asarray(self._nl.jacobian(self._own(x)))

    def hessian(self, x: Floats, multipliers: Floats, factor: float) -> Floats:
        if not len(self.hessian_places[0]):
            return np.zeros(0)
        return np.asarray(self._nl.hessian(self._own(x), multipliers, factor))

    def _own(self, x: Floats) -> Floats:
        return np.ascontiguousarray(x[: self._size]) if self._size else np.zeros(1)


def _write(model: BlockData) -> tuple[str, NLWriterInfo]:
    """The writer refuses grey boxes, so while it runs they are off, or plain blocks."""
    stream = io.StringIO()
    with ExitStack() as stack:
        for grey_box in grey_box_blocks(model):
            whole, parent = grey_box.parent_component(), grey_box.parent_block()
            if has_own_rows(grey_box):
                parent.reclassify_component_type(whole, pyo.Block)
                stack.callback(parent.reclassify_component_type, whole, ExternalGreyBoxBlock)
            else:
                grey_box.deactivate()
                stack.callback(grey_box.activate)
        try:
            written = NLWriter().write(model, stream, **_AS_WRITTEN)
        except ValueError as error:
            raise InputError(f"Pyomo cannot write the model for IPOPT: {error}") from error
    return stream.getvalue(), written


def _infinite(bounds: Any) -> Floats:
    values = np.array(bounds, dtype=float)
    return np.where(np.abs(values) >= 1e19, np.copysign(np.inf, values), values)
