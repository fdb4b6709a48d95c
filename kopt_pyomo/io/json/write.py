"""Our own JSON: the part that reports and results share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...network import Network
from .machines import KEY, machine_document

FORMAT_VERSION = 1
NODE_LIMITS = ("generation", "generation_min", "generation_max")


def to_document(
    network: Network,
    node_columns: Mapping[str, Any] | None = None,
    edge_columns: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The network as strict JSON data, with extra columns. NaN and infinity become null."""
    ids = [_json_id(node) for node in network.node_ids]
    nodes = {"omega": network.omega, "damping": network.damping}
    edges: dict[str, Any] = {"coupling": network.coupling, "shift": network.shift}
    if network.edge_names:
        edges["name"] = network.edge_names
    document = {
        "format_version": FORMAT_VERSION,
        "name": network.name,
        "base_mva": network.base_mva,
        "notes": list(network.notes),
        "nodes": _records({"id": ids}, {**nodes, **(node_columns or {})}),
        "edges": _records(
            {
                "from": [ids[i] for i in network.tail.tolist()],
                "to": [ids[i] for i in network.head.tolist()],
            },
            {**edges, **(edge_columns or {})},
        ),
    }
    if network.merged:
        document["merged"] = [[_json_id(a), _json_id(b)] for a, b in network.merged.items()]
    if network.limits is not None:
        names = (*NODE_LIMITS, "rating")
        document["limits"] = {name: _json_column(getattr(network.limits, name)) for name in names}
    if network.machines and network.ac:
        buses = [_json_id(bus) for bus in network.machines.bus]
        document[KEY] = machine_document(network.machines, network.ac, buses)
    return document


def table_records(table: Any) -> list[dict[str, Any]]:
    """A DataFrame with its index, as strict JSON data."""
    columns = {name: column.tolist() for name, column in table.reset_index().items()}
    keys = {"bus": [_json_id(bus) for bus in columns.pop("bus")]} if "bus" in columns else {}
    return _records(keys, columns)


def _records(keys: dict[str, list[Any]], columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    table = keys | {name: _json_column(values) for name, values in columns.items()}
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def _json_column(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
    plain = (value.item() if isinstance(value, np.generic) else value for value in values)
    return [None if isinstance(v, float) and not math.isfinite(v) else v for v in plain]


def _json_id(node: object) -> Any:
    """Tuples become lists. An id that JSON cannot hold becomes its text."""
    if isinstance(node, np.generic):
        node = node.item()
    if isinstance(node, tuple):
        return [_json_id(part) for part in node]
    if isinstance(node, int | str) or (isinstance(node, float) and math.isfinite(node)):
        return node
    return str(node)
