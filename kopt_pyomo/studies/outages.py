"""`screen_outages`: a measure after each outage, the worst first."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..measures.measure import Measure, Reading
from ..measures.registry import named_measure
from ..measures.swing import Swing
from ..network import Network, check_network
from ..numerics.flow_models import flow_model
from ..numerics.threads import one_thread
from ..outages import Loss, Outage, Outages
from ..outages.splitting import SPLITS
from ..results.tables import edge_table, outage_index
from ..status import Status
from .parallel import attempt, map_points

#: The table lists the outages by their status, in this order.
STATUSES = (Status.OK, Status.UNSTABLE, Status.NO_STEADY_STATE, Status.SPLITS_GRID, Status.FAILED)
#: The outages in one task. Each eigensolve starts from the last, so these sizes are fixed, or the
#: digits would depend on the executor.
_CHUNK, _SLOW_CHUNK = 1024, 64


def screen_outages(
    network: Network,
    outages: Outages = "all",
    *,
    measure: str | Measure = "lambda2",
    flow: str | None = None,
    executor: Executor | None = None,
    jobs: int = 1,
    progress: bool = False,
) -> pd.DataFrame:
    """Take each outage in turn, without a redispatch, and rank them by a measure of stability.

    Args:
        network: the intact grid.
        outages: "all" is each branch, and for the strength each machine too. "generators" is each
            generator. A list may hold those two, branches, generators and `Outage`.
        measure: "lambda2", "strength", "damping" or "clearing". A floor such as
            `MinDamping(0, loads=(1, 2))` stands for its measure with its options.
        flow: for λ₂, "cutset", "exact" or "ac". By default "ac" with machines, and else "cutset".
        executor: a `concurrent.futures` executor to run on.
        jobs: without an executor, the number of local processes.
        progress: whether to show a bar on standard error after two seconds.

    Returns:
        A DataFrame indexed by the row of the lost branch, or else by the `Outage`. Its column
        for the measure, such as `lambda2`, rises down the rows that have a value. Those whose
        `status` is "no_steady_state", "splits_grid" or "failed" follow. A grid that is "unstable"
        comes after those that are "ok" in a screen of λ₂, and in its place by value in any other.
        With machines there is also the `frequency_hz` of λ₂, or of the least damped mode.

    Example:
        >>> import kopt_pyomo as kopt
        >>> worst = kopt.screen_outages(kopt.load("rts96")).iloc[0]
        >>> print(worst["from"], worst["to"], f"{worst['change']:.0%}")
        318 223 -55%
    """
    network = replace(check_network(network, swings=False), source=None)
    model = flow_model(flow, network)
    gauge = named_measure(getattr(measure, "measure", measure)).for_study(network, model)
    if flow is not None and not isinstance(gauge, Swing):
        raise InputError(f"flow is an option of λ₂, and the {gauge.title} has no choice of it")
    losses = list(gauge.named(network, outages))
    readings = {
        lost: Reading.failed(Status.SPLITS_GRID, "")
        if cause == SPLITS
        else Reading.failed(Status.NO_STEADY_STATE, f"that {cause}")
        for lost, cause in gauge.fatal(network, losses).items()
    }
    rest = [lost for lost in losses if lost not in readings]
    size = _CHUNK if model.linear else _SLOW_CHUNK
    chunks = [rest[first : first + size] for first in range(0, len(rest), size)]
    with one_thread():
        intact = gauge.read(network, network.omega)
        task = partial(_screen, network, gauge)
        attempts = map_points(task, chunks, executor=executor, jobs=jobs, progress=progress)
    for chunk, done in zip(chunks, attempts, strict=True):
        readings |= done.value or dict.fromkeys(
            chunk, Reading.failed(Status.FAILED, done.error or "")
        )
    for note in intact.notes:
        warn(note)
    return _ranked(network, gauge, {lost: readings[lost] for lost in losses}, intact)


def _screen(network: Network, measure: Measure, outages: list[Loss]) -> dict[Any, Reading]:
    def survey(some: list[Loss]) -> dict[Any, Reading]:
        return dict(measure.survey(network, network.omega, some))

    with one_thread():
        if (found := attempt(survey, outages).value) is not None:
            return found
        # One by one, so that an outage that fails costs only its own row.
        tries = {lost: attempt(survey, [lost]) for lost in outages}
    return {
        lost: each.value[lost] if each.value else Reading.failed(Status.FAILED, each.error or "")
        for lost, each in tries.items()
    }


def _ranked(
    network: Network, measure: Measure, readings: dict[Loss, Reading], intact: Reading
) -> pd.DataFrame:
    index, found = outage_index(list(readings)), readings.values()
    rows = [lost if isinstance(lost, int) else -1 for lost in readings]
    table = edge_table(network, {}).drop(columns=["coupling", "shift"])
    table = (table.astype(object) if -1 in rows else table).reindex(rows).set_axis(index)
    if -1 in rows:
        names = table["name"] if "name" in table else [None] * len(rows)
        table["name"] = [
            str(k) if isinstance(k, Outage) else n for k, n in zip(readings, names, strict=True)
        ]
    values, first = (
        np.array([each.value for each in found], float),
        np.float64(np.nan if intact.value is None else intact.value),
    )
    table["status"], table[measure.column] = [each.status.value for each in found], values
    details = {
        name: np.array([each.details.get(name) for each in found], float)
        for name in measure.details(network)
    }
    if "frequency_hz" in details:
        table["frequency_hz"] = details.pop("frequency_hz")
    with np.errstate(all="ignore"):
        change = (values - first) / abs(first)
    table = table.assign(**{f"{measure.column}_intact": first, "change": change}, **details)
    table["message"] = [
        each.message or " ".join(set(each.notes) - set(intact.notes)) for each in found
    ]
    kinds = np.array([STATUSES.index(each.status) for each in found], int)
    if not isinstance(measure, Swing):
        kinds = np.maximum(kinds, 1)
    return network.marked(table.iloc[np.lexsort((np.array(rows), values, kinds))])
