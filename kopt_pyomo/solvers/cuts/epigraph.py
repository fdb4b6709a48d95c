"""Tangents in place of a convex quadratic objective, for subsolvers that cannot take it."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.repn import generate_standard_repn
from pyomo.repn.standard_repn import StandardRepn
from scipy.sparse.csgraph import connected_components

from ...errors import InputError
from ...pyomo_tools.components import linear_sum


class Epigraph:
    """A linear stand-in for a convex quadratic objective.

    It writes the objective as linear + Σ_k z_k², and each z_k² as a variable above its tangents.
    """

    def __init__(self, model: BlockData, objective: ObjectiveData) -> None:
        form = generate_standard_repn(objective.expr)
        if form.nonlinear_expr is not None:
            raise InputError(
                f"the subsolver takes linear or quadratic objectives only, but "
                f"{objective.name} is neither: "
                'use SolverFactory("kopt") for a continuous model, or another subsolver'
            )
        model.add_component(unique_component_name(model, "kopt_epigraph"), block := pyo.Block())
        roots = _square_roots(form, objective.name)
        block.square = pyo.Var(range(len(roots)), bounds=(0, None))
        block.tangents = pyo.ConstraintList()
        self._block, self._roots = block, []
        slopes = {id(v): c for v, c in zip(form.linear_vars, form.linear_coefs, strict=True)}
        total = linear_sum(form.linear_coefs, form.linear_vars) + form.constant
        for k, (weights, variables) in enumerate(roots):
            low, high = _range(weights, variables)
            # Measure each square from where the objective is least, so that nothing cancels there.
            pull = np.dot(weights, [slopes.get(id(v), 0.0) for v in variables]) / np.dot(
                weights, weights
            )
            centre = float(np.clip(-pull / 2, low, high))
            self._roots.append(offset := linear_sum(weights, variables) - centre)
            total = total + block.square[k] + 2 * centre * offset + centre**2
            far = [side for side in (-1e4, -1e2, -1.0, 1.0, 1e2, 1e4) if low < centre + side < high]
            for point in np.linspace(low, high, 5) - centre if np.isfinite(high - low) else far:
                self._add(k, float(point))
        block.objective = pyo.Objective(expr=total)
        objective.deactivate()

    def refine(self, tolerance: float) -> int:
        """Add tangents at the current point, unless the objective is already within `tolerance`."""
        points = [pyo.value(root) for root in self._roots]
        errors = np.square(points) - [square.value for square in self._block.square.values()]
        if errors.sum() <= tolerance:
            return 0
        worst = np.flatnonzero(errors > tolerance / len(errors)).tolist()
        for k in worst:
            self._add(k, points[k])
        return len(worst)

    def touch(self) -> None:
        """Add every square's tangent at the current point."""
        for k, root in enumerate(self._roots):
            self._add(k, pyo.value(root))

    def remove(self) -> None:
        self._block.parent_block().del_component(self._block)

    def _add(self, k: int, point: float) -> None:
        excess = self._block.square[k] - 2 * point * self._roots[k] + point**2
        # Near zero, the row is enlarged to stay above the subsolver's tolerance.
        self._block.tangents.add((1e3 if abs(point) < 1 else 1.0) * excess >= 0)


def _range(weights: list[float], variables: list[VarData]) -> tuple[float, float]:
    low, high = compute_bounds_on_expr(linear_sum(weights, variables))
    return -np.inf if low is None else low, np.inf if high is None else high


def _square_roots(form: StandardRepn, name: str) -> list[tuple[list[float], list[VarData]]]:
    """The z_k as weights and variables, from the eigenvectors of each coupled group."""
    variables = list({id(v): v for pair in form.quadratic_vars for v in pair}.values())
    place = {id(variable): i for i, variable in enumerate(variables)}
    ends = np.array([[place[id(v)] for v in pair] for pair in form.quadratic_vars], dtype=int)
    half = np.array(form.quadratic_coefs, dtype=float) / 2
    matrix = sp.csr_array((half, tuple(ends.reshape(-1, 2).T)), shape=(len(variables),) * 2)
    matrix = matrix + matrix.T
    count, group = connected_components(matrix)
    roots = []
    for members in (np.flatnonzero(group == each) for each in range(count)):
        values, vectors = np.linalg.eigh(matrix[members][:, members].toarray())
        if values[0] < -1e-10 * np.abs(values).max():
            raise InputError(f"{name} is not convex in {variables[members[0]].name}")
        for value, vector in zip(values, vectors.T, strict=True):
            if value > 1e-12 * values[-1]:
                roots.append(((np.sqrt(value) * vector).tolist(), [variables[i] for i in members]))
    return roots
