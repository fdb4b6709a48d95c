"""What every method is given to run within, and what it hands back."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..network import Floats
from ..numerics.clock import deadline

if TYPE_CHECKING:
    from pyomo.core.base.var import VarData


@dataclass(frozen=True)
class Iterate:
    """One row of the iteration history."""

    iteration: int
    seconds: float
    lambda2: float
    #: The largest constraint violation, as the method itself measures it.
    infeasibility: float
    #: ‖ω‖₁ and ‖ω‖₂; NaN where the method does not give its iterate.
    omega_l1: float
    omega_l2: float


@dataclass
class Budget:
    """The limits on one solve, and the record of what it has used."""

    time_limit: float | None = None
    max_iterations: int | None = None
    on_iterate: Callable[[Iterate], None] | None = None
    history: list[Iterate] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)
    #: What 1 stands for in the figures given to `record`, while a rebased problem is solved.
    unit: float = 1.0
    #: For a progress bar: the best λ₂ so far and the bound, from a method that has both.
    bound: Callable[[], tuple[float, float]] | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def iterations(self) -> int:
        """Steps taken: the first row of the history is the starting point."""
        return max(len(self.history) - 1, 0)

    def record(
        self, lambda2: float, infeasibility: float = 0.0, omega: Floats | None = None
    ) -> None:
        """Add a row to the history."""
        norms = [
            np.nan if omega is None else self.unit * float(np.linalg.norm(omega, p)) for p in (1, 2)
        ]
        iterate = Iterate(
            len(self.history),
            self.seconds,
            self.unit * float(lambda2),
            float(infeasibility),
            *norms,
        )
        self.history.append(iterate)
        if self.on_iterate:
            self.on_iterate(iterate)

    def show(self, lambda2: float) -> None:
        """Move a progress bar without counting an iteration."""
        if self.on_iterate:
            self.on_iterate(Iterate(self.iterations, self.seconds, lambda2, 0.0, np.nan, np.nan))

    def enforced(self, *, grace: bool = False) -> AbstractContextManager[None]:
        """Hold long inner loops to the time limit; with `grace`, the check of the last point."""
        limit = np.inf if self.time_limit is None else self.time_limit
        return deadline(self.started + limit + (max(0.5, 0.15 * limit) if grace else 0.0))

    def exhausted(self) -> str | None:
        """The status to stop with, if a limit has been reached."""
        if self.time_limit is not None and self.seconds >= self.time_limit:
            return "time_limit"
        if self.max_iterations is not None and self.iterations >= self.max_iterations:
            return "iteration_limit"
        return None


@dataclass(frozen=True)
class Settings:
    """What the user asked of a solve: IPOPT options, limits, and whether to show IPOPT's log."""

    options: Mapping[str, Any]
    budget: Budget
    tee: bool = False
    #: The problem's variables. The first `n_nodes` are the injections, for the history.
    decisions: Sequence[VarData] = ()
    n_nodes: int = 0
    #: Is told each iterate's λ₂, violation and decisions.
    seen: Callable[[float, float, Floats], None] | None = None
    #: Tells from the injections that the optimum is reached, sooner than IPOPT's tolerance would.
    gap_closed: Callable[[Floats], bool] | None = None


@dataclass(frozen=True, eq=False)
class StateMultipliers:
    """A solver's multipliers for one state of the grid. They only sharpen the proof."""

    lost: int | None
    #: The state's share in the worst case.
    share: float
    #: Σ p_i·Δv_i² over unit eigenvectors v_i, with shares p_i that sum to one.
    slope: Floats
    #: ∂λ₂/∂(bound on δ) for each branch.
    limit_prices: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """A method's claim. `optimize` checks it, and recomputes every figure from the point.

    status: "optimal", "infeasible", "iteration_limit", "time_limit" or "failed".
    """

    omega: Floats
    coupling: Floats | None = None
    status: str = "optimal"
    message: str = ""
    evaluations: int = 0
    multipliers: tuple[StateMultipliers, ...] = ()
    #: What our own search for lines has proven. From any other method it is ignored.
    upper_bound: float | None = None


@contextmanager
def rebased(budget: Budget, unit: float) -> Iterator[Callable[[Solution], Solution]]:
    """Around a solve of `Problem.rebased`. Yields the way back to the user's units."""

    def restored(solution: Solution) -> Solution:
        coupling = None if solution.coupling is None else unit * solution.coupling
        hints = tuple(replace(m, limit_prices=unit * m.limit_prices) for m in solution.multipliers)
        return replace(solution, omega=unit * solution.omega, coupling=coupling, multipliers=hints)

    budget.unit *= unit
    try:
        yield restored
    finally:
        budget.unit /= unit
