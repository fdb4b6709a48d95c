"""A point of a problem, and the region of points that a constraint set allows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..network import Floats, Ints, Network, NewBranches

#: The lower and the upper bound of each entry of an array.
Bounds = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Point:
    """The decisions of a problem: an injection for each node, and a coupling for each branch."""

    omega: Floats
    coupling: Floats
    #: The voltage at which each bus is held, or NaN. None stands for the network's own.
    voltage: Floats | None = None
    #: The values of the variables that a user's own sets declare, by name, where they are known.
    own: Mapping[str, float] = field(default_factory=dict)
    #: Each generator's output. None shares the change at each node as usual.
    output: Floats | None = None

    def times(self, unit: float) -> Point:
        """The same point with every power multiplied by `unit`."""
        output = None if self.output is None else unit * self.output
        return replace(self, omega=unit * self.omega, coupling=unit * self.coupling, output=output)


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    """What constraint sets allow, in per unit, as far as bounds, sums and a budget can say it.

    Solvers and proofs read this, and never the type of a set. It may allow more than the sets do.
    """

    #: Whether it allows just what the sets do. Proofs and lazy models need that.
    complete: bool = False
    #: The nodes whose injections are decisions. Bounds on `omega` or a `norm_floor` imply all.
    movable: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    #: The bounds on the injections, or None if there are none.
    omega: Bounds | None = None
    #: The limit on the power moved, Σ|Δω|/2.
    most_moved: float = np.inf
    #: The c of a lone constraint ‖ω‖² ≥ c, which some methods take though it is not convex.
    norm_floor: float | None = None
    #: Whether the sets keep the case's generator limits themselves. The ratings then hold too.
    keeps_limits: bool = False
    #: Whether this is a problem of the paper, which knows the case's limits only on request.
    ignores_limits: bool = False
    #: The branches whose couplings are decisions, in rising order, and the bounds on those.
    tuned: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    coupling: Bounds | None = None
    #: Groups of branches, each with the sum that its couplings keep.
    sums: tuple[tuple[Ints, float], ...] = ()
    #: The most by which a generator's voltage set point moves, if the set points are decisions.
    voltage_change: float | None = None
    #: The lines that may be built, and the most that those built may cost.
    candidates: NewBranches | None = None
    line_budget: float = 0.0


def intersection(regions: Sequence[Region], network: Network) -> Region:
    """The region that all of these allow."""
    low, high = np.zeros(network.n_edges), np.full(network.n_edges, np.inf)
    for each in regions:
        if each.coupling is not None:
            own = each.tuned
            low[own], high[own] = tightest([(low[own], high[own]), each.coupling])
    tuned = np.unique(np.concatenate([each.tuned for each in regions]))
    boxes = [each.omega for each in regions if each.omega is not None]
    floors = [each.norm_floor for each in regions if each.norm_floor is not None]
    changes = [each.voltage_change for each in regions if each.voltage_change is not None]
    lines = next((each for each in regions if each.candidates is not None), Region())
    return Region(
        complete=all(each.complete for each in regions),
        movable=np.unique(np.concatenate([each.movable for each in regions])),
        omega=tightest(boxes) if boxes else None,
        most_moved=min(each.most_moved for each in regions),
        norm_floor=max(floors, default=None),
        keeps_limits=any(each.keeps_limits for each in regions),
        ignores_limits=any(each.ignores_limits for each in regions),
        tuned=tuned,
        coupling=(low[tuned], high[tuned]),
        sums=tuple(group for each in regions for group in each.sums),
        voltage_change=min(changes, default=None),
        candidates=lines.candidates,
        line_budget=lines.line_budget,
    )


def tightest(boxes: Sequence[Bounds]) -> Bounds:
    """The bounds that keep all of these."""
    return np.max([low for low, _ in boxes], axis=0), np.min([high for _, high in boxes], axis=0)


def set_point_nodes(network: Network) -> list[int]:
    """The buses whose voltage a generator holds. That of an infinite bus is given, and left out."""
    table = network.generator_table
    held = np.setdiff1d(table.holds[table.holds >= 0], table.holds[table.is_infinite])
    return held.tolist()


def generator_range(network: Network) -> Bounds:
    """The injections that the generators can reach within their limits, while the loads stay."""
    if (limits := network.limits) is None:
        raise InputError(
            f"{network.name} has no generator limits, which Redispatch needs: load a grid "
            "case, or use FixedDemand"
        )
    down, up = limits.generation_min - limits.generation, limits.generation_max - limits.generation
    return network.omega + down, network.omega + up
