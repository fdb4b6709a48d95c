"""Flows and λ₂ after the loss of one branch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, some_of
from ..network import BranchRef, Floats, Network
from .clock import check_time
from .flow import Flow, solve_flow, stiffness
from .spectrum import Spectrum

Outages = str | Iterable[BranchRef] | None


def bridges(network: Network) -> set[int]:
    """The branches whose loss splits the grid."""
    import networkx as nx

    live = np.flatnonzero(network.coupling).tolist()
    ends = [frozenset((int(network.tail[e]), int(network.head[e]))) for e in live]
    circuits = Counter(ends)
    cut = {frozenset(pair) for pair in nx.bridges(nx.Graph([tuple(pair) for pair in circuits]))}
    return {e for e, pair in zip(live, ends, strict=True) if pair in cut and circuits[pair] == 1}


def find_lines(network: Network, branches: Iterable[BranchRef]) -> list[int]:
    """`Network.find_edges`, for a use that makes no sense of a machine's link."""
    edges, is_line = network.find_edges(branches), network.is_line
    if links := [network.edge_label(edge) for edge in edges if not is_line[edge]]:
        raise InputError(f"{some_of(links)} is a machine's own reactance, and no line")
    return edges


def resolve_outages(network: Network, outages: Outages) -> tuple[int, ...]:
    """Branch positions for `outages=`. "all" is every branch whose loss leaves one island."""
    if outages is None:
        return ()
    if isinstance(outages, str):
        if outages != "all":
            raise InputError(f'outages must be "all" or a list of branches, got {outages!r}')
        splitting = bridges(network)
        return tuple(e for e in _live_lines(network) if e not in splitting)
    edges = find_lines(network, outages)
    if edges and (fatal := sorted(bridges(network).intersection(edges))):
        raise InputError(
            f"the outage of {some_of(network.edge_label(e) for e in fatal)} splits the grid, "
            "which makes λ₂ zero whatever the dispatch: leave it out of the outages"
        )
    return tuple(edges)


def _live_lines(network: Network) -> list[int]:
    return np.flatnonzero(network.coupling * network.is_line).tolist()


def islanding_note(network: Network, outages: Outages, kept: Collection[int]) -> str | None:
    """What `outages="all"` left out, if anything."""
    left_out = sorted(set(_live_lines(network)).difference(kept))
    if not (isinstance(outages, str) and left_out):
        return None
    return (
        f'outages="all" leaves out those that split {network.name}, after which λ₂ is zero '
        f"whatever the dispatch: branch {some_of(map(network.edge_label, left_out), 3)}."
    )


def without(network: Network, edge: int | None) -> Network:
    """The network with this branch's coupling set to zero, so that positions stay the same."""
    if edge is None:
        return network
    coupling = network.coupling.copy()
    coupling[edge] = 0.0
    return replace(network, coupling=coupling)


@dataclass(frozen=True)
class Survey:
    """By outage: the largest loading, and λ₂ where there is a steady state."""

    loading: dict[int, float]
    lambda2: dict[int, float]

    def worst_case(self, intact: float) -> tuple[float | None, int | None]:
        """The lowest λ₂ of all states, and the outage that gives it, if it is not `intact`.

        λ₂ is None if that outage leaves no steady state.
        """
        if collapsed := [edge for edge in self.loading if edge not in self.lambda2]:
            return None, collapsed[0]
        values: dict[int | None, float] = dict([(None, intact), *self.lambda2.items()])
        worst = min(values, key=values.__getitem__)
        return values[worst], worst


def survey_outages(
    network: Network,
    outages: Collection[int],
    flow: str,
    omega: Floats | None = None,
    *,
    spectrum: bool = True,
    may_split: bool = False,
) -> Survey:
    """Screen these outages; without `spectrum`, their flows alone.

    With `may_split`, some may be bridges, whose loss makes λ₂ zero.
    """
    loading, lambda2 = {}, {}
    if outages:
        screen = OutageScreen(network, flow, omega)
        splitting = bridges(network) if may_split else set()
        # A line that is open or not built cannot fail.
        for edge in (edge for edge in outages if network.coupling[edge]):
            if edge in splitting:
                loading[edge] = lambda2[edge] = 0.0
                continue
            state, value = screen.evaluate(edge, spectrum=spectrum)
            loading[edge] = float(np.abs(state.loading).max())
            if value is not None:
                lambda2[edge] = value
    return Survey(loading, lambda2)


class OutageScreen:
    """Takes out one branch at a time, reusing the intact grid's factors."""

    def __init__(self, network: Network, flow: str = "cutset", omega: Floats | None = None) -> None:
        self._network, self._flow, self._omega = network, flow, omega
        self._intact = solve_flow(network, "cutset", omega)
        self._spectrum = Spectrum(network)

    def evaluate(self, edge: int, *, spectrum: bool = True) -> tuple[Flow, float | None]:
        """The flow without `edge`, which must not be a bridge, and λ₂ if it is a steady state."""
        check_time("screening the outages")
        state = self._state(edge)
        if not (spectrum and state.stable):
            return state, None
        weights = self._network.coupling * stiffness(state.delta, self._flow)[0]
        weights[edge] = 0.0
        return state, float(self._spectrum.lowest(weights).values[0])

    def _state(self, edge: int) -> Flow:
        network, linear = self._network, self._network.linear_flow
        if self._flow == "cutset":
            # A rank-one update: send the lost flow from one end to the other through the rest.
            transfer = np.zeros(network.n_nodes)
            transfer[[network.tail[edge], network.head[edge]]] = 1.0, -1.0
            response = linear.solve(transfer)
            others = 1 - network.coupling[edge] * (transfer @ response)
            if abs(others) > 1e-6:
                lost = network.coupling[edge] * self._intact.delta[edge]
                potential = self._intact.potential + response * lost / others
                delta = linear.incidence @ potential - network.shift
                delta[network.coupling == 0] = delta[edge] = 0.0
                return Flow(network, "cutset", potential, delta)
        return solve_flow(without(network, edge), self._flow, self._omega)
