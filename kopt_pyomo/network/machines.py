"""The synchronous machines of a network."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

from .arrays import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Machines:
    """One entry per machine. They are the network's last nodes, each with its inertia as weight."""

    #: The grid's, in Hz.
    frequency: float
    #: As the case names them.
    bus: tuple[Hashable, ...]
    ids: tuple[str, ...]
    #: The row of the branch from the machine to its bus, which stands for x′d.
    link: Ints
    #: In seconds, and per unit on the machine's own `mva`.
    h: Floats
    xd_prime: Floats
    d: Floats
    mva: Floats

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def nodes(self) -> slice:
        return slice(-len(self), None)

    def inertia(self, base_mva: float) -> Floats:
        """M = 2H·S/(S_b·2πf)."""
        return 2 * self.h * self.mva / (base_mva * math.tau * self.frequency)

    def damping(self, base_mva: float) -> Floats:
        """D·S/(S_b·2πf)."""
        return self.d * self.mva / (base_mva * math.tau * self.frequency)
