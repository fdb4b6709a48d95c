"""The outages after which nothing is left to swing: the grid splits, or lacks generators."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ..network import Network
from ..network.switching_off import taken_up
from .outage import Loss, Outage, lost_generators
from .remainder import in_service

SPLITS = "splits the grid"


def bridges(network: Network) -> set[int]:
    """The branches whose loss splits the grid."""
    live, size = np.flatnonzero(network.coupling), network.n_nodes
    tail, head = network.tail[live], network.head[live]
    links = sp.csr_array((np.ones(len(live)), (tail, head)), shape=(size, size))
    order, parent = breadth_first_order(links, 0, directed=False)
    # Each branch outside this tree gets a random mark at both ends. Marks cancel over a subtree,
    # all of them just if no such branch leaves it, and the branch above it is then a bridge.
    child = np.where(parent[tail] == head, tail, np.where(parent[head] == tail, head, 0))
    below, first = np.unique(child, return_index=True)
    in_tree = np.zeros(len(live), dtype=bool)
    in_tree[first[below > 0]] = True
    marks = np.random.default_rng(0).integers(1, 2**63, len(live)) * ~in_tree
    at_node = np.zeros(size, dtype=np.int64)
    np.bitwise_xor.at(at_node, np.append(tail, head), np.tile(marks, 2))
    sums, above = at_node.tolist(), parent.tolist()
    for node in order[:0:-1].tolist():
        sums[above[node]] ^= sums[node]
    return set(live[in_tree & (np.array(sums)[child] == 0)].tolist())


def splitting(network: Network, outages: Collection[Loss]) -> list[Loss]:
    """Those of the outages that split the grid."""
    single = bridges(network) if outages else set()

    def splits(lost: Loss) -> bool:
        if not isinstance(lost, Outage):
            return lost in single
        coupling = network.coupling * in_service(network, lost)
        return bool(lost.branches) and network.islands(coupling)[0] > 1

    return [lost for lost in outages if splits(lost)]


def fatal(network: Network, outages: Collection[Loss]) -> dict[Loss, str]:
    """For each of the outages that leaves no grid to examine, what it does."""
    found, table = dict.fromkeys(splitting(network, outages), SPLITS), network.stored_generators
    for lost in outages:
        if rows := lost_generators(network, lost):
            off = np.isin(np.arange(len(table)), rows)
            if table.is_infinite[rows].any():
                found[lost] = "takes away an infinite bus"
            elif network.ac is not None and table.is_machine[~off].sum() < 2:
                found[lost] = "leaves fewer than two machines"
            elif not taken_up(table, off).any():
                found[lost] = "leaves no generator to take up the output"
    return found
