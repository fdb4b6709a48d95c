"""Steady states of the cut-set and exact flow models, and the branch weights that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import NoSteadyStateError, check_choice, some_of
from ..network import Floats, Network
from ..network.laplacian import SingularError, grounded, reference_node
from .ac.point import AcPoint

FLOWS = ("cutset", "exact", "ac")


def check_flow(flow: str) -> str:
    return check_choice("flow", "cutset" if flow == "cut-set" else flow, FLOWS)


def delta_at(loading: Floats | float, flow: str) -> Floats:
    """The δ at which a branch carries this share of its coupling."""
    return np.arcsin(loading) if flow == "exact" else np.asarray(loading, dtype=float)


def loading_at(delta: Floats, flow: str) -> Floats:
    """flow / K. Past the stable side the sine is continued upwards, so that it keeps its order."""
    if flow != "exact":
        return delta
    past = np.abs(delta) - np.pi / 2
    return np.where(past < 0, np.sin(delta), np.sign(delta) * (1 + past**2 / 2))


def loading_limits(network: Network, max_loading: float, rating: Floats | None) -> Floats:
    """The largest |flow|/K that `max_loading` and any ratings allow on each branch."""
    limits = np.full(network.n_edges, max_loading)
    if rating is None:
        return limits
    with np.errstate(divide="ignore"):
        return np.minimum(limits, rating / np.abs(network.coupling))


def stiffness(delta: Floats, flow: str, knee: float | None = None) -> tuple[Floats, Floats, Floats]:
    """c = W/K and its two derivatives in δ: √(1 − δ²) for the cut-set flow, cos δ for the exact.

    With a `knee`, c decays past |δ| = knee without reaching zero, so that a solver can step over
    the loading limit and come back. The second derivative there is given as 0, not as its
    positive value, to keep the Newton system convex.
    """
    inside = delta if knee is None else np.clip(delta, -knee, knee)
    if flow == "exact":
        value, slope, bend = np.cos(inside), -np.sin(inside), -np.cos(inside)
    else:
        value = np.sqrt((1 - inside) * (1 + inside))
        slope, bend = -inside / value, -1 / value**3
    decay = 1 / (1 - slope / value * (delta - inside))
    return value * decay, slope * decay**2, np.where(delta == inside, bend, 0.0)


@dataclass(frozen=True, eq=False)
class Flow:
    """A solution of the flow equations. It is a steady state only if `stable`."""

    network: Network
    model: str
    potential: Floats
    #: Zero on branches without coupling, which carry nothing and limit nothing.
    delta: Floats

    @property
    def loading(self) -> Floats:
        return loading_at(self.delta, self.model)

    @property
    def stable(self) -> bool:
        return bool(np.abs(self.loading).max() < 1)

    def require_stable(self) -> Flow:
        if not self.stable:
            loading = np.abs(self.loading)
            worst = [e for e in np.argsort(-loading) if not loading[e] < 1]
            raise NoSteadyStateError(
                f"{self.network.name} has no steady state: the flow exceeds the coupling on "
                + some_of(self.network.edge_label(e) for e in worst)
            )
        return self


def solve_flow(network: Network, flow: str = "cutset", omega: Floats | None = None) -> Flow:
    """Solve the flow equations. A mismatch in `omega` is spread in proportion to damping.

    In the AC flow, the slack takes it up.
    """
    omega = network.omega if omega is None else omega
    if flow == "ac":
        return _ac_flow(network, omega)
    potential = network.linear_flow.potential(omega)
    solved = True
    if flow == "exact":
        potential, solved = _newton(network, network.linear_flow.balanced(omega), potential)
    delta = network.linear_flow.incidence @ potential - network.shift
    delta[network.coupling == 0] = 0.0
    if not solved and np.abs(delta).max() < np.pi / 2:
        # Only negative couplings can stall Newton's method on the stable side, at a fold.
        delta[np.abs(delta).argmax()] = np.pi / 2
    return Flow(network, flow, potential, delta)


def _ac_flow(network: Network, omega: Floats) -> Flow:
    """δ stands for flow/K. Without a power flow it is the cut-set flow's, made to overload."""
    try:
        point = AcPoint(network, omega, modes=1)
    except NoSteadyStateError:
        state = solve_flow(network, "cutset", omega)
        worst = np.abs(state.delta).argmax()
        state.delta[worst] = max(abs(state.delta[worst]), 1.0)
        return Flow(network, "ac", state.potential, state.delta)
    return Flow(network, "ac", np.angle(point.phasors).astype(float), point.loading)


def order_parameter(state: Flow) -> float:
    """r = |mean of e^{iθ}|, with θ measured from the no-load angles that phase shifts set."""
    idle = state.network.linear_flow.potential(np.zeros(state.network.n_nodes))
    return float(np.abs(np.exp(1j * (state.potential - idle)).mean()))


def _newton(network: Network, omega: Floats, angles: Floats) -> tuple[Floats, bool]:
    """Damped Newton on Bᵀ·K·sin δ = ω.

    With the sine continued monotonically the equations have one root when K > 0, so a root past
    |δ| = π/2 shows that the stable side has none.
    """
    incidence, coupling = network.linear_flow.incidence, network.coupling
    laplacian = grounded(network.tail, network.head, network.damping)

    def mismatch(angles: Floats) -> Floats:
        delta = incidence @ angles - network.shift
        residual = omega - incidence.T @ (coupling * loading_at(delta, "exact"))
        residual[reference_node(network.damping)] = 0.0
        return residual

    residual = mismatch(angles)
    for _ in range(100):
        delta = np.abs(incidence @ angles - network.shift)
        slope = np.where(delta < np.pi / 2, np.cos(delta), delta - np.pi / 2)
        try:
            step = laplacian.factor(coupling * np.maximum(slope, 1e-9)).solve(residual)
        except SingularError:
            break
        if np.abs(incidence @ step).max() < 1e-10:
            return angles + step, True
        for length in 0.5 ** np.arange(40):
            trial = mismatch(angles + length * step)
            if np.linalg.norm(trial) < np.linalg.norm(residual):
                angles, residual = angles + length * step, trial
                break
        else:
            # Rounding in the stiffest branches hides any further progress.
            return angles, bool(np.abs(incidence @ step).max() < 1e-7)
    return angles, False
