"""Generator limits and branch ratings of a case, summed per node."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np

from ..errors import InputError
from .arrays import Floats
from .generators import GeneratorTable
from .sharing import node_sums

_NONE = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Limits:
    """The generators' outputs and limits by node, and the ratings by branch, all per unit.

    A node's demand is its `generation` less its injection.

    A node without generators has 0 in all three generation arrays. A limit that the case does
    not give is infinite.
    """

    generation: Floats
    generation_min: Floats
    generation_max: Floats
    rating: Floats
    #: The ratings for the time after an outage. It is 0, or ends, where the case gives none.
    emergency: Floats = field(default_factory=_NONE.copy)

    def __post_init__(self) -> None:
        given = self.emergency[: len(self.rating)]
        object.__setattr__(self, "emergency", np.pad(given, (0, len(self.rating) - len(given))))
        for name in (each.name for each in fields(self)):
            values = np.array(getattr(self, name), dtype=float)
            if np.isnan(values).any():
                raise InputError(f"{name} is NaN at position {np.isnan(values).argmax()}")
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    @classmethod
    def of(
        cls, table: GeneratorTable, n_nodes: int, rating: Floats, emergency: Floats = _NONE
    ) -> Limits:
        at, columns = table.supplier_node, (table.power, table.low, table.high)
        generation, low, high = (node_sums(at, values, n_nodes) for values in columns)
        return cls(generation, low, high, rating, emergency)

    def rating_in(self, lost: object) -> Floats:
        """The ratings of the intact grid if `lost` is None, and else those after an outage."""
        if lost is None:
            return self.rating
        unrated = np.isinf(self.rating) & (self.emergency > 0)
        return np.where(unrated, self.emergency, np.maximum(self.rating, self.emergency))

    def rebased(self, unit: float) -> Limits:
        return Limits(*(getattr(self, each.name) / unit for each in fields(self)))

    def met_by_loads(self, omega: Floats) -> np.ndarray:
        return (omega <= 0) & (self.generation - omega > 0)

    def omega_bounds(self, omega: Floats, *, loads_move: bool) -> tuple[Floats, Floats]:
        """The injections that `redispatched` can reach from `omega` within generator limits."""
        demand = self.generation - omega
        flexible = self.met_by_loads(omega) & loads_move
        return (
            np.where(flexible, -np.inf, self.generation_min - demand),
            np.where(flexible, self.generation_max, self.generation_max - demand),
        )

    def redispatched(self, before: Floats, after: Floats, *, clip: bool = False) -> Limits:
        """Share a change of injection: loads take it at a demand node, generators elsewhere.

        Generators also take what is left once a load has fallen to zero. With `clip`, generators
        at demand nodes first move inside their limits.
        """
        held = self.generation
        if clip:
            held = np.clip(held, self.generation_min, self.generation_max)
        moved = self.generation + (after - before)
        generation = np.where(self.met_by_loads(before), np.maximum(held, after), moved)
        return replace(self, generation=generation)
