"""Turn edge lists and networkx graphs into the arrays of a `Network`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, some_of
from .arrays import Floats
from .labels import Labels, label_buses, label_circuits, row_keys
from .size_limit import check_size

#: Values by node id, or one per node in order, or one for all.
PerNode = Mapping[Any, float] | Sequence[float] | Floats | float
_SPELLINGS = {
    "name": ("name",),
    "kv": ("kv", "base_kv", "vn_kv", "v_nom"),
    "area": ("area", "zone"),
    "x": ("x", "longitude", "lon"),
    "y": ("y", "latitude", "lat"),
}


def shown(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:g}"


def per_node(
    name: str, values: PerNode | None, node_ids: Sequence[Hashable], default: Floats | float
) -> Floats:
    """One float per node; `default` fills in what `values` leaves out."""
    array = np.full(len(node_ids), default, dtype=float)
    if values is None:
        return array
    if hasattr(values, "items"):
        place = {node: i for i, node in enumerate(node_ids)}
        if unknown := [repr(node) for node, _ in values.items() if node not in place]:
            raise InputError(f"{name} names unknown node {some_of(unknown)}")
        for node, value in values.items():
            array[place[node]] = _number(value, f"{name} of node {node!r}")
        return array
    try:
        given = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
    if given.shape not in ((), array.shape):
        raise InputError(f"{name} needs {len(array)} values, one per node, got shape {given.shape}")
    array[:] = given
    return array


def from_edges(
    edges: Iterable[Sequence[Any]],
    omega: PerNode | None,
    damping: PerNode | None,
    nodes: Iterable[Hashable] = (),
) -> dict[str, Any]:
    """The fields of a `Network`. Nodes come in the order of `nodes`, then of first mention."""
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise InputError(f"edges must be a list of (from, to, coupling) rows, got {edges!r}")
    place = {_plain(node): i for i, node in enumerate(nodes)}
    edges, rows, ids = list(edges), [], set(place)
    check_size("the network", len(edges), "branches")
    # An edge that cannot be counted here is named below.
    with suppress(TypeError, KeyError):
        ids.update(end for edge in edges for end in edge[:2])
    check_size("the network", len(ids))
    for number, edge in enumerate(edges):
        if not isinstance(edge, tuple | list | np.ndarray) or not 2 <= len(edge) <= 4:
            raise InputError(f"edge {number} must be (from, to[, coupling[, shift]]), got {edge!r}")
        for end in edge[:2]:
            if end is None or not isinstance(end, Hashable) or end != end:
                raise InputError(f"edge {number} has {end!r} where a node id should be")
        ends = [place.setdefault(_plain(end), len(place)) for end in edge[:2]]
        where = f"of branch {edge[0]}–{edge[1]}"
        coupling = _number(edge[2], f"coupling {where}") if len(edge) > 2 else 1.0
        shift = _number(edge[3], f"shift {where}") if len(edge) > 3 else 0.0
        rows.append((*ends, coupling, shift))
    node_ids = tuple(place)
    weights = per_node("damping", damping, node_ids, 1.0)
    injection, note = locked(per_node("omega", omega, node_ids, 0.0), weights)
    columns = np.array(rows).reshape(-1, 4).T
    return {
        **dict(zip(("tail", "head", "coupling", "shift"), columns, strict=True)),
        "node_ids": node_ids,
        "omega": injection,
        "damping": weights,
        "labels": Labels(label_buses(node_ids)),
        "notes": (note,) if note else (),
    }


def locked(omega: Floats, damping: Floats) -> tuple[Floats, str | None]:
    """The injections as seen from the frequency Σω/Σd at which the nodes lock, and a note."""
    total, weight = omega.sum(), damping.sum()
    # Values that are not valid are left for `Network` to name.
    if not (abs(total) > 1e-12 * np.abs(omega).sum() and 0 < weight < np.inf):
        return omega, None
    note = f"The injections summed to {total:.6g} pu, which the nodes gave up by their damping."
    return omega - damping * (total / weight), note


def from_networkx(graph: Any, omega: PerNode | None, damping: PerNode | None) -> dict[str, Any]:
    """The fields of a `Network`, from a graph's attributes."""
    if not hasattr(graph, "is_directed"):
        raise InputError(f"expected a networkx graph, got {type(graph).__name__}")
    if graph.is_directed():
        raise InputError("the graph is directed, but couplings act both ways: use to_undirected()")
    edges = [
        (tail, head, data.get("coupling", data.get("weight", 1.0)), data.get("shift", 0.0))
        for tail, head, data in graph.edges(data=True)
    ]
    if omega is None:
        omega = dict(graph.nodes(data="omega", default=0.0))
    if damping is None:
        damping = dict(graph.nodes(data="damping", default=1.0))
    return from_edges(edges, omega, damping, graph.nodes) | {"labels": graph_labels(graph)}


def graph_labels(graph: Any, in_service: Iterable[Any] | None = None) -> Labels:
    """The labels among a graph's attributes."""
    edges = list(graph.edges(data=True))
    circuits = label_circuits(
        range(len(edges)) if in_service is None else row_keys(in_service),
        *([_plain(edge[end]) for edge in edges] for end in (0, 1)),
        *([data.get(key) for *_, data in edges] for key in ("circuit", "name")),
    )
    nodes = [data for _, data in graph.nodes(data=True)]
    return Labels(label_buses(map(_plain, graph.nodes), **bus_attributes(nodes)), circuits)


def bus_attributes(buses: Iterable[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The columns of `label_buses`, from each bus's attributes under their usual names."""
    columns: dict[str, list[Any]] = {name: [] for name in _SPELLINGS}
    for data in buses:
        if isinstance(place := data.get("pos"), tuple | list | np.ndarray) and np.ndim(place):
            data = {**data, **dict(zip("xy", place, strict=False))}
        for name, keys in _SPELLINGS.items():
            columns[name].append(next((data[key] for key in keys if key in data), None))
    return columns


def _number(value: object, what: str) -> float:
    if not isinstance(value, Real):
        raise InputError(f"{what} must be a number, got {value!r}")
    return float(value)


def _plain(node: Hashable) -> Hashable:
    return node.item() if isinstance(node, np.generic) else node
