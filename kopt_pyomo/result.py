"""The result of an optimisation, recomputed from the point that a method returned."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import io, text
from .analysis import Report, examine
from .certificate import GLOBAL_GAP, upper_bound
from .errors import InputError, NoSteadyStateError
from .modeling.problem import Problem
from .network import Network
from .numerics.flow import solve_flow, stiffness
from .numerics.outages import OutageScreen
from .numerics.point import OperatingPoint
from .numerics.resonance import resonance
from .numerics.spectrum import Spectrum
from .solvers.solution import Budget, Iterate, Solution
from .tables import Columns, broken_limits, edge_table, in_megawatts, node_table

#: A point that breaks a constraint by more than this is not a solution, whatever a method says.
FEASIBLE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `optimize` found. A figure that does not exist is None. Print it for a summary.

    Unless `status` is "optimal", `network` is only the last point that the method reached.
    """

    problem: Problem
    method: str
    #: "optimal", "infeasible", "iteration_limit", "time_limit" or "failed".
    status: str
    message: str
    #: With outages, these two are the worst case; `report` describes the intact grid.
    lambda2: float | None
    lambda2_initial: float | None
    upper_bound: float | None
    #: "global" with a proven gap of at most 1e-6, "local" otherwise, None without a solution.
    certificate: str | None
    violation: float
    #: The row of the branch whose outage is the worst case, if one is worse than the intact grid.
    worst_outage: int | None
    iterations: int
    evaluations: int
    seconds: float
    report: Report
    _history: tuple[Iterate, ...]

    @property
    def network(self) -> Network:
        return self.report.network

    @property
    def lambda2_exact(self) -> float | None:
        return self.report.lambda2_exact

    @property
    def lambda2_graph(self) -> float:
        return self.report.lambda2_graph

    @property
    def multiplicity(self) -> int | None:
        return self.report.multiplicity

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.report.warnings

    @property
    def gap(self) -> float | None:
        """(upper_bound − lambda2) / lambda2."""
        if self.upper_bound is None or self.lambda2 is None:
            return None
        return (self.upper_bound - self.lambda2) / self.lambda2

    @cached_property
    def history(self) -> pd.DataFrame:
        columns = list(Iterate.__dataclass_fields__)
        return pd.DataFrame([asdict(row) for row in self._history], columns=columns)

    @cached_property
    def nodes(self) -> pd.DataFrame:
        return node_table(self.network, self._columns()[0])

    @cached_property
    def edges(self) -> pd.DataFrame:
        return edge_table(self.network, self._columns()[1])

    @cached_property
    def broken_limits(self) -> pd.DataFrame:
        """The generator limits and branch ratings of the case that this point breaks."""
        return broken_limits(self.network, self.report._edge_columns["flow"])

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON types."""
        own = (
            *("status", "message", "method", "lambda2", "lambda2_initial", "upper_bound", "gap"),
            *("certificate", "violation", "worst_outage", "iterations", "evaluations", "seconds"),
        )
        history = self.history.astype(object).where(np.isfinite(self.history.astype(float)), None)
        return (
            self.report.figures()
            | {name: getattr(self, name) for name in own}
            | {"constraints": [repr(each) for each in self.problem.constraints]}
            | {"outages": list(self.problem.outages), "history": history.to_dict("records")}
            | {"broken_limits": self.broken_limits.to_dict("records")}
            | io.to_document(self.network, *self._columns())
        )

    def to_pandapower(self) -> Any:
        """A copy of the source net with the new dispatch and reactances."""
        self._require_solution("a pandapower net")
        return io.to_pandapower(self.network)

    def save(self, path: str | os.PathLike[str], format: str | None = None) -> list[Path]:
        """Write "json", "csv", "pandapower" or "matpower", by default after the suffix.

        Returns the files written. Only our JSON, which records the status, takes a failed result.
        """
        if io.check_output(path, self.network, format) != "json":
            self._require_solution(os.fspath(path))
        nodes, edges = (in_megawatts(t, self.network.base_mva) for t in (self.nodes, self.edges))
        return io.save(path, self.network, self.to_dict(), nodes, edges, format)

    def __str__(self) -> str:
        return text.describe_result(self)

    def __repr__(self) -> str:
        return f"<Result {self.status}: lambda2={self.lambda2}, certificate={self.certificate}>"

    def _columns(self) -> tuple[Columns, Columns]:
        start = self.problem.network
        return (
            {"omega_initial": start.omega, **self.report._node_columns},
            {"coupling_initial": start.coupling, **self.report._edge_columns},
        )

    def _require_solution(self, what: str) -> None:
        if self.status != "optimal":
            raise InputError(
                f"there is no optimum to write to {what}: {self.status}, {self.message}"
            )


def assess(problem: Problem, solution: Solution, budget: Budget, method: str) -> Result:
    """Judge a method's point by the same check, whichever method found it."""
    start, status, message = problem.network, solution.status, solution.message
    spectrum = Spectrum(start)
    try:
        intact = OperatingPoint(start, problem.flow, spectrum=spectrum).lambda2
        initial = _worst_case(problem, start, intact)[0]
    except NoSteadyStateError:
        initial = None
    try:
        network = _network_at(problem, solution)
        violation = problem.violation(np.asarray(solution.omega, dtype=float), network.coupling)
    except InputError as error:
        network, violation = start, problem.violation(start.omega)
        status = "failed" if status == "optimal" else status
        unusable = f"its last point is unusable ({error}), so the start is shown"
        message = f"{message}; {unusable}" if message else unusable
    if network is not start and (cause := _resonance(problem, network)):
        network, violation = start, problem.violation(start.omega)
        status, message = "failed", f"{cause}. The start is shown"
    report = examine(network, problem.flow, spectrum=spectrum)
    lambda2, worst, critical = _worst_case(problem, network, report.lambda2)
    if status == "optimal" and (violation > FEASIBLE or lambda2 is None):
        status, message = "failed", f"the point returned breaks a constraint by {violation:.3g}"
    bound = certificate = None
    if status == "infeasible":
        lambda2 = None
    elif problem.convex and lambda2 is not None:
        ceiling, hints = report.lambda2_graph, solution.multipliers
        bound = upper_bound(problem, network.omega, lambda2, ceiling, critical, hints)
        # The point itself may lie a rounding error outside the set that the bound covers.
        bound = max(bound, lambda2) if violation <= FEASIBLE else bound
    if status == "optimal" and lambda2 is not None:
        proven = bound is not None and bound - lambda2 <= GLOBAL_GAP * lambda2
        certificate = "global" if proven else "local"
    return Result(
        problem=problem,
        method=method,
        status=status,
        message=message,
        lambda2=lambda2,
        lambda2_initial=initial,
        upper_bound=bound,
        certificate=certificate,
        violation=violation,
        worst_outage=worst,
        iterations=budget.iterations,
        evaluations=solution.evaluations,
        seconds=budget.seconds,
        report=report,
        _history=tuple(budget.history),
    )


def _network_at(problem: Problem, solution: Solution) -> Network:
    start = problem.network
    omega = np.array(solution.omega, dtype=float)
    if omega.shape == start.omega.shape and np.abs(omega).sum() > 0:
        # Rounding, or an unfinished solve, leaves a mismatch; `violation` reports it.
        movable = np.abs(omega) * np.less(*problem.omega_bounds)
        omega -= omega.sum() * movable / (movable.sum() or 1.0)
    network = start.with_values(omega=omega, coupling=solution.coupling)
    if problem.respect_limits and problem.moves_loads and start.limits:
        return replace(network, limits=start.limits.redispatched(start.omega, omega, clip=True))
    return network


def _resonance(problem: Problem, network: Network) -> str | None:
    if network.coupling.min() >= 0 or not (state := solve_flow(network, problem.flow)).stable:
        return None
    return resonance(network, network.coupling * stiffness(state.delta, problem.flow)[0])


def _worst_case(
    problem: Problem, network: Network, intact: float | None
) -> tuple[float | None, int | None, list[int | None]]:
    """The lowest λ₂, the outage that gives it, and the states that a proof must look at."""
    if intact is None or not problem.outages:
        return intact, None, [None]
    screen = OutageScreen(network, problem.flow)
    values: dict[int | None, float] = {None: intact}
    loaded = set()
    for edge in problem.outages:
        flow, value = screen.evaluate(edge)
        if value is None:
            return None, edge, [None]
        values[edge] = value
        if np.abs(flow.loading).max() >= 0.999 * problem.max_loading:
            loaded.add(edge)
    worst = min(values, key=values.__getitem__)
    near = [e for e in values if e is None or e in loaded or values[e] <= 1.001 * values[worst]]
    return values[worst], worst, near
