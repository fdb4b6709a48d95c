"""What a method runs within: its limits, and the history that it records."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..network import Floats
from ..numerics.clock import Clock, Stop
from ..status import Status

#: IPOPT's own limit on iterations, which our other methods keep too if the user sets none.
MOST_ITERATIONS = 3000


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
class Budget(Clock):
    """The limits on one solve, and the record of what it has used.

    A method of your own receives one if it takes a second argument.

    Attributes:
        time_limit: the seconds allowed, or None.
        max_iterations: the iterations allowed, or None.
        history: the rows that `record` has added.

    Example:
        >>> import kopt_pyomo as kopt
        >>> def stay(problem, budget):
        ...     budget.record(kopt.analyze(problem.network).lambda2)
        ...     return problem.network.omega
        >>> len(kopt.optimize(kopt.load("rts96"), kopt.Box(0.1), method=stay).history)
        1
    """

    max_iterations: int | None = None
    on_iterate: Callable[[Iterate], None] | None = None
    history: list[Iterate] = field(default_factory=list)
    #: While a rebased problem is solved, `record` multiplies its figures by this unit.
    unit: float = 1.0
    #: For a progress bar: the best λ₂ so far and the bound, from a method that has both.
    bound: Callable[[], tuple[float, float]] | None = None

    @property
    def iterations(self) -> int:
        """The number of steps taken. The first row of the history is the start, and no step."""
        return max(len(self.history) - 1, 0)

    def record(
        self, lambda2: float, infeasibility: float = 0.0, omega: Floats | None = None
    ) -> None:
        """Add a row to the history. The first row stands for the starting point.

        Args:
            lambda2: λ₂ at the iterate.
            infeasibility: the largest violation of a constraint, as the method measures it.
            omega: the iterate's injections, whose norms the history then shows.

        Example:
            >>> import kopt_pyomo as kopt
            >>> budget = kopt.Budget()
            >>> budget.record(0.7, omega=[3, -4])
            >>> budget.history[0].omega_l2
            5.0
        """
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

    def forget_last(self) -> None:
        """Take back the last row of the history, unless it is the starting point."""
        if self.iterations:
            self.history.pop()

    def exhausted(self) -> Status | None:
        """Tell whether the method must stop.

        Returns:
            The status to stop with, "time_limit" or "iteration_limit", or None to go on.

        Example:
            >>> import kopt_pyomo as kopt
            >>> budget = kopt.Budget(max_iterations=1)
            >>> for lambda2 in (0.6, 0.7):
            ...     budget.record(lambda2)
            ...     print(budget.exhausted())
            None
            iteration_limit
        """
        if self.seconds_left <= 0:
            return Status.TIME_LIMIT
        if self.max_iterations is not None and self.iterations >= self.max_iterations:
            return Status.ITERATION_LIMIT
        return None

    def check(self) -> None:
        """Raise `Stop` if a limit has been reached, the default one on iterations included."""
        if status := self.exhausted():
            raise Stop(status)
        if self.max_iterations is None and self.iterations >= MOST_ITERATIONS:
            raise Stop(Status.ITERATION_LIMIT)

    @contextmanager
    def narrowed(self, time_share: float, iterations: int | None = None) -> Iterator[None]:
        """Allow only this share of the time that is left, and this many more iterations."""
        limits = self.time_limit, self.max_iterations
        if self.time_limit is not None:
            self.time_limit -= (1 - time_share) * max(self.seconds_left, 0.0)
        if iterations is not None:
            most = self.iterations + iterations
            self.max_iterations = most if limits[1] is None else min(most, limits[1])
        try:
            yield
        finally:
            self.time_limit, self.max_iterations = limits


@dataclass(frozen=True)
class Settings:
    """What the user asked of IPOPT, or of HiGHS in a search for lines."""

    budget: Budget
    options: Mapping[str, Any] = field(default_factory=dict)
    #: Whether to show the solver's log.
    tee: bool = False
    formulation: str = "sparse"
    hessian: str = "auto"
    #: Whether the barrier method may take over a coupling problem from IPOPT.
    hand_over: bool = True
    #: Whether the sparse primal-dual method may go before IPOPT.
    shortcut: bool = False
    #: If given, this receives a claim that needs a test, and the caller makes that test later.
    defer_check: Callable[[Any], None] | None = None

    @property
    def shapes_the_model(self) -> bool:
        return self.formulation != "sparse" or self.hessian != "auto"

    @property
    def asks_for_ipopt(self) -> bool:
        return self.shapes_the_model or bool(self.options) or self.tee
