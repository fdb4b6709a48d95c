"""Make the solvers known to Pyomo's `SolverFactory`, without importing either early."""

from __future__ import annotations

from typing import Any

from wrapt import register_post_import_hook


def _ipopt_solver(**arguments: Any) -> Any:
    from .ipopt.solver import IpoptSolver

    return IpoptSolver(**arguments)


def _cuts_solver(**arguments: Any) -> Any:
    from .cuts.solver import CutsSolver

    return CutsSolver(**arguments)


def _register(solvers: Any) -> None:
    factory = solvers.SolverFactory
    factory.register("kopt", doc="IPOPT through cyipopt, with grey boxes")(_ipopt_solver)
    factory.register("kopt.cuts", doc="Tangent cuts on λ₂ for LP, QP and MILP")(_cuts_solver)


def register_when_pyomo_loads() -> None:
    register_post_import_hook(_register, "pyomo.opt.base.solvers")
