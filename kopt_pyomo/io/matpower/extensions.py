"""The fields that MATPOWER, PowerModels and pandapower add to a case, each in its class."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ...network import Floats, Mask
from ..case import unknown
from .fields import COLUMNS, Case

READ = {"baseMVA", *COLUMNS, "branch_g", *(f"branch_{part}_asym" for part in "gbrx")}
#: What each table holds that we do not model, and the column of its status if that is fixed.
REFUSED = {
    **dict.fromkeys(("convdc", "dcconv"), ("converter of a DC grid", 21)),
    "buslink": ("link to a three-phase feeder", 3),
    "load3p": ("three-phase load", 2),
    "gen3p": ("three-phase generator", 2),
    **dict.fromkeys(("pst", "sssc", "tcsc"), ("series controller", None)),
    **dict.fromkeys(("svc", "ssc", "vsc"), ("converter or compensator", None)),
    "gizmo": ("custom element", None),
}
_HARMLESS = (
    # Names, costs and kinds of plant. A fault in gencost is only noted.
    "version areas gencost dclinecost fixed_gencost emissions bus_name gen_name gentype genfuel "
    "genloc NamePlateWind icoal iess ihydro ing inuke ioil isyncgen iwind time_elapsed "
    # PowerModels' further columns for the standard tables.
    "bus_data gen_data branch_data dcline_data storage_data switch_data load_data shunt_data "
    # Constraints and costs of an optimal power flow, and what a solve leaves behind.
    "A l u N H Cw fparm z0 zl zu if reserves softlims user_constraints userfcn order internal "
    "success et iterations f x om mu var lin nle nli nln qdc nlc cost raw "
    # These reach the grid only through one of the refused tables.
    "dcpol busdc dcbus branchdc dcbranch bus_dc branch_dc source_dc "
    "freq basekVA bus3p line3p xfmr3p shunt3p lc"
)
HARMLESS = set(_HARMLESS.split())


def check_fields(case: Case) -> list[str]:
    """Refuse equipment in service that we do not read. Return the other unknown fields."""
    strangers = []
    for name in (*case.fields, *case.skipped):
        if name in case.skipped and (name in READ or name in REFUSED):
            raise InputError(f"{case.path}: mpc.{name} must be a matrix of real numbers")
        if name in READ or name.partition(".")[0] in HARMLESS:
            continue
        table, (what, status) = case.table(name), REFUSED.get(name, ("element", None))
        columns = dict(zip(case.headings.get(name, ()), table.T, strict=False))
        live = np.ones(len(table), bool) if name in REFUSED else _has_power(case, name, columns)
        if stated := [values for label, values in columns.items() if label.endswith("status")]:
            live &= stated[0] != 0
        elif status is not None and status < table.shape[1]:
            live &= table[:, status] != 0
        if live.any():
            fault = unknown.refusal(f"this {what} in mpc.{name}")
            raise InputError(f"{case.place(name, live.argmax())}: {fault}")
        if name not in REFUSED:
            strangers.append(name)
    return strangers


def _has_power(case: Case, name: str, columns: dict[str, Floats]) -> Mask:
    """The rows of an unknown table that plainly attach power to a bus."""
    table, numbers = case.table(name), case.table("bus")[:, :1]
    ends = [values for label, values in columns.items() if unknown.is_bus(label)]
    powers = [values for label, values in columns.items() if unknown.is_power(label)]
    if unknown.is_equipment(name) and not powers and len(table.T) > 1:
        ends, powers = ends if columns else [table[:, 0]], list(table.T[1:])
    if unknown.is_description(name) or not (ends and np.isin(ends[0], numbers).all()):
        powers = []
    return np.abs(np.nan_to_num(np.reshape(powers, (len(powers), len(table))))).sum(axis=0) > 0
