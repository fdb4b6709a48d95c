"""`screen_outages`: λ₂ after the loss of each branch, the worst first."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, NoSteadyStateError
from ..network import BranchRef, Network, check_network
from ..numerics.flow import FlowModel
from ..numerics.flow_models import flow_model
from ..numerics.outages import OutageScreen, Survey, bridges, find_lines
from ..numerics.threads import one_thread
from ..results.analysis import status_of
from ..results.tables import edge_table
from ..status import Status
from .parallel import Attempt, attempt, map_points

#: The table lists the outages by their status, in this order.
STATUSES = (Status.OK, Status.UNSTABLE, Status.NO_STEADY_STATE, Status.SPLITS_GRID, Status.FAILED)
#: The outages in one task. Each eigensolve starts from the last, so these sizes are fixed, or the
#: digits would depend on the executor.
_CHUNK, _SLOW_CHUNK = 1024, 64


def screen_outages(
    network: Network,
    outages: str | Iterable[BranchRef] = "all",
    *,
    flow: str | None = None,
    executor: Executor | None = None,
    jobs: int = 1,
    progress: bool = False,
) -> pd.DataFrame:
    """Take out one branch at a time, at fixed injections, and rank the outages by λ₂.

    Args:
        network: the intact grid.
        outages: "all", or a list of branches as rows, names or (from, to) pairs.
        flow: "cutset", "exact" or "ac". The default is "ac" with machines, and else "cutset".
        executor: a `concurrent.futures` executor to run on.
        jobs: without an executor, the number of local processes.
        progress: whether to show a bar on standard error after two seconds.

    Returns:
        A DataFrame indexed by branch row. Rows with the `status` "ok" come first, by rising
        `lambda2`. Those with "no_steady_state", "splits_grid" or "failed" follow, and have no
        `lambda2`. With machines there is also `frequency_hz`, and a negative λ₂ has the status
        "unstable".

    Example:
        >>> import kopt_pyomo as kopt
        >>> worst = kopt.screen_outages(kopt.load("rts96")).iloc[0]
        >>> print(worst["from"], worst["to"], f"{worst['change']:.0%}")
        318 223 -55%
    """
    network = replace(check_network(network), source=None)
    model = flow_model(flow, network)
    if isinstance(outages, str) and outages != "all":
        raise InputError(f'outages must be "all" or a list of branches, got {outages!r}')
    every = np.flatnonzero(network.is_line).tolist()
    edges = every if isinstance(outages, str) else find_lines(network, outages)
    splitting = bridges(network)
    rest = [edge for edge in edges if edge not in splitting]
    size = _CHUNK if model.linear else _SLOW_CHUNK
    chunks = [rest[first : first + size] for first in range(0, len(rest), size)]
    with one_thread():
        intact = _intact(network, model)
        task = partial(_screen, network, model)
        attempts = map_points(task, chunks, executor=executor, jobs=jobs, progress=progress)
    rows: dict[int, dict[str, Any]] = {
        edge: {"status": Status.SPLITS_GRID.value} for edge in splitting
    }
    for chunk, done in zip(chunks, attempts, strict=True):
        for edge, each in zip(
            chunk, done.value or [Attempt(error=done.error)] * len(chunk), strict=True
        ):
            rows[edge] = each.value or {"status": Status.FAILED.value, "message": each.error}
    return _ranked(network, {edge: rows[edge] for edge in edges}, intact)


def _intact(network: Network, flow: FlowModel) -> float:
    try:
        return flow.lambda2(network)
    except NoSteadyStateError:
        return np.nan


def _screen(network: Network, flow: FlowModel, edges: list[int]) -> list[Attempt[dict[str, Any]]]:
    def row(survey: Survey, edge: int) -> dict[str, Any]:
        lambda2 = survey.lambda2.get(edge)
        # Without a steady state, only a linear flow has a loading to report.
        stress = survey.loading[edge] if lambda2 is not None or flow.linear else None
        status = status_of(lambda2) if network.machines or lambda2 is None else Status.OK.value
        cause = survey.causes.get(edge, "")
        return {"status": status, "lambda2": lambda2, "stress": stress, "message": cause}

    with one_thread():
        screen = OutageScreen(network, flow)
        if (survey := attempt(screen.survey, edges).value) is not None:
            return [Attempt(row(survey, edge)) for edge in edges]
        # One by one, so that an outage that fails costs only its own row.
        return [attempt(lambda edge: row(screen.survey([edge]), edge), edge) for edge in edges]


def _ranked(network: Network, rows: dict[int, dict[str, Any]], intact: float) -> pd.DataFrame:
    index = pd.Index(list(rows), name="branch", dtype=int)
    found = pd.DataFrame(list(rows.values()), index, ["status", "lambda2", "stress", "message"])
    lambda2 = found["lambda2"].astype(float)
    table = edge_table(network, {}).drop(columns=["coupling", "shift"]).reindex(index)
    table = table.assign(
        status=found["status"],
        lambda2=lambda2,
        lambda2_intact=intact,
        change=(lambda2 - intact) / abs(intact),
        stress=found["stress"].astype(float),
        message=[row.get("message", "") for row in rows.values()],
    )
    if network.machines:
        hertz = np.array([network.hertz(value) for value in lambda2], float)
        table.insert(table.columns.get_loc("lambda2") + 1, "frequency_hz", hertz)
    return table.iloc[np.lexsort((index, lambda2, [STATUSES.index(s) for s in table["status"]]))]
