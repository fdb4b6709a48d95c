"""The motion M·θ̈ + D·θ̇ = ω − P(θ), as a deviation x = θ − θ* from a steady state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.integrate import DOP853, OdeSolver, Radau
from scipy.sparse.linalg import spsolve

from .. import sizes
from ..errors import InputError
from ..network import Complexes, Floats
from ..network.laplacian import Laplacian, SingularError, reference_node
from ..status import Status
from .ac.modes import SynchronisingMatrix
from .flow import Flow

#: Radau estimates its error at third order but steps at fifth, so the true error is far smaller.
_TOLERANCE = 1e-4
#: That of the explicit method, whose estimate has no such reserve.
_EXPLICIT_TOLERANCE = 1e-5
#: Swings that have faded to this share of the deviation no longer hold Radau's steps back.
_FADED = 1e-5
#: A deviation this small counts as zero; its square would soon underflow.
_AT_REST = 1e-140
_UNBALANCED = "the nodes without inertia or damping cannot balance their injections"


class SwingEquations:
    """The swing equations as a first-order system, with P = Bᵀ·K·sin(Bθ − s).

    Its state is x at the dynamic nodes, and then ẋ at those with inertia.

    A node with neither inertia nor damping is algebraic: its flows balance at every instant.
    """

    def __init__(self, steady: Flow, inertia: Floats, damping: Floats) -> None:
        self.network = network = steady.network
        self.steady_angles = steady.potential
        self._delta, self._inertia, self._damping = steady.delta, inertia, damping
        self._incidence = network.linear_flow.incidence
        self._outflow = self._incidence.T.tocsr()
        self._heavy = inertia > 0
        self._dynamic = self._heavy | (damping > 0)
        self.n_dynamic = int(self._dynamic.sum())
        self._algebraic = Laplacian(network.tail, network.head, ~self._dynamic)
        # d(state)/dt = by_force·force + by_state·state
        nodes = sp.eye_array(network.n_nodes, format="csr")
        dynamic, heavy = nodes[np.flatnonzero(self._dynamic)], nodes[np.flatnonzero(self._heavy)]
        inverse = 1 / np.where(self._heavy, inertia, np.where(self._dynamic, damping, np.inf))
        light = sp.diags_array(inverse * ~self._heavy)
        self._by_force = sp.vstack([dynamic @ light, heavy @ sp.diags_array(inverse)], format="csr")
        by_speed = sp.vstack([dynamic, heavy @ sp.diags_array(-damping * inverse)]) @ heavy.T
        by_angle = sp.csr_array((by_speed.shape[0], self.n_dynamic))
        self._by_state = sp.hstack([by_angle, by_speed], format="csr")

    def released_from(self, deviation: Floats) -> Floats:
        """The state with these deviations and no speed."""
        return np.concatenate([deviation[self._dynamic], np.zeros(self._heavy.sum())])

    def fading_rate(self) -> float | None:
        """How fast the swings die away, if they are the fastest motion of a large grid."""
        heavy, light = self._heavy, self._dynamic & ~self._heavy
        if heavy.sum() <= sizes.IMPLICIT_SWING_NODES:
            return None
        stiffness, mass = 2 * self.network.capacity, self._inertia[heavy]
        rates = np.append(self._damping[heavy] / mass, stiffness[light] / self._damping[light])
        is_stiff = rates.max() ** 2 > (stiffness[heavy] / mass).max()
        return None if is_stiff else float(self._damping[heavy].sum() / mass.sum() / 2)

    def centred(self, state: Floats) -> tuple[Floats, float]:
        """The state less the uniform turn at which it will come to rest, and that turn.

        Σ(D·x + M·ẋ) is conserved, which gives the turn in advance. With losses it is an estimate.
        """
        angle, speed = state[: self.n_dynamic], state[self.n_dynamic :]
        conserved = self._damping[self._dynamic] @ angle + self._inertia[self._heavy] @ speed
        turn = float(conserved / self._damping.sum())
        return np.concatenate([angle - turn, speed]), turn

    def deviation(self, state: Floats) -> Floats:
        """x at every node. It is NaN if the algebraic nodes have no balance."""
        x = np.zeros(len(self._dynamic))
        x[self._dynamic] = state[: self.n_dynamic]
        if self._dynamic.all():
            return x
        try:
            # Newton's method starts from the linear response, to stay on the steady state's sheet.
            weights = self._weights(0 * x)
            linear = self._outflow @ (weights * (self._incidence @ x))
            x -= self._algebraic.factor(weights).solve(linear)
            for _ in range(20):
                x += (step := self._algebraic.factor(self._weights(x)).solve(self._force(x)))
                if np.abs(step).max() <= 1e-10 * np.abs(x).max():
                    return x
        except SingularError:
            pass
        return np.full(len(x), np.nan)

    def epsilon(self, x: Floats) -> float:
        """Σ|x − drift|, where the drift is the mean of x, weighted by D."""
        return float(np.abs(x - np.average(x, weights=self._damping)).sum())

    def branch_angles(self, x: Floats) -> Floats:
        return np.where(self.network.coupling == 0, 0.0, self._delta + self._incidence @ x)

    def slope(self, time: float, state: Floats) -> Floats:
        return self._by_force @ self._force(self.deviation(state)) + self._by_state @ state

    def jacobian(self, time: float, state: Floats) -> sp.csc_array:
        stiffness = self._stiffness(np.nan_to_num(self.deviation(state)))
        by_angle = (self._by_force @ stiffness).tocsc()
        by_angle.resize(self._by_state.shape)
        return (self._by_state - by_angle).tocsc()

    def _stiffness(self, x: Floats) -> sp.csc_array:
        """∂P/∂x, with a row for each node and a column for each dynamic one."""
        weights = self._weights(x)
        laplacian = (self._outflow @ sp.diags_array(weights) @ self._incidence).tocsc()
        stiffness = laplacian[:, np.flatnonzero(self._dynamic)]
        if len(algebraic := np.flatnonzero(~self._dynamic)):
            # Kron reduction: the algebraic nodes follow their neighbours.
            border = stiffness[algebraic].tocsc()
            neighbours = np.flatnonzero(np.diff(border.indptr))
            follow = spsolve(laplacian[algebraic][:, algebraic].tocsc(), border[:, neighbours])
            follow = sp.csc_array(follow.reshape(len(algebraic), len(neighbours)))
            spread = sp.eye_array(self.n_dynamic, format="csr")[neighbours]
            stiffness -= laplacian[:, algebraic] @ follow @ spread
        return stiffness

    def _weights(self, x: Floats) -> Floats:
        return self.network.coupling * np.cos(self._delta + self._incidence @ x)

    def _force(self, x: Floats) -> Floats:
        """−Bᵀ·K·(sin(δ + Bx) − sin δ), as a product that stays accurate however small x is."""
        half = self._incidence @ x / 2
        change = 2 * np.cos(self._delta + half) * np.sin(half)
        return -(self._outflow @ (self.network.coupling * change))


class AcSwingEquations(SwingEquations):
    """Classical machines with the loads as admittances: P = Re(conj(E)·y·(E − V)).

    Each |E| stays as it is, and the bus voltages V are linear in the E.
    """

    def __init__(self, steady: Flow, inertia: Floats, damping: Floats) -> None:
        super().__init__(steady, inertia, damping)
        network, state = self.network, steady.power_flow
        assert state is not None
        self._matrix = matrix = SynchronisingMatrix(state)
        self._voltage, self._machines = state.voltage, network.machine_nodes
        # All infinite buses turn with the first.
        self._leader = self._machines[np.unique(matrix.body, return_index=True)[1][matrix.body]]
        if (wrong := self._dynamic != np.isin(np.arange(network.n_nodes), self._leader)).any():
            raise InputError(
                "in the AC flow each machine has inertia or damping, and no other node has; for "
                f'those of node {network.node_ids[wrong.argmax()]!r}, use flow="exact"'
            )
        phasors = np.append(state.voltage, state.internal)
        self.steady_angles = np.angle(phasors / phasors[reference_node(network.damping)])
        across = phasors[network.tail] / phasors[network.head] / np.exp(1j * network.shift)
        self._delta = np.angle(across)
        units = np.eye(len(self._machines))
        #: conj(E)·y·V at each machine is the sum of its row, a term for each machine's E.
        self._terms: Complexes = matrix.probe[:, None] * np.column_stack(
            [matrix.response(unit)[matrix.terminal] for unit in units]
        )
        self._to_leader = sp.eye_array(network.n_nodes, format="csc")[:, self._leader]

    def deviation(self, state: Floats) -> Floats:
        x = np.zeros(len(self._dynamic))
        x[self._dynamic] = state[: self.n_dynamic]
        x[self._machines] = turns = x[self._leader]
        # Measured from the mean turn, the buses' angles do not wrap round.
        change = self._matrix.response(np.expm1(1j * (turns - turns.mean())))
        x[: len(change)] = turns.mean() + np.angle(1 + change / self._voltage)
        return x

    def _force(self, x: Floats) -> Floats:
        """P* − P, from the changes alone, so that it stays accurate however small x is."""
        change = np.expm1(1j * (x[self._leader] - x[self._leader].mean()))
        moved = self._terms @ change
        return self._to_leader @ (moved + change.conj() * (self._terms.sum(axis=1) + moved)).real

    def _stiffness(self, x: Floats) -> sp.csc_array:
        turns = np.exp(1j * x[self._leader])
        pulls = (turns.conj()[:, None] * self._terms * turns).imag
        by_machine = sp.csc_array(pulls - np.diag(pulls.sum(axis=1)))
        return (self._to_leader @ by_machine @ self._to_leader.T)[:, np.flatnonzero(self._dynamic)]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The motion: θ and ε at each time that was asked for and reached."""

    times: Floats
    angles: Floats
    epsilon: Floats
    #: The time and ε after each step of the integrator, which unlike `times` follow every swing.
    steps: Floats
    status: Status
    message: str


def integrate(
    swing: SwingEquations, kick: Floats, times: Floats, on_time: Callable[[float], object]
) -> Trajectory:
    """Release the nodes from θ* + kick at time 0, and follow them until a branch slips past π.

    While every fast swing must be followed anyway, an explicit method spares the factorisations.
    Radau does the rest: it is stable on such lightly damped swings, where BDF is not.
    """
    state, turn = swing.centred(swing.released_from(kick))
    # θ − θ* = x + turn. The two are kept apart so that a small deviation keeps its digits.
    rows = {0.0: (swing.deviation(state), turn)}
    steps: list[tuple[float, float]] = []

    def ended(status: Status, message: str) -> Trajectory:
        known = {time: row for time, row in rows.items() if np.isfinite(row[0]).all()}
        angles = [swing.steady_angles + turn + x for x, turn in known.values()]
        epsilon = np.array([swing.epsilon(x) for x, _ in known.values()])
        path = np.array(list(known)), np.reshape(angles, (-1, len(kick))), epsilon
        return Trajectory(*path, np.reshape(steps, (-1, 2)), status, message)

    if loss := _loss(swing, rows[0][0]):
        return ended(Status.LOST_SYNCHRONISM, f"the disturbance is too large: {loss}")
    now, fading, first_size = 0.0, swing.fading_rate(), np.abs(state).max()

    def is_swinging(size: float) -> bool:
        return fading is not None and first_size * np.exp(-fading * now) > _FADED * size

    while now < times[-1] and (size := np.abs(state).max()) > _AT_REST:
        solver = _solver(swing, now, state, times[-1], explicit=(explicit := is_swinging(size)))
        # Start again every two decades, so that the tolerance follows the decay.
        while solver.status == "running" and (
            (left := np.abs(swing.centred(solver.y)[0]).max()) > 1e-2 * size
            and (not explicit or is_swinging(left))
        ):
            if failure := _step(solver):
                if _at_the_brink(swing, solver.y):
                    return ended(Status.LOST_SYNCHRONISM, f"by t = {now:.4g}, {_UNBALANCED}")
                return ended(Status.FAILED, f"the integrator stopped at t = {now:.4g}: {failure}")
            now = solver.t
            due = times[len(rows) : np.searchsorted(times, now, side="right")].tolist()
            between = solver.dense_output()(due).T if due else []
            for count, (time, at) in enumerate(zip([*due, now], [*between, solver.y], strict=True)):
                loss = _loss(swing, x := swing.deviation(at))
                if loss or count < len(due):
                    rows[time] = x, turn
                if loss:
                    return ended(Status.LOST_SYNCHRONISM, f"by t = {time:.4g}, {loss}")
            steps.append((now, swing.epsilon(x)))
            on_time(now)
        state, further = swing.centred(solver.y)
        turn += further
    rows |= dict.fromkeys(times[len(rows) :].tolist(), (np.zeros(len(kick)), turn))
    return ended(Status.COMPLETED, "")


def _solver(
    swing: SwingEquations, now: float, state: Floats, end: float, *, explicit: bool
) -> OdeSolver:
    share = _EXPLICIT_TOLERANCE if explicit else _TOLERANCE
    tolerances = {"rtol": share, "atol": 1e-2 * share * np.abs(state).max()}
    if explicit:
        return DOP853(swing.slope, now, state, end, **tolerances)
    return Radau(swing.slope, now, state, end, jac=swing.jacobian, **tolerances)


def _step(solver: OdeSolver) -> str | None:
    """Take one step. Returns the reason if it failed."""
    try:
        return solver.step()
    except RuntimeError as error:
        # SuperLU refuses a singular or non-finite Jacobian.
        return str(error)


def _at_the_brink(swing: SwingEquations, state: Floats) -> bool:
    """Whether the algebraic nodes lose their balance within the next milliradian."""
    motion = swing.slope(0, state)
    angle = np.abs(motion[: swing.n_dynamic]).max()
    return bool(angle and np.isnan(swing.deviation(state + 1e-3 * motion / angle)).any())


def _loss(swing: SwingEquations, x: Floats) -> str | None:
    if not np.isfinite(x).all():
        return _UNBALANCED
    angles = np.abs(swing.branch_angles(x))
    if angles.max() > np.pi:
        return f"the angle across branch {swing.network.edge_label(angles.argmax())} passed π"
    return None
