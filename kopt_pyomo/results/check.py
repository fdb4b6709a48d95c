"""`check`: what a model's point is really worth, whichever solver found it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData

from ..blocks.floors.data import floor_blocks
from ..blocks.host.block import HostBlockData, host_blocks
from ..blocks.swing.assumptions import refuse_guesses
from ..blocks.swing.data import StabilityBlockData, stability_blocks
from ..blocks.swing.plausibility import warn_if_implausible
from ..errors import InputError, warn
from ..numerics.threads import one_thread
from ..outages import Outage
from ..status import Status
from ..verification.final_check import TOLERANCE
from ..verification.true_values import recompute
from .host_point import require_values

_TYPES = {"lambda2": float, "mismatch": float, "worst_outage": "Int64", "stress": float}


def check(model: BlockData) -> pd.DataFrame:
    """Give the true figures of a model's blocks, from the host's values alone. Changes nothing.

    The generators that are off at those values are left out, whether or not their status is fixed.

    Args:
        model: A Pyomo model with an active `StabilityBlock` or `StrengthBlock`.

    Returns:
        A DataFrame with a row for each active block, and these columns:

        - `status`: "ok", "overloaded" (beyond the block's `max_loading`), "no_steady_state", or
          "below_floor" if it is a strength block or has `floors`, and one is broken.
        - `lambda2`: the true λ₂; with outages, the worst case.
        - `mismatch`: the sum of the injections, per unit.
        - `worst_outage`: the outage that gives `lambda2`, if any does: a row or an `Outage`.
        - `stress`: the largest loading of a branch in any state.
        - `gscr`, `damping_ratio`, `clearing_time`: for each measure that has a floor, its true
          value; with outages, the worst case.

    Example:
        >>> import pyomo.environ as pyo
        >>> import kopt_pyomo as kopt
        >>> line = kopt.Network.from_edges([("plant", "town", 1.0)])
        >>> m = pyo.ConcreteModel()
        >>> m.sync = kopt.StabilityBlock(network=line, injection={"plant": 0.6, "town": -0.6})
        >>> kopt.check(m)["lambda2"].round(4).tolist()
        [1.6]
    """
    if not isinstance(model, BlockData) or not host_blocks(model, HostBlockData):
        raise InputError("check needs a Pyomo model with an active StabilityBlock or StrengthBlock")
    blocks, floors = [b for b in stability_blocks(model) if b.owner is b], floor_blocks(model)
    for block in blocks:
        require_values(block)
    refuse_guesses(blocks, at_point=True)
    rows = {block.name: _stability_row(block) for block in blocks}
    columns: dict[str, dict[str, float]] = defaultdict(dict)
    for floor in floors:
        floor.require_values()
        with one_thread():
            verdict, name = floor.verdict(), floor.owner.name
        row = rows.setdefault(name, [Status.OK.value, None, np.nan, verdict.worst_outage, np.nan])
        if row[0] == Status.OK and verdict.fault(TOLERANCE):
            row[0] = Status.BELOW_FLOOR.value
        if (column := verdict.floor.measure.column) not in _TYPES:
            value = np.nan if verdict.value is None else verdict.value
            columns[column][name] = float(np.minimum(value, columns[column].get(name, np.inf)))
    index, types = pd.Index(list(rows), name="block"), dict(_TYPES)
    table = pd.DataFrame(list(rows.values()), index, ["status", *_TYPES], dtype=object)
    if any(isinstance(lost, Outage) for lost in table["worst_outage"]):
        del types["worst_outage"]
    table = table.astype(types | {"status": str})
    return table.assign(**{column: pd.Series(values) for column, values in columns.items()})


def _stability_row(block: StabilityBlockData) -> list[Any]:
    physics = block.physics.as_committed()
    with one_thread():
        truth = recompute(physics or block.physics, block.outages)
    warn_if_implausible(block, truth.lambda2)
    if physics is None and truth.lambda2 is not None:
        warn(f"In {block.name}, fewer than two machines run, so nothing swings and λ₂ is infinite.")
        truth = replace(truth, lambda2=np.inf, worst_outage=None)
    stress, status = max(truth.loading.values()), Status.OK
    if truth.lambda2 is None:
        status = Status.NO_STEADY_STATE
    elif stress > block.physics.max_loading * (1 + 1e-6):
        status = Status.OVERLOADED
    return [status.value, truth.lambda2, truth.mismatch, truth.worst_outage, stress]
