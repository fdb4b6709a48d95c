"""Refuse a net for bad data, or for power that we would drop, by its table and row."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ...errors import InputError
from ...network import Floats, Mask
from ...network.size_limit import check_size
from .options import check_options, option

_PHASES = ("bus", "p_a_mw p_b_mw p_c_mw scaling", "q_a_mvar q_b_mvar q_c_mvar")
#: The tables that we read. For each: the columns that name a bus, the numbers that must be finite,
#: and those that only the AC power flow needs.
READ = {
    "bus": ("", "vn_kv", ""),
    "line": (
        "from_bus to_bus",
        "x_ohm_per_km length_km parallel",
        "r_ohm_per_km c_nf_per_km g_us_per_km",
    ),
    "trafo": (
        "hv_bus lv_bus",
        "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent parallel shift_degree pfe_kw i0_percent",
        "",
    ),
    "trafo3w": (
        "hv_bus mv_bus lv_bus",
        " ".join(f"sn_{w}_mva vn_{w}_kv vk_{w}_percent vkr_{w}_percent" for w in ("hv", "mv", "lv"))
        + " shift_mv_degree shift_lv_degree pfe_kw i0_percent",
        "",
    ),
    "impedance": ("from_bus to_bus", "xft_pu sn_mva", "rft_pu rtf_pu xtf_pu"),
    "switch": ("bus", "", ""),
    "dcline": ("from_bus to_bus", "p_mw loss_percent loss_mw", "vm_from_pu vm_to_pu"),
    "ext_grid": ("bus", "va_degree", "vm_pu"),
    "gen": ("bus", "p_mw scaling", "vm_pu"),
    "sgen": ("bus", "p_mw scaling", "q_mvar"),
    "load": ("bus", "p_mw scaling", "q_mvar"),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "storage": ("bus", "p_mw scaling", "q_mvar"),
    "motor": ("bus", "pn_mech_mw scaling loading_percent efficiency_percent", "cos_phi"),
    "shunt": ("bus", "p_mw step", "q_mvar"),
    "ward": ("bus", "ps_mw pz_mw", "qs_mvar qz_mvar"),
    "xward": ("bus", "ps_mw pz_mw", "qs_mvar qz_mvar r_ohm x_ohm vm_pu"),
    "svc": ("bus", "", "set_vm_pu x_l_ohm x_cvar_ohm thyristor_firing_angle_degree"),
    "ssc": ("bus", "", "set_vm_pu"),
}
#: These are refused when in service, as is any table at buses that is in none of these lists.
REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
#: Without a converter, a DC grid exchanges no power with the buses.
DC_GRID = ("bus_dc", "line_dc", "load_dc", "source_dc")
#: ne_line holds the candidates of a planning study.
HARMLESS = ("controller", "group", "measurement", "ne_line", "poly_cost", "pwl_cost", *DC_GRID)

CURVE_POINT = ("p_mw", "q_min_mvar", "q_max_mvar")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_NAMES_A_BUS = re.compile(r"(?!ref_)(\w+_)?bus\d?")


def column(table: Any, name: str, default: float = np.nan) -> Floats:
    """A column as floats, with `default` where it is missing, empty or not a number."""
    import pandas as pd

    if name not in table or not len(table):
        return np.full(len(table), default, float)
    values = np.asarray(pd.to_numeric(table[name].to_numpy(), errors="coerce"), float)
    return np.where(np.isnan(values), default, values)


def connected(net: Any, name: str) -> Mask:
    """The rows that are in service at a bus in service."""
    table, dead = net[name], net.bus.index[column(net.bus, "in_service") == 0]
    ends = [table[label].isin(dead) for label in table if _NAMES_A_BUS.fullmatch(str(label))]
    return np.asarray((column(table, "in_service", 1.0) > 0) & ~np.all(ends, axis=0), bool)


def refuse(net: Any, where: str, name: str, rows: Mask, reason: str) -> None:
    """Refuse the first of these rows that is connected."""
    if rows.any() and (rows := rows & connected(net, name)).any():
        raise InputError(f"{where}, {name} {net[name].index[rows.argmax()]}: {reason}")


def check(net: Any, where: str, *, ac: bool) -> None:
    """Check all tables and options. With `ac`, also what only the AC power flow depends on."""
    for name in READ:
        if not hasattr(net.get(name), "columns"):
            raise InputError(f"{where}: the {name} table is missing or damaged")
    check_size(where, len(net.bus))
    circuits = sum(np.fmax(column(net[name], "parallel"), 1).sum() for name in ("line", "trafo"))
    check_size(where, int(np.nan_to_num(circuits, posinf=0)), "branches")
    for name, (buses, numbers, for_ac) in READ.items():
        if len(net[name]):
            _check_table(net, name, buses.split(), numbers.split() + ac * for_ac.split(), where)
    if not len(net.bus) or not net.bus.in_service.any():
        raise InputError(f"{where} has no bus in service")
    for kind, name in _SWITCHED.items():
        element = net.switch.element[net.switch.et == kind]
        if len(lost := element[~element.isin(net[name].index)]):
            raise InputError(f"{where}, switch {lost.index[0]}: unknown {name} {lost.iloc[0]}")
    check_options(net, where)
    _check_other_tables(net, where)
    _check_tap_tables(net, where)
    if option(net, "distributed_slack"):
        _check_slack_weights(net, where)
    if option(net, "run_control") and (column(net.controller, "in_service") > 0).any():
        raise InputError(
            f"{where}: user_pf_options has run_control, but we run no controller; run them in "
            "pandapower, and then remove the option"
        )
    if ac:
        _check_curves(net, where)
        _check_ac_model(net, where)


def _check_table(net: Any, name: str, buses: list[str], numbers: list[str], where: str) -> None:
    import pandas as pd

    table = net[name]
    status = "closed" if name == "switch" else "in_service"
    if missing := [c for c in (*buses, *numbers, status) if c not in table]:
        raise InputError(f"{where}: the {name} table has no column {missing[0]}")
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()][0]
        raise InputError(f"{where}, {name} {twice}: this index appears twice")
    live = column(table, status)
    faults = [(status, np.isnan(live), "True or False")]
    faults += [(c, ~table[c].isin(net.bus.index).to_numpy(bool), "a known bus") for c in buses]
    faults += [(c, ~np.isfinite(column(table, c)) & (live > 0), "a finite number") for c in numbers]
    for label, bad, wanted in faults:
        if bad.any():
            value = table[label].iloc[bad.argmax()]
            raise InputError(
                f"{where}, {name} {table.index[bad.argmax()]}: {label} is "
                f"{'NaN' if pd.isna(value) is True else value}, not {wanted}"
            )


def _check_other_tables(net: Any, where: str) -> None:
    for name, table in net.items():
        if name in READ or name in HARMLESS or name.startswith(("res_", "_")):
            continue
        if "in_service" in getattr(table, "columns", ()) and len(table):
            reason = (
                "this element is not supported; replace it by an impedance or a dcline"
                if name in REFUSED
                else "we do not know this table, which may carry power; remove it from the net"
            )
            every = np.full(len(table), True)
            refuse(net, where, name, every, f"{reason}, or take it out of service")


def _check_tap_tables(net: Any, where: str) -> None:
    """Refuse the taps for which pandapower would silently take another row, or made-up values."""
    steps = net.get("trafo_characteristic_table", {})
    for name in ("trafo", "trafo3w"):
        if not (uses := column(net[name], "tap_dependency_table") > 0).any():
            continue
        which, position = (column(net[name], c) for c in ("id_characteristic_table", "tap_pos"))
        listed = column(steps, "id_characteristic") + 1j * column(steps, "step")
        reason = "trafo_characteristic_table has no row for its id_characteristic_table and tap_pos"
        refuse(net, where, name, uses & ~np.isin(which + 1j * position, listed), reason)
        ids, counts = np.unique(np.unique((which + 1j * position)[uses]).real, return_counts=True)
        reason = (
            "it shares its id_characteristic_table with a transformer at another tap_pos, and "
            "pandapower would give both the same tap; give each its own id"
        )
        refuse(net, where, name, uses & np.isin(which, ids[counts > 1]), reason)


def _check_slack_weights(net: Any, where: str) -> None:
    weight = {name: column(net[name], "slack_weight", 0.0) for name in ("ext_grid", "gen", "xward")}
    reason = "distributed_slack with an xward's slack_weight is not supported; give it to a gen"
    refuse(net, where, "xward", weight.pop("xward") != 0, reason)
    for name, values in weight.items():
        reason = "distributed_slack needs a finite slack_weight of at least 0"
        refuse(net, where, name, (values < 0) | np.isinf(values), reason)
    if not any(values[connected(net, name)].any() for name, values in weight.items()):
        raise InputError(f"{where}: distributed_slack needs a slack_weight above 0, and has none")


def _check_curves(net: Any, where: str) -> None:
    table = net.get("q_capability_curve_table", {})
    owner, points = column(table, "id_q_capability_curve"), [column(table, c) for c in CURVE_POINT]
    whole = np.setdiff1d(owner, owner[~np.isfinite(points).all(axis=0)])
    reason = "q_capability_curve_table has no complete curve for its id_q_capability_characteristic"
    for name in ("gen", "sgen"):
        lacks = ~np.isin(column(net[name], "id_q_capability_characteristic"), whole)
        refuse(
            net, where, name, lacks & (column(net[name], "reactive_capability_curve") > 0), reason
        )


def _check_ac_model(net: Any, where: str) -> None:
    ties, ssc = net.impedance, net.ssc
    forward, back = (column(ties, f"r{w}_pu") + 1j * column(ties, f"x{w}_pu") for w in ("ft", "tf"))
    heated = (column(net.line, "tdpf") > 0) & bool(option(net, "tdpf"))
    for name, rows, what in (
        (
            "impedance",
            ~np.isclose(forward, back, 1e-9, 0),
            "an impedance that differs by direction",
        ),
        ("ssc", column(ssc, "controllable") == 0, "an ssc that is not controllable"),
        ("ssc", column(ssc, "r_ohm") > 0, "the losses in its r_ohm"),
        ("line", heated, "a resistance that follows the current, as the option tdpf asks"),
    ):
        refuse(
            net, where, name, rows, f"the AC power flow, which machines need, cannot model {what}"
        )
    if option(net, "consider_line_temperature"):
        unknown = np.isnan(column(net.line, "temperature_degree_celsius"))
        reason = "consider_line_temperature needs its temperature_degree_celsius"
        refuse(net, where, "line", unknown, reason)
