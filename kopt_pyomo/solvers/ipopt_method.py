"""The default method of `optimize`: build the Pyomo model and solve it with IPOPT."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from ..laplacian import Floats
from ..modeling.build import problem_model, set_point
from ..modeling.problem import Problem
from .continuation import NONCONVEX
from .driver import Driver, Outcome
from .ipopt import Settings
from .solution import Solution, StateMultipliers

#: Above this many branches, loading limits are written out only as they come near binding.
_EAGER_LIMITS = 300
_TUNING = {"bound_relax_factor": 0.0, "tol": 1e-8}


def solve_with_ipopt(
    problem: Problem,
    settings: Settings,
    formulation: str = "sparse",
    hessian: str = "auto",
    start: tuple[Floats, Floats] | None = None,
) -> Solution:
    network = problem.network
    if problem.flow == "exact" and start is None and formulation == "sparse":
        # The cut-set optimum is a cheap start, and one that the exact solve can only improve.
        first = solve_with_ipopt(replace(problem, flow="cutset"), settings, formulation, hessian)
        if first.status == "optimal" and first.coupling is not None:
            start = first.omega, first.coupling
    # The collector would otherwise walk the model's many small objects again and again.
    with PauseGC():
        lazy = network.n_edges > _EAGER_LIMITS
        model = problem_model(problem, formulation, hessian, lazy_limits=lazy)
        if start is not None:
            set_point(model, *start)
        settings = replace(settings, omega=model.sync.physics.injection)
        tuning = _TUNING if problem.is_box else _TUNING | NONCONVEX
        outcome = Driver(model, settings, tuning).solve(destress=True)
        tuned, omega = model.sync.physics.current()
        proven = problem.convex and outcome.status == "optimal"
        return Solution(
            omega,
            tuned.coupling,
            outcome.status,
            outcome.message,
            sum(state.box.evaluations for state in model.sync.states()),
            _multipliers(model.sync, outcome) if proven else (),
        )


def _multipliers(block: Any, outcome: Outcome) -> tuple[StateMultipliers, ...]:
    assert outcome.program is not None and outcome.run is not None
    duals = outcome.program.duals(outcome.run.x, outcome.run.multipliers)
    found = []
    for state in block.states():
        prices = np.zeros(block.network.n_edges)
        for edge, row in state.loading_limit.items():
            prices[edge] += duals.get(row, 0.0)
        for edge, row in state.rating_limit.items():
            prices[edge] += duals.get(row, 0.0) * block.network.coupling[edge]
        share = duals.get(state.worst_case, 0.0) if block.outages else 1.0
        found.append(StateMultipliers(state.lost, max(share, 0.0), state.box.soft.slope, prices))
    return tuple(found)
