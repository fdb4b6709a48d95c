"""What a strength block states: the grid, and the host's expressions for what it decides."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pyomo.core.expr.visitor import replace_expressions

from ...errors import InputError, some_of, warn
from ...measures.strength.grid import GroundedGrid
from ...measures.strength.outages import after_loss, loss_label, reported, weakest_outages
from ...network import Floats, Network
from ...outages import Loss, State
from ...pyomo_tools.rows import Term, evaluate
from ..host.injections import current_values

#: Solvers leave a status, a coupling or an output that should be zero this far from it, relative.
_NOISE = 1e-7


@dataclass(frozen=True, eq=False)
class StrengthPhysics:
    grid: GroundedGrid
    #: The output of the inverters that the host names, by the generator's row.
    output: dict[int, Term]
    #: By branch row: a line's coupling, or the status of the machine whose link it is.
    decided: dict[int, Term]
    outages: tuple[Loss, ...]

    @classmethod
    def of(
        cls,
        network: Network,
        generation: dict[int, Term],
        commitment: dict[int, Term],
        coupling: dict[int, Term],
        outages: tuple[Loss, ...],
    ) -> StrengthPhysics:
        """`generation` and `commitment` are by the generator's row, and `coupling` by branch."""
        table, output, decided = network.generator_table, {}, dict(coupling)
        for row, status in commitment.items():
            if table.is_machine[row]:
                decided[int(table.link[row])] = status
            else:
                output[row] = float(table.power[row]) * status
        # An output that the host gives is already zero while its inverter is off.
        output |= {row: term for row, term in generation.items() if not table.is_machine[row]}
        return cls(GroundedGrid(network), output, decided, outages)

    @property
    def per_decision(self) -> Floats:
        """The weight that each entry of `decided` gives its branch, for each unit of its value."""
        grid = self.grid
        return np.where(grid.network.is_line, grid.per_coupling, grid.weights)[list(self.decided)]

    def weights(self) -> Floats:
        """The branches' present weights, or the network's own where a variable has no value."""
        weights, edges, factor = self.grid.weights.copy(), list(self.decided), self.per_decision
        values = factor * current_values(list(self.decided.values()), weights[edges] / factor)
        weights[edges] = np.where(values > _NOISE * self.closed_weights()[edges], values, 0.0)
        return weights

    def closed_weights(self) -> Floats:
        """The weights with every machine on, and a typical one for each line that is not built."""
        weights, edges = self.grid.weights.copy(), list(self.decided)
        if not weights[edges].all():
            weights[edges] = np.where(
                weights[edges], weights[edges], np.median(weights[weights > 0])
            )
        return weights

    def power(self) -> Floats:
        """Each generator's present output, or the network's own where a variable has no value."""
        network, rows = self.grid.network, list(self.output)
        power = network.generator_table.power.copy()
        power[rows] = current_values(list(self.output.values()), power[rows])
        return np.where(np.abs(power) > _NOISE * network.unit, power, 0.0)

    def possible_output(self) -> Floats:
        """By node: how many of its inverters have an output, or may have one."""
        possible = self.grid.network.generator_table.power > 0
        possible[list(self.output)] = True
        return self.grid.by_node(possible.astype(float))

    def worst_case(self) -> tuple[float, State]:
        """The true gSCR at the host's present values, and the outage that gives it, if any does."""
        grid, weights, power = self.grid, self.weights(), self.power()
        intact = grid.modes(weights, grid.by_node(power)).gscr
        for lost, gscr in weakest_outages(grid, weights, power, self.outages, 1, intact).items():
            return gscr, lost
        return intact, None

    def require_values(self, where: str) -> None:
        network = self.grid.network
        unknown = [
            network.generator_table.label(row)
            for row, term in self.output.items()
            if np.isnan(evaluate(term))
        ]
        unknown += [
            loss_label(network, e) for e, k in self.decided.items() if np.isnan(evaluate(k))
        ]
        if unknown:
            raise InputError(
                f"{where}: {some_of(unknown, 3)} has no value yet; solve the model, or give its "
                "variables values"
            )

    def check(self, where: str) -> None:
        """Refuse what cuts cannot state, and warn of a block that states nothing."""
        network = self.grid.network
        if negative := [network.edge_label(e) for e in self.decided if network.coupling[e] < 0]:
            raise InputError(
                f"{where}: the negative coupling of {some_of(negative)} cannot be decided"
            )
        self.require_convex(None, where)
        if not self.possible_output().any():
            warn(
                f"No inverter of {where} has any output, so its floor always holds. Only "
                "generators without a machine count as inverters."
            )

    def require_convex(self, lost: State, where: str) -> None:
        """Cuts hold if negative reactances vanish with the buses at which nothing is decided."""
        network, edges = self.grid.network, list(self.decided)
        if self.grid.weights.min() >= 0:
            return
        kept, least = self.possible_output() > 0, after_loss(network, self.grid.weights, lost)
        kept[network.tail[edges]] = kept[network.head[edges]] = True
        least[edges] = 0.0
        if self.grid.has_negative_mode(least, kept):
            after = (
                ""
                if lost is None
                else f" after losing {loss_label(network, reported(network, lost) or 0)}"
            )
            raise InputError(
                f"{where}: a negative reactance next to an inverter, or to what the host decides, "
                f'makes the floor non-convex{after}; load {network.name} with negative="abs"'
            )

    def rescaled(self, replacements: dict[int, Term]) -> StrengthPhysics:
        """With some variables replaced, by their ids."""
        output, decided = (
            {key: replace_expressions(term, replacements) for key, term in terms.items()}
            for terms in (self.output, self.decided)
        )
        return replace(self, output=output, decided=decided)
