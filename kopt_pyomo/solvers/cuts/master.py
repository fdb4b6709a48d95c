"""The linear model behind the cuts solver."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.base.var import VarData
from pyomo.repn import generate_standard_repn

from ...blocks.swing.data import stability_blocks
from ...errors import InputError
from ...network import Floats
from ...pyomo_tools.components import linear_sum
from ...pyomo_tools.rows import evaluate
from ...pyomo_tools.values import active_objectives, all_variables, integer_variables
from ...status import Status
from ..budget import Budget
from ..supported import (
    require_like_costs,
    require_linear_rows,
    require_plain_domains,
    require_supported,
)
from .request import Reply, Request
from .subsolver import FRAGILE, LINEAR_ONLY, Subsolver

#: Trial bounds on the variables of a master that is unbounded until it has more cuts.
_RADII = (1e3, 1e6, 1e9, 1e12)


class Master:
    """The master problem: the solver's copy of a host, with cuts for its blocks, to minimise."""

    def __init__(self, model: BlockData, subsolver: Subsolver, budget: Budget) -> None:
        self.model, self.subsolver, self._budget = model, subsolver, budget
        #: Why the last solve that failed did so.
        self.failure = ""
        #: Whether the last point keeps its rows only loosely.
        self.is_rough = False
        highs = subsolver.family == "highs"
        require_supported(model, subsolver.name, *([] if highs else [pyo.SOSConstraint]))
        if subsolver.family in LINEAR_ONLY and not subsolver.is_direct:
            require_linear_rows(model, subsolver.name)
        self.integers = integer_variables(model)
        require_plain_domains(self.integers, subsolver.name)
        if self.integers and subsolver.family == "ipopt":
            raise InputError(
                f"{subsolver.name} takes continuous variables only, but {self.integers[0].name} "
                "must be integer: use another subsolver"
            )
        if subsolver.family == "glpk":
            require_like_costs(active_objective(model), subsolver.name)
        for variable in all_variables(model):
            # Some interfaces would otherwise solve an integer model, which has no duals.
            if variable.fixed and not variable.is_continuous():
                variable.domain = pyo.Reals
        subsolver.restart()
        self._clean = ComponentSet()
        self._whole, self._brief = bool(self.integers), False
        self._changed: list[VarData] = []
        if self.integers:
            # An integer model has no duals, and asking for them is an error with some solvers.
            for _, suffix in list(active_import_suffix_generator(model)):
                suffix.direction = pyo.Suffix.LOCAL

    @property
    def needs_epigraph(self) -> bool:
        """Whether the objective is curved, and the subsolver must be given its tangents."""
        curved = active_objective(self.model).polynomial_degree() not in (0, 1)
        return curved and self.subsolver.family in LINEAR_ONLY

    def solve(
        self, gap: float, *, warm: bool = False, enough: float = np.inf
    ) -> tuple[Status, bool, float]:
        """Solve once. Returns the status, whether a point was loaded, and a bound on the optimum.

        With `warm`, the variables hold a feasible point to start from. An integer solve may stop
        once its bound is `enough`.
        """
        if status := self._budget.exhausted():
            return status, False, -np.inf
        reply = self._run(gap, warm, enough)
        if reply.status == Status.FAILED and self.subsolver.is_direct:
            # The basis kept from the last round can be too ill-conditioned to continue from.
            self.subsolver.restart()
            reply = self._run(gap, warm, enough)
        if reply.status == Status.FAILED:
            self.failure = f"the subsolver {self.subsolver.name} ended with: {reply.cause}"
        status, bound, self.is_rough = reply.status, reply.bound, reply.is_rough
        if not reply.loaded:
            return (
                status,
                False,
                bound if status in (Status.TIME_LIMIT, Status.OPTIMAL) else -np.inf,
            )
        value = evaluate(active_objective(self.model).expr)
        if status == Status.OPTIMAL and bound == -np.inf:
            bound = value - gap * abs(value) if self._whole else value
        return status, True, min(bound, value)

    def boxed_points(self, gap: float) -> Iterator[Status]:
        """Solve an unbounded master within ever wider bounds. Yields each status, with its point
        loaded into the model.
        """
        loose = [(v, v.lower, v.upper) for v in all_variables(self.model) if None in v.bounds]
        for radius in _RADII:
            for variable, low, high in loose:
                centre = next((side for side in variable.bounds if side is not None), 0.0)
                variable.lower = centre - radius if low is None else low
                variable.upper = centre + radius if high is None else high
            self._changed += [variable for variable, _, _ in loose]
            status = self.solve(gap)[0]
            for variable, low, high in loose:
                variable.lower, variable.upper = low, high
            self._changed += [variable for variable, _, _ in loose]
            yield status

    def _run(self, gap: float, warm: bool, enough: float) -> Reply:
        if self.subsolver.family in FRAGILE:
            self._drop_rounding_errors()
        left = None
        if self._budget.time_limit is not None:
            # Keep some time back to turn an integer solve's last point into a feasible one.
            left = max(self._budget.seconds_left, 0.01) * (0.85 if self._whole else 1.0)
        request = Request(
            left, gap if self._whole else None, warm, self._brief, self._changed, enough
        )
        self._changed = []
        return self.subsolver.solve(self.model, request)

    def _drop_rounding_errors(self) -> None:
        """Remove coefficients such as 1e-14, which injections that cancel leave in our rows."""
        for block in stability_blocks(self.model):
            for row in block.component_data_objects(pyo.Constraint, active=True):
                if row not in self._clean:
                    self._clean.add(row)
                    form = generate_standard_repn(row.body)
                    sizes = np.abs(form.linear_coefs)
                    if (noise := sizes < 1e-11 * sizes.max(initial=0.0)).any():
                        kept = (np.array(form.linear_coefs) * ~noise).tolist()
                        body = linear_sum(kept, form.linear_vars) + form.constant
                        row.set_value(body == row.ub if row.equality else (row.lb, body, row.ub))

    def choice(self) -> Floats:
        """The integer variables' current values, NaN where they have none."""
        return np.array([variable.value for variable in self.integers], dtype=float)

    @contextmanager
    def restricted(self, held: Floats | None = None, *, whole: bool = False) -> Iterator[None]:
        """Hold the integer variables where `held` is not NaN; unless `whole`, relax the rest."""
        state = self._whole, self._brief
        saved = [(variable, variable.domain, variable.bounds) for variable in self.integers]
        for i, (variable, domain, bounds) in enumerate(saved):
            variable.domain = domain if whole else pyo.Reals
            variable.bounds = bounds if held is None or np.isnan(held[i]) else (round(held[i]),) * 2
        self._whole = self._brief = whole
        self._changed += self.integers
        try:
            yield
        finally:
            self._whole, self._brief = state
            self._changed += self.integers
            for variable, domain, bounds in saved:
                variable.domain, variable.bounds = domain, bounds


def active_objective(model: BlockData) -> ObjectiveData:
    objectives = active_objectives(model)
    if len(objectives) != 1:
        raise InputError(f"the model needs one active objective, and has {len(objectives)}")
    return objectives[0]
