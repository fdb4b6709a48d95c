"""The immutable, validated network that every other layer works on."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, check_number, warn
from . import edits, graphs, naming
from .arrays import Floats
from .data import BranchRef, NetworkData
from .generators import GeneratorRef
from .outage import Outage

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network(NetworkData):
    """A connected grid, which cannot be changed once it is built.

    Build one with `kopt.load`, `from_edges` or `from_networkx`. Powers and couplings are per unit.

    Attributes:
        node_ids: the id of each node. The arrays by node follow this order.
        omega: each node's net injection ω, which is positive for a supply. They sum to zero.
        damping: each node's weight in λ₂. With machines it is their inertia M, and 0 at the buses.
        n_nodes: the number of nodes.
        tail: the first end of each branch, as a position in `node_ids`.
        head: the second end of each branch, as a position in `node_ids`.
        coupling: each branch's coupling K, which is about 1/x.
        shift: each branch's phase shift, in radians.
        edge_names: the source's own name of each branch, or nothing if it has no names.
        n_edges: the number of branches.
        name: the name that reports show.
        base_mva: the power that one per unit stands for.
        notes: the import report, with every adjustment that was made on the way in.
        merged: the buses that became part of another node, each with the id of that node.
        limits: None, or the arrays `generation`, `generation_min` and `generation_max` by node, and
            `rating` and `emergency` by branch.
        buses: a table of the buses, with their names, voltage levels, areas and loads.
        branches: a table of the lines and transformers, with their circuit ids and ratings.
        generators: a table of the generators in service.

    Example:
        >>> import kopt_pyomo as kopt
        >>> kopt.load("rts96")
        <Network 'rts96': 73 nodes, 120 branches>
    """

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[Sequence[Any]],
        omega: graphs.PerNode | None = None,
        damping: graphs.PerNode | None = None,
        *,
        base_mva: float = 100.0,
        name: str = "network",
    ) -> Network:
        """Build a network from a list of branches.

        Args:
            edges: rows (from, to[, coupling[, shift]]). The coupling is 1 by default, and the shift
                0.
            omega: the injections by node id; a node left out has 0. If they do not sum to zero,
                each node gives up its damping times Σω/Σd, as it does once the grid has locked.
            damping: the nodes' weights by node id; a node left out has 1.
            base_mva: the power that one per unit stands for.
            name: the name that reports show.

        Returns:
            The network.

        Example:
            >>> import kopt_pyomo as kopt
            >>> edges = [("a", "b", 2.0), ("b", "c")]
            >>> kopt.Network.from_edges(edges, omega={"a": 0.5, "c": -0.5}).omega.tolist()
            [0.5, 0.0, -0.5]
        """
        parts = graphs.from_edges(edges, omega, damping)
        return cls(**parts, base_mva=base_mva, name=name, awaits_lines=True)

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        omega: graphs.PerNode | None = None,
        damping: graphs.PerNode | None = None,
        *,
        base_mva: float = 100.0,
    ) -> Network:
        """Build a network from an undirected networkx graph or multigraph.

        Args:
            graph: its edges may carry `coupling` (or `weight`) and `shift`, and its nodes `omega`
                and `damping`. The labels `circuit`, `name`, `kv`, `area` and `pos` are kept.
            omega: the injections by node id, in place of the nodes' attribute.
            damping: the nodes' weights by node id, in place of the nodes' attribute.
            base_mva: the power that one per unit stands for.

        Returns:
            The network.

        Example:
            >>> import networkx as nx
            >>> import kopt_pyomo as kopt
            >>> kopt.Network.from_networkx(nx.cycle_graph(4), omega={0: 1, 2: -1}).n_edges
            4
        """
        parts = graphs.from_networkx(graph, omega, damping)
        return cls(**parts, base_mva=base_mva, name=str(graph.name or "graph"), awaits_lines=True)

    @property
    def buses(self) -> pd.DataFrame:
        """The buses, as the case describes them.

        Returns:
            A DataFrame by bus id, with the columns `name`, `kv`, `area` and `load_mw`. If the case
            has coordinates, it also has `x` and `y`, which on a map are longitude and latitude.
            Unknown text is "", and an unknown number NaN. Buses that were `merged` come last, and
            their load counts at the bus that they joined.

        Example:
            >>> import kopt_pyomo as kopt
            >>> float(kopt.load("rts96").buses.query("area == 2")["load_mw"].sum())
            2850.0
        """
        ids = [self.node_ids[node] for node in np.flatnonzero(self.is_bus).tolist()]
        places = {bus: self.position[bus] for bus in (*ids, *self.merged) if bus in self.position}
        load = self.demand - self.fixed_demand
        return naming.bus_table(self.labels, places, load * self.base_mva)

    @property
    def branches(self) -> pd.DataFrame:
        """The lines and transformers, as the case describes them.

        Returns:
            A DataFrame by row of the branch, with the columns `from`, `to`, `circuit`, `name` and
            `rating_mw`. The first three name the branch anywhere, as (from, to, circuit). Where a
            format has no circuit ids, parallel branches count 1, 2, … in the order of the case.

        Example:
            >>> import kopt_pyomo as kopt
            >>> kopt.load("two-area").branches["circuit"].tolist()[:4]
            ['1', '1', '1', '2']
        """
        rating = self.limits.rating if self.limits else np.full(self.n_edges, np.inf)
        return naming.branch_table(self.circuits, self.edge_names, rating * self.base_mva)

    @property
    def generators(self) -> pd.DataFrame:
        """Every generator in service, with its output at this network's injections.

        Returns:
            A DataFrame with the columns `bus`, `id`, `p_mw`, `min_mw` and `max_mw`. If the network
            has machines, it also has `h`, `xd_prime`, `xd_subtransient`, `mva` and `d`, which are
            NaN for a generator without one. A plain graph has no rows.

        Example:
            >>> import kopt_pyomo as kopt
            >>> kopt.load("two-area").generators["max_mw"].tolist()
            [900.0, 900.0, 900.0, 900.0]
        """
        table = self.generator_table
        extra = table.slack_share * (self.ac.extra if self.ac else 0.0)
        return self.marked(replace(table, power=table.power + extra).frame(self.base_mva))

    def scaled(self, factor: float) -> Network:
        """Multiply every injection by a factor.

        Args:
            factor: the factor for all generation and all demand.

        Returns:
            A copy of the network with the scaled injections.

        Example:
            >>> import kopt_pyomo as kopt
            >>> net = kopt.Network.from_edges([("a", "b")], omega={"a": 0.2, "b": -0.2})
            >>> net.scaled(2).omega.tolist()
            [0.4, -0.4]
        """
        factor = check_number("scale", factor)
        limits = self.limits and replace(self.limits, generation=factor * self.limits.generation)
        ac = self.ac and self.ac.scaled(factor)
        converters = replace(self.converters, power=factor * self.converters.power)
        new = replace(self, omega=factor * self.omega, limits=limits, ac=ac, converters=converters)
        return new.along_curves(self.generator_table.power)

    def stressed(self, stress: float) -> Network:
        """Scale the injections until the most loaded branch has a given loading.

        Args:
            stress: that loading |δ|, which is a branch's cut-set flow over its coupling.

        Returns:
            A copy of the network with the scaled injections.

        Example:
            >>> import kopt_pyomo as kopt
            >>> round(kopt.analyze(kopt.load("rts96").stressed(0.5)).stress, 6)
            0.5
        """
        stress = check_number("stress", stress, at_least=0)
        offset = self.linear_flow.delta(np.zeros(self.n_nodes))
        slope = self.linear_flow.delta(self.omega) - offset
        loaded = np.abs(slope) > 1e-13 * np.abs(slope).max()
        if not (self.omega.any() and loaded.any()):
            raise InputError(f"cannot stress {self.name}: all its injections are zero")
        factor = ((stress - np.sign(slope) * offset)[loaded] / np.abs(slope[loaded])).min()
        loading = np.abs(offset + max(factor, 0.0) * slope)
        if loading.max() > stress + 1e-9:
            raise InputError(
                f"no scale of the injections gives stress {stress:g}: phase shifts keep branch "
                f"{self.edge_label(int(loading.argmax()))} at |δ| = {loading.max():.3g}"
            )
        return self.scaled(max(float(factor), 0.0))

    def with_values(
        self,
        *,
        omega: graphs.PerNode | None = None,
        coupling: Sequence[float] | Floats | None = None,
        damping: graphs.PerNode | None = None,
    ) -> Network:
        """Give the same nodes and branches new values.

        Args:
            omega: all injections in the order of `node_ids`, or a mapping by node id, which changes
                only the nodes that it names. The injections must still sum to zero.
            coupling: the couplings of all branches.
            damping: the nodes' weights, in the same forms as `omega`.

        Returns:
            A copy of the network with those values.

        Example:
            >>> import kopt_pyomo as kopt
            >>> net = kopt.Network.from_edges([("a", "b"), ("b", "c")])
            >>> net.with_values(omega={"a": 0.3, "b": -0.3}).omega.tolist()
            [0.3, -0.3, 0.0]
        """
        changed = replace(
            self,
            damping=graphs.per_node("damping", damping, self.node_ids, self.damping),
            coupling=self.coupling if coupling is None else np.asarray(coupling),
        )
        if omega is None:
            return changed
        wanted = graphs.per_node("omega", omega, self.node_ids, self.omega)
        return changed.with_omega(wanted).along_curves(self.generator_table.power)

    def without(self, *outages: BranchRef | GeneratorRef | Outage) -> Network:
        """Take branches and generators out of service, as an edit of the case would.

        The slack makes up for a lost output, unlike in a screen of outages, where all machines do.
        If the grid splits, the largest island is kept, with a warning. The branches that remain get
        new rows.

        Args:
            *outages: branches, generators and `Outage`, which are all lost together.

        Returns:
            The network that remains, with its AC power flow solved anew if it has machines.

        Example:
            >>> import kopt_pyomo as kopt
            >>> round(kopt.analyze(kopt.load("rts96").without((318, 223))).lambda2, 4)
            0.3088
        """
        return _warned(*edits.without(self, outages))

    def with_dispatch(
        self,
        generation: Mapping[Any, float] | None = None,
        load: Mapping[Any, float] | None = None,
        commitment: Mapping[Any, bool] | None = None,
    ) -> Network:
        """Change outputs, loads and which generators run. The slack takes the rest.

        Each argument is a mapping or a Series, and changes only what it names.

        Args:
            generation: outputs in MW, by (bus, id) or by an id that is unique.
            load: each bus's `load_mw`. A load keeps its power factor.
            commitment: whether each generator runs. It may be one that is off in the case.

        Returns:
            The network at that dispatch, with its AC power flow solved anew if it has machines.

        Example:
            >>> import kopt_pyomo as kopt
            >>> net = kopt.load("two-area").with_dispatch({(1, "1"): 600}, load={9: 1700})
            >>> net.generators["p_mw"].round().tolist()
            [600.0, 700.0, 738.0, 700.0]
        """
        return _warned(*edits.with_dispatch(self, generation, load, commitment))

    def with_generator(
        self, bus: Hashable, id: str | int, p_mw: float, max_mw: float, **machine: float
    ) -> Network:
        """Add a plant, for whose output the slack makes room.

        An inverter feeds no reactive power. A machine holds the voltage that its bus has, within
        the reactive power that a power factor of 0.85 leaves of its `mva`.

        Args:
            bus: the bus that it feeds.
            id: its id, which no other generator at that bus may have.
            p_mw: its output.
            max_mw: its largest output. The least is 0.
            **machine: `h` and `xd_prime`, and optionally `mva` (by default `max_mw`/0.85), `d` and
                `xd_subtransient`. Without them the plant is an inverter.

        Returns:
            The network with that plant.

        Example:
            >>> import kopt_pyomo as kopt
            >>> net = kopt.load("two-area").with_generator(8, "wind", p_mw=200, max_mw=300)
            >>> net.generators["id"].tolist()
            ['1', '1', '1', '1', 'wind']
        """
        return _warned(*edits.with_generator(self, bus, id, p_mw, max_mw, machine))


def _warned(network: Network, cautions: list[str]) -> Network:
    for caution in cautions:
        warn(caution)
    return network


def check_network(network: object, *, swings: bool = True) -> Network:
    """The network, if it is connected. One that `swings` must also have a λ₂."""
    if not isinstance(network, Network):
        raise InputError(
            f"expected a kopt.Network, got {type(network).__name__}; kopt.load makes one"
        )
    if network.awaits_lines:
        network.require_connected(network.coupling)
    if swings and np.count_nonzero(network.damping) < 2:
        only = "infinite buses" if network.stored_generators.is_infinite.any() else "one"
        raise InputError(
            f"a swing needs at least two machines in service, and {network.name} has only {only}; "
            "that is enough only for its system strength"
        )
    return network
