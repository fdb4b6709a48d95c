"""What the iterative methods share: evaluation, backtracking, history and stopping rules."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import NoSteadyStateError
from ...network import Floats
from ...network.laplacian import SingularError
from ...numerics.clock import Stop
from ...numerics.point import OperatingPoint, graph_lambda2
from ...numerics.spectrum import Spectrum
from ...problem.region import Point
from ...status import Status
from ..budget import Budget
from ..outcome import Outcome
from .start import feasible_start
from .variables import Variables

#: The gain in λ₂, relative, that a method may leave behind.
TOLERANCE = 2e-7
_FIRST_TEMPERATURE = 1e-2
_ARMIJO = 0.1


@dataclass(frozen=True, eq=False)
class Trial:
    """A vector of decisions, with the operating point that it leads to."""

    x: Floats
    point: OperatingPoint

    @property
    def blur(self) -> float:
        """The most that the soft minimum can cost at its optimum; zero where λ₂ stands alone."""
        soft = self.point.soft
        return float(soft.shares @ soft.modes.values[: len(soft.shares)] - soft.value)


class Search:
    """One run of a method. `here` is the last accepted point.

    A method maximises `point.value`, the soft minimum of the eigenvalues. That is λ₂ itself
    unless λ₃ is near, and then `run` repeats the method at falling temperatures.
    """

    here: Trial

    def __init__(self, variables: Variables, budget: Budget) -> None:
        self.variables, self.budget = variables, budget
        self._spectrum = Spectrum(variables.problem.network)
        #: The size of λ₂, for relative tolerances.
        self.scale = abs(graph_lambda2(variables.problem.network, self._spectrum))
        self.temperature = _FIRST_TEMPERATURE * self.scale
        self._evaluations = 0

    @property
    def tolerance(self) -> float:
        """The gain still worth a step at this temperature."""
        return max(TOLERANCE * abs(self.here.point.lambda2), 0.1 * self.here.blur)

    def run(self, method: Callable[[Search], None], *, strict: bool = False) -> Outcome[Point]:
        """Run `method`, which returns once it has converged, at falling temperatures.

        With `strict` the start lies off every bound.
        """
        status, message = Status.OPTIMAL, "converged"
        try:
            self.accept(self._required(feasible_start(self.variables, strict=strict)))
            while len(self.here.x) > 1:
                method(self)
                if self.here.blur <= TOLERANCE * abs(self.here.point.lambda2):
                    break
                self.temperature /= 10
                self.here = self._required(self.here.x)
        except Stop as stop:
            status, message = stop.status, stop.message
        network = self.variables.problem.network
        omega = network.omega
        if self.budget.history:
            network, omega = self.variables.place(self.here.x)
        return Outcome(
            status, message, Point(omega, network.coupling), evaluations=self._evaluations
        )

    def evaluate(self, x: Floats) -> Trial | None:
        """Evaluate λ₂ at x. Returns None where there is no steady state."""
        self._evaluations += 1
        network, omega = self.variables.place(x)
        flow, temperature = self.variables.problem.flow_model, self.temperature
        try:
            point = OperatingPoint(
                network, flow, omega, temperature=temperature, spectrum=self._spectrum
            )
        except (NoSteadyStateError, SingularError):
            return None
        return Trial(x, point)

    def accept(self, trial: Trial, infeasibility: float = 0.0) -> None:
        """Move to the trial point and record it. Raises `Stop` once the budget is spent."""
        self.here, budget = trial, self.budget
        budget.record(trial.point.lambda2, infeasibility, self.variables.place(trial.x)[1])
        budget.check()

    def backtrack(
        self,
        step: Floats,
        slope: float,
        barrier: Callable[[Floats], float] | None = None,
    ) -> float:
        """Halve `step` until it keeps the limits and gains a share of what `slope` promises.

        Accepts that point and returns the share of the step taken. `barrier(x)` is added to the
        objective, and is −∞ outside the limits.
        """
        here, length = self.here, 1.0
        # The allowance lets the last steps through, whose gain is below rounding.
        level = here.point.value + (barrier(here.x) if barrier else 0.0) - 1e-14 * self.scale
        while length > 1e-10:
            x = here.x + length * step
            extra = barrier(x) if barrier else 0.0
            trial = self.evaluate(x) if np.isfinite(extra) else None
            if (
                trial is not None
                and trial.point.value + extra >= level + _ARMIJO * length * slope
                and (barrier or self.variables.room_in(trial.point.state).min() >= -1e-12)
            ):
                self.accept(trial)
                return length
            length /= 2
        raise self.stalled()

    def stalled(self) -> Stop:
        room = self.variables.room_in(self.here.point.state)
        network = self.here.point.network
        edge = network.edge_label(int(room.argmin()) % network.n_edges)
        where = f" against the limit of branch {edge}" if room.min() < 1e-6 else ""
        return Stop(Status.FAILED, f"the line search stalled{where}")

    def _required(self, x: Floats) -> Trial:
        if (trial := self.evaluate(x)) is None:
            raise Stop(Status.FAILED, "the start has no steady state")
        return trial
