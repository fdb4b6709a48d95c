"""What `method="ipopt"` runs: IPOPT, with the barrier method first on small coupling problems."""

from __future__ import annotations

from dataclasses import replace

from ..modeling.problem import Problem
from ..network import Floats
from .direct.path import follow_path, suits
from .explain import empty_box_message
from .ipopt.method import solve_with_ipopt
from .solution import Settings, Solution, rebased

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
