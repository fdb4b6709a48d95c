"""Stop the solvers that would overlook a block's floor, and so report it as met."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ScalarConstraint

from ...errors import InputError
from ...pyomo_tools.internals import called_by_a_solver

_OUR_SOLVERS = 'use SolverFactory("kopt") or SolverFactory("kopt.cuts")'
_REMEDY = (
    f"{_OUR_SOLVERS}, or keep it in the loop `while kopt.add_cuts(model): solver.solve(model)`"
)


def refuse_blind_solver(state: BlockData) -> None:
    """Raise the remedy if a solver is reading `state` and has not taken on its grey box.

    Pyomo's errors name neither the row nor a remedy, so the caller is looked up on the stack. Our
    solvers switch the grey box off while they read, and Pyomo's cyipopt changes its type.
    """
    grey_box, block = state.component("spectrum"), state.parent_block()
    if grey_box is None or not grey_box.active:
        return
    if grey_box.ctype is not ExternalGreyBoxBlock:
        if block.commitment_changed():
            raise InputError(
                f"the commitment of {block.name} has changed, which only the kopt solvers notice: "
                "call its follow_commitment() before using another solver"
            )
        block.owner.parent_component().prepare_for_another_solver()
    elif called_by_a_solver():
        raise InputError(
            f"this solver cannot see the grey box that gives {block.name} its λ₂: {_REMEDY}"
        )


class Guard(ScalarConstraint):
    """A row that always holds, and is active just as long as its state's grey box.

    It is nonlinear, so that a linear solver from outside Pyomo refuses it too.
    """

    @classmethod
    def on(cls, output: pyo.Var) -> Guard:
        return cls(expr=pyo.sin(output) <= 2)

    @property
    def active(self) -> bool:
        """The row's own flag does not count, since bounds tightening clears it."""
        return bool(self.parent_block().active and self.parent_block().spectrum.active)

    def refuse(self) -> None:
        """Raise the remedy if a solver is reading this row."""
        refuse_blind_solver(self.parent_block())

    @property
    def expr(self) -> Any:
        self.refuse()
        return super().expr

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> tuple[Any, Any, Any]:
        self.refuse()
        return super().to_bounded_expression(evaluate_bounds)


class FloorGuard(Guard):
    """The guard of a floor. Only our own rows switch it off, and no presolve can."""

    @property
    def active(self) -> bool:
        return bool(self.parent_block().active and not self.parent_block().is_cut)

    def refuse(self) -> None:
        if self.active and called_by_a_solver():
            block = self.parent_block()
            remedy = _REMEDY if hasattr(block, "separate") else _OUR_SOLVERS
            title = block.checked.measure.title
            raise InputError(
                f"this solver cannot see the floor on the {title} of {block.owner.name}: {remedy}"
            )
