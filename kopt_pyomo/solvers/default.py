"""What `method="ipopt"` runs: IPOPT, but first the barrier method on small coupling problems.

Lines are chosen by cuts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..modeling.exclusive import PYOMO_LOCK
from ..modeling.problem import Problem
from ..network import Floats
from ..numerics.clock import seconds_left
from .cuts.lines import choose_lines
from .direct.path import follow_path, suits
from .explain import empty_box_message
from .ipopt.method import solve_with_ipopt
from .solution import Budget, Settings, Solution, rebased
from .streams import streams_present

Start = tuple[Floats, Floats] | None


def solve_by_default(
    problem: Problem, settings: Settings, formulation: str, hessian: str, start: Start
) -> Solution:
    """Any of IPOPT's own options leaves the whole solve to IPOPT."""
    asked = settings.options or settings.tee or (formulation, hessian) != ("sparse", "auto")
    if asked or not suits(problem) or empty_box_message(problem):
        return solve_with_ipopt(problem, settings, formulation, hessian, start)
    natural, budget = problem.rebased(), settings.budget
    unit = problem.network.unit if natural else 1.0
    with rebased(budget, unit) as restored:
        own = start and (start[0] / unit, start[1] / unit)
        first = restored(follow_path(natural or problem, budget, own))
    if first.status != "failed":
        return first
    start = start if first.coupling is None else (first.omega, first.coupling)
    second = solve_with_ipopt(problem, settings, formulation, hessian, start)
    return replace(second, evaluations=first.evaluations + second.evaluations)


def plan_lines(problem: Problem, settings: Settings) -> Solution:
    """The search by cuts, with IPOPT for the dispatch of the quick plan."""

    def dispatcher(fixed: Problem) -> Solution:
        left = max(seconds_left(), 1e-3)
        return solve_with_ipopt(fixed, Settings({}, Budget(left if left < np.inf else None)))

    with PYOMO_LOCK, streams_present(), settings.budget.enforced():
        return choose_lines(problem, settings, dispatcher)
