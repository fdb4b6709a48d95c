"""Put into a net's tables the values that its power flow really takes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import counted, some_of, warn
from ...network import Floats
from .checks import column
from .injections import solved
from .options import option
from .reactive import reactive_limits


def settle(net: Any, *, limit_reactive: bool) -> list[str]:
    """Change our own copy of the net, so that results are written onto what was read.

    Returns notes on the changes.
    """
    notes = _mend_taps_at_star_points(net.trafo3w)
    for name in ("gen", "sgen") if option(net, "enforce_p_lims") else ():
        notes += _limited(net, name, "p_mw", _within_limits(net[name]))
    if limit_reactive and len(net.sgen):
        stated = column(net.sgen, "q_mvar")
        # A solved net keeps its state.
        kept = np.isclose(
            solved(net, "sgen", "q_mvar", np.nan), stated * column(net.sgen, "scaling")
        )
        within = np.clip(stated, *reactive_limits(net, "sgen"))
        notes += _limited(net, "sgen", "q_mvar", np.where(kept, stated, within))
    return notes


def release(net: Any) -> None:
    """Remove the stored options by which `runpp` would change the outputs that were written."""
    beyond = any((_within_limits(t) != column(t, "p_mw")).any() for t in (net.gen, net.sgen))
    for name, acts in (("distributed_slack", True), ("enforce_p_lims", beyond)):
        if acts and option(net, name):
            del net.user_pf_options[name]
            warn(f"Removed {name} from user_pf_options: runpp would change the new outputs by it.")


def _within_limits(table: Any) -> Floats:
    low, high = column(table, "min_p_mw", -np.inf), column(table, "max_p_mw", np.inf)
    return np.clip(column(table, "p_mw"), low, high)


def _limited(net: Any, name: str, label: str, values: Floats) -> list[str]:
    if not (count := np.count_nonzero(np.abs(values - column(net[name], label)) > 0)):
        return []
    net[name][label] = values
    return [f"Kept the {label} of {counted(count, name)} within the limits."]


def _mend_taps_at_star_points(table: Any) -> list[str]:
    """pandapower turns an ideal shifter there by 180° a step, and drops a tap without an angle.

    An ideal shifter does the same at either end of its winding.
    """
    acts = (column(table, "tap_at_star_point") > 0) & ~(column(table, "tap_dependency_table") > 0)
    acts &= np.abs(column(table, "tap_pos") - column(table, "tap_neutral")) > 0
    if not acts.any() or "tap_changer_type" not in table:
        return []
    ideal = acts & table.tap_changer_type.isin(["Ideal"]).to_numpy(bool)
    plain = acts & table.tap_changer_type.isin(["Ratio", "Symmetrical"]).to_numpy(bool)
    plain &= np.isnan(column(table, "tap_step_degree"))
    table.loc[ideal, "tap_at_star_point"] = False
    table.loc[plain, "tap_step_degree"] = 0.0
    names = some_of(table.index[ideal | plain])
    return (
        [f"Restated the star-point tap of trafo3w {names}, which runpp misreads."] if names else []
    )
