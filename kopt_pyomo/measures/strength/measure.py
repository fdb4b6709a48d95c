"""The gSCR as a measure."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...network import Floats, Network
from ...numerics.ac.sensitivity import Gradient, stacked
from ...numerics.clock import check_time
from ...numerics.flow import FlowModel
from ...outages import Loss, Outages, State, bridges, read_outages
from ..measure import Measure, Reading
from . import assumptions
from .grid import GroundedGrid
from .outages import left_after, weakest_outages
from .sources import for_strength


@dataclass(frozen=True)
class Strength(Measure):
    """It needs no power flow, so it has a value even where an outage splits the grid."""

    name: ClassVar[str] = "strength"
    column: ClassVar[str] = "gscr"
    title: ClassVar[str] = "gSCR"
    reads_outputs: ClassVar[bool] = True

    def for_study(self, network: Network, flow: FlowModel) -> Self:
        assumptions.require_generators(network)
        assumptions.generator_notes(network)
        return self

    def at(self, network: Network, omega: Floats, below: float, near: Reading | None) -> Reading:
        return self.read(network, omega)

    def read(
        self,
        network: Network,
        omega: Floats,
        lost: State = None,
        below: float = -np.inf,
        near: Reading | None = None,
    ) -> Reading:
        return _reading(network, *_grid_at(network, omega), lost)

    def survey(
        self, network: Network, omega: Floats, states: Collection[State]
    ) -> Iterator[tuple[State, Reading]]:
        grid, power = _grid_at(network, omega)
        return ((lost, _reading(network, grid, power, lost).light()) for lost in states)

    def lowest(
        self, network: Network, omega: Floats, states: Collection[State]
    ) -> Iterator[tuple[State, Reading]]:
        (grid, power), outages = _grid_at(network, omega), [s for s in states if s is not None]
        if None in states:
            yield None, _reading(network, grid, power, None).light()
        for lost, gscr in weakest_outages(grid, grid.weights, power, outages, 1).items():
            yield lost, Reading(np.array([gscr]))

    def fatal(self, network: Network, outages: Collection[Loss]) -> dict[Loss, str]:
        return {}

    def named(self, network: Network, given: Outages) -> dict[Loss, bool]:
        read = read_outages(for_strength(network), given, machines=True)
        # The step-ups that `for_strength` adds are no branches of the case.
        return {k: named for k, named in read.items() if not _is_beyond(network, k)}

    def outages(
        self, network: Network, given: Outages, built: Network | None = None
    ) -> tuple[Loss, ...]:
        return self.outages_and_notes(network, given)[0]

    def outages_and_notes(
        self, network: Network, given: Outages
    ) -> tuple[tuple[Loss, ...], list[str]]:
        """A branch that splits the grid counts only if it was named, and else gets a note."""
        read = self.named(network, given)
        splitting = bridges(network) if read else set()
        left_out = [edge for edge in sorted(splitting) if read.get(edge) is False]
        kept = tuple(lost for lost, named in read.items() if named or lost not in splitting)
        return kept, assumptions.splitting_note(network, left_out)


def _is_beyond(network: Network, lost: Loss) -> bool:
    return isinstance(lost, int) and lost >= network.n_edges


def _grid_at(network: Network, omega: Floats) -> tuple[GroundedGrid, Floats]:
    return GroundedGrid(network), np.append(network.outputs_at(omega), network.converters.power)


def _reading(network: Network, grid: GroundedGrid, power: Floats, lost: State) -> Reading:
    check_time("finding the gSCR")
    weights, output = left_after(grid, grid.weights, power, lost)
    modes = grid.modes(weights, output)

    def gradient() -> Gradient:
        """In the couplings alone, since the floor's own cuts take the outputs."""
        slopes = (grid.per_coupling * grid.differences(modes.vectors[0]) ** 2)[: network.n_edges]
        none = np.zeros(network.n_nodes)
        return stacked([Gradient(none, none[: network.n_buses], slopes, none)])

    return Reading(modes.ratios, gradient)
