"""What a host says of its buses and generators, and the terms by node that follow from it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.numvalue import is_fixed
from pyomo.core.expr.visitor import replace_expressions

from ...errors import InputError
from ...network import Floats, Mask, Network
from ...network.power_flow import Circuit
from ...network.switching_off import without_generators
from ...network.voltage_control import ReactiveBalances
from ...numerics.ac.inputs import node_reactive
from ...pyomo_tools.rows import Term, evaluate
from .arguments import STATUS_TOLERANCE, whole_status

#: Rows of the table of generators.
Rows = frozenset[int]


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The arguments of one member of a block, where its generators matter."""

    #: The network as the user gave it, with all its generators.
    network: Network
    #: Each bus's net total; or, if the host names the machines' nodes, each node's injection.
    injection: list[Term]
    #: These two go by row of the table of generators. None stands for an argument left out.
    generation: dict[int, Term] | None = None
    commitment: dict[int, Term] | None = None
    #: These two go by the node of a bus.
    voltage: dict[int, Term] | None = None
    reactive: dict[int, Term] | None = None
    #: By row, the output of each generator without a machine, if an outage or a floor needs those.
    output: dict[int, Term] = field(default_factory=dict)

    @property
    def named(self) -> dict[int, Term]:
        """The outputs that the host gives."""
        return self.generation or {}

    @property
    def is_by_bus(self) -> bool:
        return len(self.injection) == self.network.n_buses

    def known_off(self, block: str) -> Rows:
        """The generators that no solver can switch on. `block` is the name for messages."""
        table, off = self.network.generator_table, set()
        for row, status in (self.commitment or {}).items():
            if is_fixed(status):
                value = evaluate(status)
                if not np.isnan(value) and not whole_status(value, table.label(row), block):
                    off.add(row)
            elif (highest := compute_bounds_on_expr(status)[1]) is not None and highest <= 0:
                off.add(row)
        if infinite := [row for row in off if table.is_infinite[row]]:
            raise InputError(
                f"{block}: {table.label(infinite[0])} is an infinite bus, and never off"
            )
        if self.network.machines and (count := self.running_machines(frozenset(off))) < 2:
            raise InputError(
                f"{block}: λ₂ is a swing between machines, but the commitment leaves {count} "
                "running; deactivate the block and its floor"
            )
        return frozenset(off)

    def now_off(self) -> Rows:
        """The generators whose status is 0 at the host's present values."""
        statuses = (self.commitment or {}).items()
        return frozenset(row for row, status in statuses if evaluate(status) <= STATUS_TOLERANCE)

    def undecided_machines(self) -> int:
        """How many machines count as running only because their status is still a decision."""
        is_machine = self.network.generator_table.is_machine
        statuses = (self.commitment or {}).items()
        return sum(bool(is_machine[row]) and not is_fixed(status) for row, status in statuses)

    def running_machines(self, off: Rows) -> int:
        return int(np.delete(self.network.generator_table.is_machine, list(off)).sum())

    def grid(self, off: Rows) -> Network:
        """The network without these generators."""
        rows = np.arange(len(self.network.generator_table))
        return without_generators(self.network, np.isin(rows, list(off))) if off else self.network

    def node_injections(self, off: Rows, grid: Network) -> list[Term]:
        """The injection of each node of `grid`, which lacks the generators `off`.

        Net totals by bus hold no losses, so those are drawn where the network has them, and made
        by the slack. The sum stays as it is.
        """
        table, size = self.network.generator_table, self.network.n_buses
        terms = self.by_node(off)
        for row in sorted(row for row in off if table.is_machine[row]):
            node, bus = table.node[row], table.bus_node[row]
            terms[bus], terms[node] = _plus(terms[bus], terms[node]), 0.0
        terms[size:] = [terms[self.network.position[node]] for node in grid.node_ids[size:]]
        if not self.is_by_bus:
            return terms
        return [_plus(*pair) for pair in zip(terms, _losses(grid).tolist(), strict=True)]

    def held_voltages(self, grid: Network) -> dict[int, Term]:
        """The host's voltages at the nodes that the generators of `grid` hold."""
        table, given = grid.generator_table, self.voltage or {}
        pairs = zip(table.holds.tolist(), table.bus_node.tolist(), strict=True)
        # Under remote control, a value for the held bus comes before one for the generator's own.
        remote = {held: given[own] for held, own in pairs if held >= 0 and own in given}
        assert grid.ac is not None
        direct = {node: term for node, term in given.items() if not np.isnan(grid.ac.held[node])}
        return dict(sorted((remote | direct).items()))

    def reactive_by_node(self, grid: Network, injection: list[Term]) -> dict[int, Term]:
        """The entries of `node_reactive` that give `grid` the host's reactive injections.

        At a bus with machines, they make the difference, and the load keeps its power factor.
        """
        if not self.reactive:
            return {}
        assert grid.ac is not None
        own, supplies, terms = node_reactive(grid), suppliers(grid), {}
        shares, at_bus = sharing_by_size(grid), Circuit(grid).by_bus(own).tolist()
        for bus in (bus for bus in self.reactive if not supplies[bus]):
            ratio, row = float(grid.ac.reactive_ratio[bus]), slice(*shares.indptr[bus : bus + 2])
            change = self.reactive[bus] - ratio * injection[bus] - at_bus[bus]
            for node, share in zip(
                shares.indices[row].tolist(), shares.data[row].tolist(), strict=True
            ):
                terms[node] = share * change + float(own[node])
        return dict(sorted(terms.items()))

    def by_bus(self, prices: Floats, off: Rows, grid: Network) -> Floats:
        """The price of each bus's net total, from that of each node of `grid`: see `by_node`."""
        table, totals = self.network.generator_table, prices[: self.network.n_buses].copy()
        for bus, rows in self.unnamed_machines(off).items():
            nodes = [grid.position[self.network.node_ids[node]] for node in table.node[rows]]
            totals[bus] = np.average(prices[nodes], weights=table.mva[rows])
        return totals

    def unnamed_machines(self, off: Rows) -> dict[int, list[int]]:
        """By node of a bus: the rows of the running machines that `generation` leaves out."""
        table, found = self.network.generator_table, defaultdict(list)
        for row in np.flatnonzero(table.is_machine).tolist() if self.is_by_bus else ():
            if row not in off and row not in self.named:
                found[int(table.bus_node[row])].append(row)
        return dict(found)

    def unexplained(self, off: Rows) -> list[Term]:
        """By bus: the net total less the named outputs, and less the network's own for the rest.

        The rest is the bus's demand and its unnamed inverters. What remains is therefore what the
        bus's unnamed machines are taken to make.
        """
        table, own = self.network.generator_table, self.own_injections()
        made = self.own_outputs()
        terms = [_plus(net, -rest) for net, rest in zip(self.injection, own.tolist(), strict=False)]
        for row in sorted({*off, *self.named}):
            stored = 0.0 if table.is_machine[row] else float(made[row])
            bus = table.bus_node[row]
            terms[bus] = _plus(terms[bus], stored - self.named.get(row, 0.0))
        return terms

    def rescaled(self, replacements: dict[int, Term], unit: float) -> Dispatch:
        """With some variables replaced, by their ids, and powers measured in `unit`."""

        def replaced(terms: dict[int, Term] | None, unit: float = 1.0) -> dict[int, Term] | None:
            return terms and {
                k: replace_expressions(t, replacements) / unit for k, t in terms.items()
            }

        return replace(
            self,
            network=self.network if unit == 1 else self.network.rebased(unit),
            injection=[replace_expressions(term, replacements) / unit for term in self.injection],
            generation=replaced(self.generation, unit),
            commitment=replaced(self.commitment),
            voltage=replaced(self.voltage),
            reactive=replaced(self.reactive, unit),
            output=replaced(self.output, unit) or {},
        )

    def own_injections(self) -> Floats:
        """The network's injections as a lossless host would have them."""
        return self.network.omega - _losses(self.network)

    def own_outputs(self) -> Floats:
        """The generators' outputs in the network, less the losses that they make."""
        table = self.network.generator_table
        return table.power - table.slack_share * _total_losses(self.network)

    def by_node(self, off: Rows) -> list[Term]:
        """The host's injections, with each net total divided between the bus and its machines.

        Unnamed machines share the change from the network's own dispatch, by their size.
        """
        if not self.is_by_bus:
            return list(self.injection)
        table, own = self.network.generator_table, self.own_injections()
        terms: list[Term] = [*self.injection, *[0.0] * len(table.nodes)]
        unnamed = self.unnamed_machines(off)
        unexplained = self.unexplained(off) if unnamed else []
        for bus, rows in unnamed.items():
            nodes, terms[bus] = table.node[rows], float(own[bus])
            shares = table.mva[rows] / table.mva[rows].sum()
            for node, share in zip(nodes, shares.tolist(), strict=True):
                terms[node] = share * unexplained[bus] + float(own[node] - share * own[nodes].sum())
        made = self.own_outputs()
        for row in sorted({*off, *self.named}):
            bus, output = int(table.bus_node[row]), self.named.get(row, 0.0)
            if table.is_machine[row]:
                terms[table.node[row]] = output
                terms[bus] = terms[bus] if bus in unnamed else _plus(terms[bus], -output)
            elif bus in unnamed:
                terms[bus] = _plus(terms[bus], output - float(made[row]))
        return terms


def suppliers(network: Network) -> Mask:
    """The buses whose reactive power follows from the power flow, since they hold a voltage."""
    assert network.ac is not None
    return ReactiveBalances(network.ac, network.stored_generators).supplies


def sharing_by_size(network: Network) -> sp.csr_array:
    """Each node's share of a bus's change: the machines there share it, or the bus keeps it."""
    machines, size = network.machines, network.n_buses
    assert machines is not None
    totals = np.bincount(machines.bus_node, machines.mva, size)
    plain = np.flatnonzero(totals == 0)
    shares = np.append(machines.mva / totals[machines.bus_node], np.ones(len(plain)))
    places = np.append(machines.bus_node, plain), np.append(machines.node, plain)
    return sp.csr_array((shares, places), (size, network.n_nodes))


def _total_losses(network: Network) -> float:
    assert network.ac is not None
    return float(network.ac.losses.sum())


def _losses(network: Network) -> Floats:
    """By node: the part of its injection that makes the losses, or that draws them."""
    assert network.ac is not None
    drawn = np.pad(network.ac.losses, (0, network.n_nodes - network.n_buses))
    return network.ac.slack * _total_losses(network) - drawn


def _plus(term: Term, other: Term) -> Term:
    """The sum. Adding 0 leaves a variable a variable, which spares the block one of its own."""
    return term if isinstance(other, float) and not other else term + other
