"""The grid that an outage leaves, and the injections in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..network import Floats, Mask, Network
from ..network.sharing import node_sums
from ..network.switching_off import node_order, taken_up, without_generators
from .outage import Loss, Outage, State, branches_of, lost_generators


def in_service(network: Network, lost: State) -> Mask:
    """The branches that the outage leaves alone."""
    kept = np.ones(network.n_edges, bool)
    kept[branches_of(lost)] = False
    return kept


def can_happen(network: Network, lost: Loss) -> bool:
    """A line that is open or not built cannot fail, nor can a generator that is off."""
    if not isinstance(lost, Outage):
        return bool(network.coupling[lost])
    return bool(network.coupling[branches_of(lost)].any() or lost_generators(network, lost))


def without(network: Network, lost: State) -> Network:
    """The network after the outage. A lost branch keeps its row, with a coupling of zero."""
    if rows := lost_generators(network, lost):
        network = Remainder(network, rows).network
    return _opened(network, lost)


def after(
    network: Network, omega: Floats | None, lost: State, outputs: Floats | None = None
) -> tuple[Network, Floats | None]:
    """`without`, and what becomes there of `omega`. None stands for the network's own.

    `outputs` is `network.outputs_at(omega)`, for callers that keep it.
    """
    if rows := lost_generators(network, lost):
        left, omega = Remainder(network, rows), network.omega if omega is None else omega
        outputs = network.outputs_at(omega) if outputs is None else outputs
        omega = np.array(left.injections(omega, outputs))
        # Without machines only the injections change, so the network's factors still serve.
        network = network if network.ac is None else left.network
    return _opened(network, lost), omega


def _opened(network: Network, lost: State) -> Network:
    if not branches_of(lost):
        return network
    return replace(network, coupling=network.coupling * in_service(network, lost))


class Remainder:
    """A network without the generators `rows`, whose output the others take up.

    Buses keep their places. The node of a lost machine joins them, so the machines' nodes move.
    """

    def __init__(self, network: Network, rows: list[int]) -> None:
        table = network.stored_generators
        self.rows, off = rows, np.isin(np.arange(len(table)), rows)
        self._nodes, self._is_machine = table.node[rows], table.is_machine[rows]
        self._intact, self._off = network, off
        #: For each node, its place in the intact network.
        self.order = node_order(network, off)
        self._shares = node_sums(table.node, taken_up(table, off), network.n_nodes)

    @cached_property
    def network(self) -> Network:
        return without_generators(self._intact, self._off)

    def injections(self, omega: Sequence[Any] | Floats, outputs: Mapping | Floats) -> list[Any]:
        """The injections, from those of the intact grid and the `outputs` by generator's row.

        They may be numbers or Pyomo expressions. A machine's output is its node's injection.
        """
        terms, total = list(omega), 0.0
        for row, node, is_machine in zip(
            self.rows, self._nodes.tolist(), self._is_machine, strict=True
        ):
            output = terms[node] if is_machine else outputs[row]
            terms[node], total = 0.0 if is_machine else terms[node] - output, total + output
        for node in np.flatnonzero(self._shares).tolist():
            terms[node] = terms[node] + float(self._shares[node]) * total
        return [terms[node] for node in self.order.tolist()]

    def pull_back(self, slopes: Floats) -> Floats:
        """Slopes in these injections, as slopes in those of the intact grid."""
        found = slopes[np.argsort(self.order)]
        found[self._nodes[self._is_machine]] = self._shares @ found
        return found
