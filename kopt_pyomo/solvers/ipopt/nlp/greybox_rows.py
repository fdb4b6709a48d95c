"""A grey-box block as rows, and perhaps an objective term, of a nonlinear program."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlockData

from .... import sizes
from ....blocks.swing.ac_greybox import AcGreyBox, AcOutputs
from ....blocks.swing.greybox import Lambda2GreyBox
from ....errors import InputError
from ....network import Floats, Ints, Mask
from ....pyomo_tools.linear_rows import LinearRows

#: Rows, columns and values of sparse entries. Repeated places are summed.
Entries = tuple[Ints, Ints, Floats]


def joined(parts: list[Entries]) -> Entries:
    nothing: Entries = (np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    rows, columns, values = (np.concatenate(each) for each in zip(nothing, *parts, strict=True))
    return rows, columns, values


class GreyBoxRows:
    """Rows: the box's equalities, then output(inputs) − output variable, then helper rows.

    An output that only the objective uses has no row: `reward` times it joins the objective.

    The helper rows and variables u carry a Hessian term Cᵀ·S⁻¹·C that would be dense. Their
    residual is always zero, their Jacobian is [−C, S] and u's Hessian is S, so that eliminating u
    from IPOPT's Newton system leaves exactly that term. They do not move the solution.
    """

    def __init__(self, block: ExternalGreyBoxBlockData, inputs: Ints, outputs: Ints) -> None:
        self.block, self.name, self.model = block, block.name, block.get_external_model()
        self.foreign = not isinstance(self.model, Lambda2GreyBox | LinearRows | AcOutputs)
        self.inputs, self.outputs = inputs, outputs
        self.lambda2 = self.model if isinstance(self.model, Lambda2GreyBox) else None
        self._source = self.model.source if isinstance(self.model, AcOutputs) else self.lambda2
        self.reward = 0.0
        self.helpers = np.zeros(0, np.intp)
        self._equalities = self.model.n_equality_constraints()
        self._at: Floats | None = None
        self._patterns: dict[str, Ints] = {}
        self._curvature: Any = None

    @property
    def n_rows(self) -> int:
        """The number of rows, helpers aside."""
        return self._equalities + (0 if self.reward else len(self.outputs))

    def row_names(self) -> list[str]:
        outputs = [f"output_constraints[{name}]" for name in self.model.output_names()]
        return [f"{self.name}.{row}" for row in (*self.model.equality_constraint_names(), *outputs)]

    def has_hessian(self) -> bool:
        needs = {
            "equality_constraints": self._equalities,
            "outputs": len(self.outputs),
            "objective": self.model.has_objective(),
        }
        offered = all(hasattr(self.model, f"evaluate_hessian_{k}") for k, n in needs.items() if n)
        return offered and (self._source is None or self._source.offers_hessian())

    def note_free(self, free: Mask) -> None:
        """Tell which of the program's variables can move."""
        if isinstance(self._source, AcGreyBox):
            self._source.free = free[self.inputs]

    def move_to(self, x: Floats) -> None:
        values = x[self.inputs]
        if self._at is None or not np.array_equal(values, self._at):
            self.model.set_input_values(values.copy())
            self._at, self._curvature = values, None

    def reserve_helpers(self, x: Floats, first: int) -> int:
        """Number the helper variables from `first`, and return how many there are."""
        self._at, self._patterns = None, {}
        self.move_to(x)
        count = self._implicit()[0].shape[0] if self.lambda2 and self.lambda2.curvature else 0
        self.helpers = np.arange(first, first + count)
        return count

    def objective(self) -> float:
        if self.reward:
            return self.reward * float(self.model.evaluate_outputs()[0])
        return float(self.model.evaluate_objective()) if self.model.has_objective() else 0.0

    def add_gradient(self, gradient: Floats) -> None:
        if self.reward:
            np.add.at(
                gradient, self.inputs, self.reward * self.model.evaluate_jacobian_outputs().data
            )
        elif self.model.has_objective():
            np.add.at(gradient, self.inputs, self.model.evaluate_grad_objective())

    def rows(self, x: Floats) -> Floats:
        parts = [np.zeros(0)]
        if self._equalities:
            parts.append(np.asarray(self.model.evaluate_equality_constraints(), float))
        if self.n_rows > self._equalities:
            parts.append(np.asarray(self.model.evaluate_outputs(), float) - x[self.outputs])
        return np.concatenate(parts)

    def jacobian(self, first: int, first_helper: int) -> Entries:
        parts = []
        if self._equalities:
            row, column, value = self._steady("evaluate_jacobian_equality_constraints")
            parts.append((first + row, self.inputs[column], value))
        if self.n_rows > self._equalities:
            row, column, value = self._steady("evaluate_jacobian_outputs")
            own = first + self._equalities + np.arange(len(self.outputs))
            parts += [
                (own[row], self.inputs[column], value),
                (own, self.outputs, -np.ones(len(own))),
            ]
        if len(self.helpers):
            factor, lower = self._implicit()
            off = lower.row != lower.col
            parts += [
                (first_helper + factor.row, self.inputs[factor.col], -factor.data),
                (first_helper + lower.row, self.helpers[lower.col], lower.data),
                (first_helper + lower.col[off], self.helpers[lower.row[off]], lower.data[off]),
            ]
        return joined(parts)

    def set_multipliers(self, multipliers: Floats, factor: float) -> None:
        on_equalities, on_outputs = np.split(multipliers.copy(), [self._equalities])
        self._on_outputs = np.array([factor * self.reward]) if self.reward else on_outputs
        if self._equalities:
            self.model.set_equality_constraint_multipliers(on_equalities)
        if len(self.outputs):
            self.model.set_output_constraint_multipliers(self._on_outputs.copy())

    def hessian(self, factor: float) -> Entries:
        """The Hessian for the multipliers that were set."""
        terms = []
        if self._equalities:
            terms.append(("evaluate_hessian_equality_constraints", 1.0))
        if len(self.outputs):
            terms.append(("evaluate_hessian_outputs", 1.0))
        if self.model.has_objective():
            terms.append(("evaluate_hessian_objective", factor))
        parts = []
        for method, weight in terms:
            row, column, value = self._steady(method)
            if (row < column).any():
                raise InputError(f"{self.name}: {method} must return the lower triangle only")
            ends = self.inputs[row], self.inputs[column]
            # One variable may feed two inputs, which folds their mixed term onto the diagonal.
            folded = 1 + ((ends[0] == ends[1]) & (row != column))
            parts.append((np.maximum(*ends), np.minimum(*ends), weight * value * folded))
        if len(self.helpers):
            lower = self._implicit()[1]
            values = max(-self._on_outputs[0], 0.0) * lower.data
            parts.append((self.helpers[lower.row], self.helpers[lower.col], values))
        return joined(parts)

    def _implicit(self) -> tuple[sp.coo_array, sp.coo_array]:
        if self._curvature is None:
            self._curvature = self.model.implicit_curvature()
        return self._curvature

    def _steady(self, method: str) -> Entries:
        """The method's matrix in one fixed pattern, as IPOPT needs."""
        matrix = sp.coo_matrix(getattr(self.model, method)())
        if not self.foreign:
            return matrix.row, matrix.col, matrix.data
        # Other boxes often drop entries that happen to be zero, so small ones count as dense.
        width = len(self.inputs)
        keys = matrix.row.astype(np.intp) * width + matrix.col
        if method not in self._patterns:
            entries = matrix.shape[0] * width
            whole = np.arange(entries if entries <= sizes.DENSE_GREY_BOX_ENTRIES else 0)
            if "hessian" in method:
                whole = whole[whole // width >= whole % width]
            self._patterns[method] = np.union1d(keys, whole)
        pattern = self._patterns[method]
        if not np.isin(keys, pattern).all():
            raise InputError(f"{self.name}: {method} changed its sparsity pattern during the solve")
        values = np.bincount(np.searchsorted(pattern, keys), matrix.data, len(pattern))
        return pattern // width, pattern % width, values.astype(float)
