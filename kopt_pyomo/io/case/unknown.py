"""Tell from its names whether a table that we have never heard of holds equipment with power."""

from __future__ import annotations

import re

_EQUIPMENT = re.compile(
    r"load|demand|storage|batter|bess|wind|solar|motor|machine|inject|shunt|switch|breaker|conv"
    r"|inverter|hvdc|facts|statcom|trafo|transformer|xfmr|reactor|capacitor"
    r"|(\b|_)(dc|pv|dg|der|ess|svc|ssc|sssc|tcsc|upfc|vsc|lcc|pst|sgen|x?ward)s?(\b|_)"
)
_DESCRIPTION = re.compile(
    r"cost|price|name|label|coord|geo|loc(\b|_|ation)|profile|forecast|type|zone|area|substation"
    r"|scal|factor|curve|shape|meas|result|contingenc|candidate|(\b|_)ne(\b|_)"
)
_BUS = re.compile(r"(.*_)?(f|t|from|to)?bus(es|ac)?(_?(i|id|no|num|number|\d))?|from|to|node")
_POWER = re.compile(
    r"[pq](_?(g|d|s|l|f|t|ac|set|inj|gen|load|out|charge|discharge))?|(.*_)?(mw|mvar|kw|kvar|power)"
    r"|demand|load|generation|injection|output|[gb]s|(br_)?x(_pu)?|reactance"
)


def is_description(name: str) -> bool:
    """Whether a table's name says that it only describes the grid, or what might be built."""
    return bool(_DESCRIPTION.search(name.lower()))


def is_equipment(name: str) -> bool:
    return bool(_EQUIPMENT.search(name.lower())) and not is_description(name)


def is_bus(column: str) -> bool:
    return bool(_BUS.fullmatch(column.lower()))


def is_power(column: str) -> bool:
    """Whether a column's name is that of a power, or of a reactance that carries one."""
    return bool(_POWER.fullmatch(column.lower()))


def refusal(what: str) -> str:
    return (
        f"{what} is not modelled, and leaving it out would change the flows. Take it out of "
        "service, and enter its power as loads or generators"
    )
