"""`Comparison`: what `compare` found, as tables, as text and as JSON."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..io import stored_outage, table_records
from ..io.json.write import FORMAT_VERSION
from ..notebook import ShownInNotebook
from ..problem.problem import Problem
from ..status import Status
from . import rows

_SHOWN = {
    "method": ("Method", ""),
    "status": ("Status", ""),
    "lambda2": ("λ₂", "#.8g"),
    "gap": ("Proven gap", ".1e"),
    "violation": ("Violation", ".1e"),
    "iterations": ("Iterations", "d"),
    "evaluations": ("Evaluations", "d"),
    "seconds": ("Seconds", ".3f"),
    "cpu_seconds": ("CPU", ".3f"),
    "seconds_spread": ("Spread", ".3f"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(ShownInNotebook):
    """What `compare` found. Print it for the table.

    Attributes:
        problem: the `Problem` that every method got. With several cases, those by case.
        table: a row for each method, or for each case and method. Unless its `status` is "optimal",
            which means verified, the figures are those of the method's last point.
        histories: the `Result.history` of each method that came back with a result, by its label.
            With several cases, one such mapping for each case.
        environment: the versions of the packages and solvers, the processor and the threads.
        repeats: how often each method ran on each case.

    Example:
        >>> import kopt_pyomo as kopt
        >>> kopt.compare(kopt.load("rts96"), kopt.Box(0.1), ["primal-dual"])
        <Comparison of 1 methods: 1 optimal>
    """

    problem: Problem | dict[str, Problem]
    table: pd.DataFrame
    histories: dict[str, Any]
    environment: dict[str, Any]
    repeats: int

    def to_dict(self) -> dict[str, Any]:
        """Give the table, the histories and the environment as plain data.

        Returns:
            A dictionary of strict JSON types, which is what `kopt compare --json` prints.

        Example:
            >>> import kopt_pyomo as kopt
            >>> comparison = kopt.compare(kopt.load("rts96"), kopt.Box(0.1), ["ipopt"])
            >>> comparison.to_dict()["rows"][0]["status"]
            'optimal'
        """
        if isinstance(self.problem, Problem):
            about = _about(self.problem)
        else:
            cases = {case: _about(problem) for case, problem in self.problem.items()}
            about = {"format_version": FORMAT_VERSION, "cases": cases}
        return about | {
            "rows": table_records(self.table.reset_index()),
            "histories": _records(self.histories),
            "repeats": self.repeats,
            "environment": self.environment,
        }

    def __str__(self) -> str:
        if isinstance(self.problem, Problem):
            return _report(self.problem, self.table)
        return "\n\n".join(
            f"== {case}\n{_report(self.problem[case], table.droplevel(0))}"
            if case in self.problem
            else f"== {case}\n{table['message'].iloc[0]}"
            for case, table in self.table.groupby(level="case", sort=False)
        )

    def __repr__(self) -> str:
        *cases, methods = self.table.index.to_frame().nunique()
        solved = (self.table["status"] == Status.OPTIMAL).sum()
        where = f" on {cases[0]} cases" if cases else ""
        return f"<Comparison of {methods} methods{where}: {solved} optimal>"


def _about(problem: Problem) -> dict[str, Any]:
    return rows.heading(problem.network) | {
        "constraints": list(problem.stated),
        "flow_model": problem.flow,
        "outages": list(map(stored_outage, problem.outages)),
    }


def _records(tables: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _records(each) if isinstance(each, Mapping) else table_records(each)
        for name, each in tables.items()
    }


def _report(problem: Problem, table: pd.DataFrame) -> str:
    remarks = [
        f"{name}: {message.removeprefix(f'{name} ')}"
        for name, message in table["message"].items()
        if message
    ]
    shown = dict(_SHOWN)
    if table["seconds_spread"].isna().all():
        del shown["seconds_spread"]
    ran = rows.layout(table[table["status"] != Status.UNSUITABLE].reset_index(), shown)
    return rows.describe(problem.network, " + ".join(problem.stated), ran, "\n".join(remarks))
