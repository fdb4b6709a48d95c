"""The grid as its inverters see it, and its weakest modes.

B is the Laplacian of the branches' 1/(x·tap), grounded through each machine's 1/x″d. With the
inverters' output P by bus, the modes solve B·v = ratio·diag(P)·v, and the lowest ratio is the gSCR.
A machine's link is a branch to a node that is held at zero, so one weight for each of the network's
branches describes any commitment and any outage.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from ... import sizes
from ...network import Floats, Ints, Mask, Network
from ...network.laplacian import Laplacian
from .sources import for_strength

#: A source without any reactance is this many times as strong as the strongest branch.
_IDEAL_SOURCE = 1e8


@dataclass(frozen=True, eq=False)
class WeakModes:
    """Ascending ratios, and a row v over all nodes for each, with Σ P·v² = 1."""

    ratios: Floats
    vectors: Floats

    @property
    def gscr(self) -> float:
        """The lowest ratio. It is infinite if no inverter has any output."""
        return float(self.ratios[0]) if len(self.ratios) else np.inf


class GroundedGrid:
    """B of one network, for any `weights` of its branches and any `output` at its nodes.

    Both refer to `self.network`, which may have more of them than the network that was given.
    """

    def __init__(self, network: Network) -> None:
        self.network = network = for_strength(network)
        table = network.generator_table
        self._is_bus = np.arange(network.n_nodes) < network.n_buses
        self._factors = Laplacian(network.tail, network.head, self._is_bus)
        #: 1/(x·tap) for each unit of a line's coupling, which also holds the solved voltages.
        self.per_coupling = np.ones(network.n_edges)
        if network.ac is not None:
            self.per_coupling = 1 / (network.ac.strength * network.ac.tap)
        #: The weights with every machine running.
        self.weights: Floats = network.coupling * self.per_coupling
        machines = table[table.is_machine]
        known = ~np.isnan(machines.xd_subtransient)
        reactance = np.where(known, machines.xd_subtransient, machines.xd_prime)
        with np.errstate(divide="ignore"):
            sources = machines.susceptance(reactance, network.base_mva)
        ideal = _IDEAL_SOURCE * np.abs(self.weights[network.is_line]).max(initial=1.0)
        self.weights[machines.link] = np.minimum(sources, ideal)

    def by_node(self, output: Floats) -> Floats:
        """The generators' output summed by node. Machines and negative outputs do not count."""
        table = self.network.generator_table
        counted = np.where(table.is_machine, 0.0, np.maximum(output, 0.0))
        return np.bincount(table.bus_node, counted, self.network.n_nodes).astype(float)

    def differences(self, vectors: Floats) -> Floats:
        """v_tail − v_head of each branch, along the last axis."""
        return vectors[..., self.network.tail] - vectors[..., self.network.head]

    def unfed_islands(self, weights: Floats) -> Ints:
        """For each node, the number of its island if no machine runs there, and else −1."""
        network = self.network
        if network.machines is not None and weights.all():
            return np.full(network.n_nodes, -1)
        live = weights != 0
        links = np.ones(live.sum()), (network.tail[live], network.head[live])
        graph = sp.coo_array(links, shape=(network.n_nodes,) * 2)
        island = connected_components(graph, directed=False)[1]
        return np.where(np.isin(island, island[~self._is_bus]), -1, island)

    def factor(self, weights: Floats, unfed: Ints) -> Laplacian:
        """The factors of B, valid until the next call. Unfed islands get a ground of their own."""
        return self._factors.factor(weights, np.where(unfed >= 0, np.abs(weights).max() or 1, 0.0))

    def modes(self, weights: Floats, output: Floats, count: int = 1) -> WeakModes:
        """The `count` weakest modes. Each island with output but no machine has the ratio 0."""
        unfed = self.unfed_islands(weights)
        stranded = np.unique(unfed[(output > 0) & (unfed >= 0)])[:count]
        if len(stranded):
            inside = (unfed == stranded[:, None]).astype(float)
            return WeakModes(np.zeros(len(inside)), inside / np.sqrt(inside @ output)[:, None])
        if not output.any():
            return WeakModes(np.zeros(0), np.zeros((0, len(output))))
        return _weakest(self.factor(weights, unfed), output, count)

    def own_impedances(self, weights: Floats, nodes: Ints) -> Floats:
        """(B⁻¹)_ii, the short-circuit reactance at these nodes. It is infinite where unfed."""
        unfed = self.unfed_islands(weights)
        impedances = self.factor(weights, unfed).inverse_diagonal(nodes)
        return np.where(unfed[nodes] >= 0, np.inf, impedances)

    def has_negative_mode(self, weights: Floats, kept: Mask) -> bool:
        """Whether B is indefinite once all nodes but the `kept` ones are reduced away.

        That is so if B has more negative pivots than the block of the other nodes.
        """
        if weights.min() >= 0:
            return False
        network, inner = self.network, self._is_bus & ~kept
        # A faint ground keeps islands from making either matrix singular.
        faint = np.full(network.n_nodes, 1e-9 * np.median(np.abs(weights[weights != 0])))
        count = self._factors.factor(weights, faint).negative_pivots()
        if count and inner.any():
            block = Laplacian(network.tail, network.head, inner)
            count -= block.factor(weights, faint).negative_pivots()
        return count > 0


def _weakest(factors: Laplacian, output: Floats, count: int) -> WeakModes:
    """The ratios are 1/μ for the largest eigenvalues μ of √P·B⁻¹·√P, over the nodes with output."""
    nodes = np.flatnonzero(output)
    root, size = np.sqrt(output[nodes]), len(nodes)

    def voltages(currents: Floats) -> Floats:
        rights = np.zeros((len(currents), len(output)))
        rights[:, nodes] = root * currents
        return factors.solve_rows(rights)

    def product(current: Floats) -> Floats:
        return root * voltages(current.reshape(1, -1))[0, nodes]

    if size <= max(sizes.DENSE_INVERTER_BUSES, 2 * count):
        values, standard = np.linalg.eigh(root * voltages(np.eye(size))[:, nodes])
    else:
        start = np.random.default_rng(0).uniform(0.5, 1.5, size)
        operator = LinearOperator((size, size), product, dtype=float)
        values, standard = eigsh(operator, count, which="LA", v0=start, tol=1e-12)
    order = np.argsort(-values)[:count]
    order = order[values[order] > 1e-14 * np.abs(values).max()]
    return WeakModes(1 / values[order], voltages(standard.T[order]) / values[order, None])
