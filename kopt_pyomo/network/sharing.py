"""Sum the elements at each node, and share a node's total among its elements."""

from __future__ import annotations

import numpy as np

from .arrays import Complexes, Floats, Ints

#: Changes below this, in per unit, are rounding: the case keeps its own figure.
NOISE = 1e-11


def node_sums(node: Ints, values: Floats, size: int) -> Floats:
    """Sum per node, leaving out the elements at node −1."""
    return np.bincount(node[node >= 0], values[node >= 0], size).astype(float)


def complex_node_sums(node: Ints, values: Complexes, size: int) -> Complexes:
    return node_sums(node, values.real, size) + 1j * node_sums(node, values.imag, size)


def beyond_noise(change: Floats, size: Floats) -> Floats:
    """`change`, with 0 where it is only the rounding of a figure as large as `size`."""
    return np.where(np.abs(change) > NOISE * np.maximum(1.0, np.abs(size)), change, 0.0)


def share(
    node: Ints, start: Floats, low: Floats, high: Floats, total: Floats, by: Floats | None = None
) -> Floats:
    """Values that sum to `total` at each node that has an element.

    Elements move in proportion to `by` or else |start|, or equally if that is zero for all with
    room. Each stops at its limit while another has room; what is left is shared the same way.
    The elements of a node whose total has not changed stay as they are.
    """
    size, inside = len(total), node >= 0
    at, first, low, high = node[inside], start[inside], low[inside], high[inside]
    sizes = np.abs(first) if by is None else by[inside]

    def gap(values: Floats) -> Floats:
        return beyond_noise(total - node_sums(at, values, size), total)

    def step(missing: Floats, movers: np.ndarray) -> Floats:
        weight = sizes * movers
        weight = np.where(node_sums(at, weight, size)[at] > 0, weight, movers)
        sums = node_sums(at, weight, size)[at]
        return missing[at] * weight / np.where(sums > 0, sums, 1.0)

    values = np.clip(first, low, high)
    # Each round closes a node's gap or brings one more of its elements to a limit.
    for _ in range(np.bincount(at).max(initial=0)):
        missing = gap(values)
        room = np.where(missing[at] > 0, values < high, values > low) & (missing[at] != 0)
        if not room.any():
            break
        values = np.clip(values + step(missing, room), low, high)
    values += step(gap(values), np.ones(len(at), bool))
    shared = start.copy()
    shared[inside] = np.where(gap(first)[at] == 0, first, values)
    return shared
