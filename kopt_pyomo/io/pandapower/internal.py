"""pandapower's own bus-branch model of a net. Only this file touches its private keys."""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, ignoring
from ...network import Floats, Ints
from ..case.elements import Complexes
from .checks import DC_GRID, READ, REFUSED, column
from .options import CONVERTED, option

LEGS = ("hv", "mv", "lv")

# Read from their own tables, or without effect on the buses and branches.
_EMPTIED = ("load", "sgen", "gen", "ext_grid", "dcline", "svc", "ssc", *REFUSED, *DC_GRID)
# A gap in one of their rows that is out of service would spoil the converter's sums.
_SUMMED = ("asymmetric_load", "asymmetric_sgen", "storage", "motor", "shunt", "ward")


@dataclass(frozen=True, eq=False)
class Model:
    """pandapower's model of a net, with buses numbered from 0 and the branches in service."""

    #: The model's bus for each row of net.bus, and for the inner bus of each trafo3w and xward.
    bus: Ints
    inner: dict[str, Ints]
    #: At each of the model's buses, in MVA: the fixed demand, such as that of wards, and G + jB.
    demand: Complexes
    shunt: Complexes
    #: Each branch's table, such as "line", or "trafo3w hv" for a leg, and its position there.
    table: np.ndarray
    row: Ints
    tail: Ints
    head: Ints
    reactance: Floats
    tap: Floats
    shift: Floats
    resistance: Floats
    #: The admittances to ground at both ends of the impedance, so behind the tap.
    tail_leak: Complexes
    head_leak: Complexes
    #: How many branches are out of service.
    idle: int


def copy_of(net: Any) -> Any:
    """A deep copy without the solver's cached matrices."""
    light = copy.copy(net)
    for key in light:
        if key.startswith("_ppc"):
            light[key] = None
    return copy.deepcopy(light)


def convert(net: Any) -> Model:
    """Let pandapower convert a copy of the net into its bus-branch model."""
    import pandapower as pp
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch, idx_bus

    work = copy.copy(net)
    asked = {name: each.default for name, each in inspect.signature(pp.runpp).parameters.items()}
    asked |= {name: option(net, name) for name in CONVERTED}
    # runpp takes a stored "auto" for True.
    asked["calculate_voltage_angles"] = bool(asked["calculate_voltage_angles"])
    # Only the AC power flow needs the temperatures, and for that they were checked.
    if "temperature_degree_celsius" not in net.line:
        asked["consider_line_temperature"] = False
    asked |= {"init": "flat", "check_connectivity": False, "numba": False, "lightsim2grid": False}
    try:
        # The converter changes what it reads, which is a small part of the net.
        work.update({name: _for_converter(net, name) for name in net.keys() & {*READ, *_EMPTIED}})
        work["_pd2ppc_lookups"] = copy.deepcopy(net._pd2ppc_lookups)
        # The converter insists on a slack, though nothing here depends on it.
        pp.create_ext_grid(work, work.bus.index[work.bus.in_service][0])
        with ignoring(Warning):
            _init_runpp_options(**asked | {"net": work})
            case = _pd2ppc(work)[1]
    except Exception as error:
        raise InputError(f"pandapower cannot convert the net: {error!r}") from error
    lookups, bus, branch = work._pd2ppc_lookups, case["bus"], case["branch"].real
    live = case["internal"]["branch_is"]
    table, row = np.empty(len(live), "U10"), np.zeros(len(live), np.intp)
    for name, (start, stop) in lookups["branch"].items():
        count = len(work[name])
        if name == "trafo3w":
            table[start:stop] = np.repeat([f"trafo3w {leg}" for leg in LEGS], count)
            row[start:stop] = np.tile(np.arange(count), 3)
        else:
            table[start:stop] = name
            rows = np.flatnonzero(work._impedance_bb_switches) if name == "switch" else range(count)
            row[start:stop] = rows
    # Buses without a branch are numbered last, and have no row.
    bus = np.pad(bus, ((0, max(lookups["bus"].max() + 1 - len(bus), 0)), (0, 0)))
    leak = _pair(np.nan_to_num(branch), idx_brch.BR_G, idx_brch.BR_B) / 2
    none = np.array([], np.intp)
    return Model(
        bus=lookups["bus"][work.bus.index.to_numpy()],
        inner={
            name: lookups["bus"][lookups["aux"].get(name, none)] for name in ("trafo3w", "xward")
        },
        demand=_pair(bus, idx_bus.PD, idx_bus.QD),
        shunt=_pair(bus, idx_bus.GS, idx_bus.BS),
        table=table[live],
        row=row[live],
        tail=branch[:, idx_brch.F_BUS].astype(np.intp),
        head=branch[:, idx_brch.T_BUS].astype(np.intp),
        reactance=branch[:, idx_brch.BR_X],
        tap=np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP]),
        shift=np.radians(branch[:, idx_brch.SHIFT]),
        resistance=np.nan_to_num(branch[:, idx_brch.BR_R]),
        tail_leak=leak,
        head_leak=leak + _pair(np.nan_to_num(branch), idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM) / 2,
        idle=int(np.count_nonzero(~live & (table != "xward"))),
    )


def _for_converter(net: Any, name: str) -> Any:
    """A copy of the rows that the converter must see, with NaN for any other kind of gap."""
    if name in _EMPTIED or not len(table := net[name]):
        return net[name].iloc[:0].copy()
    table = (table[table.in_service.astype(bool)] if name in _SUMMED else table).copy()
    for label in " ".join(READ[name][1:]).split():
        if label in table and table[label].hasnans:
            table[label] = column(table, label)
    return table


def _pair(table: Floats, real: int, imaginary: int) -> Complexes:
    """Join two columns into complex numbers.

    A gap in the reactive part must not spoil the real one, which is all that a DC flow needs.
    """
    return table[:, real] + 1j * np.nan_to_num(table[:, imaginary])
