"""The machines and the AC data in our JSON, both ways."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, check_number
from ...network import Machines, Network
from ...network.ac import COLUMNS, AcData

KEY = "machine_model"
_NUMBERS = ("h", "xd_prime", "d", "mva")
_POSITIVE = ("h", "xd_prime", "mva", "strength", "tap", "held")


def machine_document(machines: Machines, ac: AcData, buses: list[Any]) -> dict[str, Any]:
    """Columns as lists. A complex one is a pair of lists, and null stands for no value."""

    def stored(values: np.ndarray) -> list[Any]:
        if np.iscomplexobj(values):
            return [values.real.tolist(), values.imag.tolist()]
        return [value if np.isfinite(value) else None for value in values.tolist()]

    return {
        "frequency": machines.frequency,
        "bus": buses,
        "id": list(machines.ids),
        **{name: stored(getattr(machines, name)) for name in ("link", *_NUMBERS)},
        "ac": {each.name: stored(getattr(ac, each.name)) for each in COLUMNS},
        "ac_omissions": list(ac.omissions),
    }


def with_stored_machines(
    network: Network, stored: dict[str, Any], buses: tuple[Any, ...]
) -> Network:
    count = len(buses)
    sizes = {"node": network.n_nodes, "branch": network.n_edges, "machine": count}
    sizes["bus"] = network.n_nodes - count
    link = _column(stored.get("link"), "link", count).astype(np.intp)
    own = np.arange(sizes["bus"], network.n_nodes)
    inner = np.flatnonzero(np.maximum(network.tail, network.head) >= sizes["bus"])
    if count < 2 or not (np.array_equal(link, inner) and np.array_equal(network.tail[link], own)):
        raise InputError(f"{KEY}: the machines must be the last nodes, each with one link")
    if not isinstance(ids := stored.get("id"), list) or len(ids) != count:
        raise InputError(f"{KEY}: id must be a list of {count} names")
    if not isinstance(ac := stored.get("ac"), dict):
        raise InputError(f"{KEY}: ac must be an object")
    columns: dict[str, Any] = {}
    for each in COLUMNS:
        values, size = ac.get(each.name), sizes[each.metadata["per"]]
        if each.type != "Complexes":
            columns[each.name] = _column(values, each.name, size, each.metadata["blank"])
        elif isinstance(values, list) and len(values) == 2:
            real, imaginary = (_column(part, each.name, size) for part in values)
            columns[each.name] = real + 1j * imaginary
        else:
            raise InputError(f"{KEY}: {each.name} must be a real and an imaginary list")
    machines = Machines(
        frequency=check_number(f"{KEY}: frequency", stored.get("frequency"), above=0),
        bus=buses,
        ids=tuple(map(str, ids)),
        link=link,
        **{name: _column(stored.get(name), name, count) for name in _NUMBERS},
    )
    omissions = tuple(map(str, stored.get("ac_omissions", ())))
    return replace(network, machines=machines, ac=AcData(**columns, omissions=omissions))


def _column(values: Any, name: str, size: int, blank: float | None = None) -> np.ndarray:
    if not isinstance(values, list) or len(values) != size:
        raise InputError(f"{KEY}: {name} must be a list of {size} values")
    least = 0 if name in _POSITIVE else -np.inf
    for row, value in enumerate(values):
        usable = type(value) in (int, float) and least < value < np.inf
        if not usable and (value is not None or blank is None):
            raise InputError(f"{KEY}: {name}[{row}] cannot be {value!r}")
    return np.array([blank if value is None else value for value in values], float)
