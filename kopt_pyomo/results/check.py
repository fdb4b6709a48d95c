"""`check`: what a model's point is really worth, whichever solver found it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData

from ..blocks.floors.strength_data import strength_blocks
from ..blocks.host.block import HostBlockData, host_blocks
from ..blocks.swing.assumptions import refuse_guesses
from ..blocks.swing.data import StabilityBlockData, stability_blocks
from ..blocks.swing.plausibility import warn_if_implausible
from ..errors import InputError, warn
from ..numerics.threads import one_thread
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

        - `status`: "ok", "overloaded" (beyond the block's `max_loading`) or "no_steady_state".
          For a strength block, "ok" or "below_floor".
        - `lambda2`: the true λ₂; with outages, the worst case.
        - `mismatch`: the sum of the injections, per unit.
        - `worst_outage`: the row of the branch whose loss gives `lambda2`, if any does.
        - `stress`: the largest loading of a branch in any state.
        - `gscr`: if the model has strength blocks, their true gSCR; with outages, the worst case.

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
    for block in stability_blocks(model):
        require_values(block)
    refuse_guesses(stability_blocks(model), at_point=True)
    rows = {block.name: _stability_row(block) for block in stability_blocks(model)}
    gscr = {}
    for strength in strength_blocks(model):
        strength.physics.require_values(strength.name)
        with one_thread():
            gscr[strength.name], lost = strength.physics.worst_case()
        is_met = gscr[strength.name] >= strength.floor_value() * (1 - TOLERANCE)
        status = Status.OK if is_met else Status.BELOW_FLOOR
        rows[strength.name] = status.value, None, np.nan, lost, np.nan
    index = pd.Index(list(rows), name="block")
    table = pd.DataFrame(list(rows.values()), index, ["status", *_TYPES]).astype(_TYPES)
    return table.assign(gscr=pd.Series(gscr)) if gscr else table


def _stability_row(block: StabilityBlockData) -> tuple[str, float | None, float, int | None, float]:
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
    return status.value, truth.lambda2, truth.mismatch, truth.worst_outage, stress
