"""Our own JSON, back into a `Network`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...network import Floats, GeneratorTable, Limits, Network
from ...network.dynamic_models import DynamicModel
from ...network.labels import Labels, label_buses
from ...network.size_limit import check_size
from ..case.grid import Source
from ..case.topology import star_points
from . import generators, labels, machines
from .columns import read_id
from .write import FORMAT_VERSION


def from_document(document: dict[str, Any], path: Path) -> Network:
    version = document["format_version"]
    if version != FORMAT_VERSION:
        newer = isinstance(version, int | float) and version > FORMAT_VERSION
        raise InputError(
            f"{path} has format_version {version!r}, but this release reads {FORMAT_VERSION}"
            + ("; upgrade kopt_pyomo" if newer else "")
        )
    try:
        return _network(document, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _network(document: dict[str, Any], path: Path) -> Network:
    nodes, edges = _rows(document, "nodes"), _rows(document, "edges")
    check_size("it", len(nodes))
    check_size("it", len(edges), "branches")
    place: dict[Hashable, int] = {}
    for row, node in enumerate(nodes):
        if place.setdefault(read_id(node.get("id"), f"nodes[{row}].id"), row) != row:
            raise InputError(f"nodes[{row}]: the id {node['id']!r} appears twice")
    ends: dict[str, list[int]] = {"from": [], "to": []}
    for row, edge in enumerate(edges):
        for end, found in ends.items():
            if (name := read_id(edge.get(end), f"edges[{row}].{end}")) not in place:
                raise InputError(f"edges[{row}]: unknown node {name!r}")
            found.append(place[name])
    notes = [str(note) for note in document.get("notes", ())]
    # A report has a status too, but no solve.
    is_report = "flow_model" in document and "method" not in document
    if (status := document.get("status", "optimal")) != "optimal" and not is_report:
        notes.append(warn(f"{path.name} is not an optimum: its solve ended as {status!r}."))
    named = all(isinstance(edge.get("name"), str) for edge in edges)
    damping = _numbers(nodes, "nodes", "damping", 1.0)
    network = Network(
        node_ids=tuple(place),
        omega=_numbers(nodes, "nodes", "omega"),
        # A lone machine's weights are valid only together with its AC data.
        damping=damping if document.get(machines.KEY) is None else np.ones(len(nodes)),
        tail=np.array(ends["from"], np.intp),
        head=np.array(ends["to"], np.intp),
        coupling=_numbers(edges, "edges", "coupling"),
        shift=_numbers(edges, "edges", "shift", 0.0),
        base_mva=document.get("base_mva", 100.0),
        name=str(document.get("name", path.stem)),
        edge_names=tuple(edge["name"] for edge in edges) if named else (),
        merged={
            read_id(bus, "merged"): read_id(to, "merged") for bus, to in document.get("merged", ())
        },
        limits=_limits(document.get("limits"), len(nodes), len(edges)),
        dynamic_models=_dynamic_models(document),
        notes=tuple(notes),
        source=Source(paths=(path.resolve(),)),
    )
    network = _with_generators(network, document, damping)
    if (stored := document.get(labels.KEY)) is not None:
        return replace(network, labels=labels.stored_labels(stored))
    return replace(network, labels=Labels(label_buses(network.node_ids[: network.n_buses])))


def _with_generators(network: Network, document: dict[str, Any], damping: Floats) -> Network:
    """Give the network its stored generators, AC data and star points.

    Early results have neither the table of generators nor the list of star points, so these are
    rebuilt.
    """
    rows = GeneratorTable()
    if (stored := document.get(machines.KEY)) is not None:
        rows, ac = machines.stored_machines(stored, network)
        network = replace(network, ac=ac, damping=damping)
    stars = frozenset(read_id(bus, "star_points") for bus in document.get("star_points", ()))
    if (stored := document.get(generators.KEY)) is not None:
        table = generators.stored_table(stored, network, rows)
    else:
        table = generators.rebuilt_table(network, rows)
        damping = np.pad(network.damping, (0, len(network.merged)))
        stars |= star_points([*network.node_ids, *network.merged], damping, by_name=True)
    for name in generators.FOR_EDITS:
        if (stored := document.get(name)) is not None:
            given: dict[str, Any] = {name: generators.stored_table(stored, network, None)}
            network = replace(network, **given)
    if (stored := document.get("converters")) is not None:
        converters = generators.stored_table(stored, network, GeneratorTable())
        network = replace(network, converters=converters)
    return replace(network, stored_generators=table, star_points=stars)


def _dynamic_models(document: dict[str, Any]) -> tuple[DynamicModel, ...]:
    models = []
    for row, stored in enumerate(_rows({"dynamic_models": []} | document, "dynamic_models")):
        fields: list[Any] = [stored.get(key) for key in DynamicModel._fields]
        name, bus, own_id, constants, place = fields
        texts = [name, bus, own_id, place, *constants] if isinstance(constants, list) else [None]
        if not all(isinstance(each, str) for each in texts):
            raise InputError(
                f"dynamic_models[{row}] needs the texts name, bus, id and place, and a list of "
                "texts as its constants"
            )
        models.append(DynamicModel(name, bus, own_id, tuple(constants), place))
    return tuple(models)


def _rows(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    rows = document.get(key)
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"{key} must be a list of objects")
    return rows


def _numbers(rows: list[Any], table: str, key: str, default: float | None = None) -> Floats:
    values = [row.get(key, default) for row in rows]
    for row, value in enumerate(values):
        if type(value) not in (int, float) or not abs(value) < np.inf:
            shown = "missing" if value is None else "NaN" if value != value else repr(value)
            raise InputError(f"{table}[{row}]: {key} is {shown}, not a finite number")
    return np.array(values, float)


def _limits(stored: Any, n_nodes: int, n_edges: int) -> Limits | None:
    if stored is None:
        return None
    absent = {"generation": np.nan, "generation_min": -np.inf, "generation_max": np.inf}
    arrays = {}
    by_edge = (
        ["rating", "emergency"]
        if isinstance(stored, dict) and "emergency" in stored
        else ["rating"]
    )
    for name, null in (absent | dict.fromkeys(by_edge, np.inf)).items():
        size = n_edges if name in by_edge else n_nodes
        values = stored.get(name) if isinstance(stored, dict) else None
        if not isinstance(values, list) or len(values) != size:
            raise InputError(f"limits.{name} must be a list of {size} values")
        arrays[name] = np.array([null if value is None else float(value) for value in values])
    return Limits(**arrays)
