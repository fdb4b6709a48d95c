"""`simulate` against closed forms, a plain integration of the equations, and the spectrum."""

import json
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import kopt_pyomo as kopt
from kopt_pyomo import sizes
from kopt_pyomo.cli import main
from kopt_pyomo.numerics import dynamics
from kopt_pyomo.numerics.dynamics import AcSwingEquations, SwingEquations
from kopt_pyomo.numerics.flow_models import AC, EXACT

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
CASES = Path(__file__).parents[2] / "cases"
RTS = ["simulate", "rts96", "--stress", "0.9"]


@pytest.fixture(scope="module")
def rts():
    return kopt.load("rts96").stressed(0.9)


def random_grid(seed, size=8):
    """A meshed grid with uneven couplings and dampings, phase shifts and one algebraic node."""
    rng = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(size, 4, 0.3, seed=seed)
    edges = [(a, b, rng.uniform(0.5, 3), rng.normal(0, 0.05)) for a, b in graph.edges]
    omega, damping = rng.normal(size=size), rng.uniform(0.5, 2, size)
    damping[rng.integers(size)] = 0
    return kopt.Network.from_edges(edges, omega - omega.mean(), damping).stressed(0.6)


def chain():
    return kopt.Network.from_edges([("a", "b"), ("b", "c")], {"a": 0.9, "c": -0.9}, {"b": 0})


def mismatch(grid, theta):
    flow = grid.coupling * np.sin(theta[grid.tail] - theta[grid.head] - grid.shift)
    size = grid.n_nodes
    return grid.omega - np.bincount(grid.tail, flow, size) + np.bincount(grid.head, flow, size)


def plain_integration(grid, inertia, damping, start, times):
    """The equations as they are written, by an explicit method, with a root search for the rest."""
    size, heavy = grid.n_nodes, inertia > 0
    light, algebraic = ~heavy & (damping > 0), ~heavy & (damping == 0)

    def balanced(theta):
        def residual(free):
            theta[algebraic] = free
            return mismatch(grid, theta)[algebraic]

        theta[algebraic] = fsolve(residual, start[algebraic], xtol=1e-11, full_output=True)[0]
        return theta

    def slope(_, state):
        force, speed = mismatch(grid, balanced(state[:size].copy())), state[size:]
        turning, pushed = speed.copy(), np.zeros(size)
        turning[light] = force[light] / damping[light]
        pushed[heavy] = (force - damping * speed)[heavy] / inertia[heavy]
        return np.concatenate([turning, pushed])

    state = np.concatenate([start, np.zeros(size)])
    run = solve_ivp(slope, (0, times[-1]), state, "DOP853", times, rtol=1e-9, atol=1e-10)
    return np.array([balanced(theta) for theta in run.y[:size].T])


def test_two_nodes_follow_the_closed_form():
    # ψ̇ = −2K·sin ψ gives tan(ψ/2) = tan(ψ₀/2)·exp(−2Kt).
    run = kopt.simulate(kopt.Network.from_edges([(0, 1, 1.5)]), disturbance={0: 2.5})
    expected = 2 * np.arctan(np.tan(1.25) * np.exp(-3 * run.time))
    assert run.epsilon == pytest.approx(expected, rel=1e-3, abs=0)
    assert run.decay_rate == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("mass", [0.1, 2.0])
def test_the_explicit_phase_and_the_rest_match_a_plain_integration(mass, monkeypatch):
    monkeypatch.setattr(sizes, "IMPLICIT_SWING_NODES", 0)
    grid, used, solver = random_grid(0, 24), [], dynamics._solver
    grid = grid.with_values(damping=np.ones(grid.n_nodes))

    def noted(*arguments, explicit):
        used.append(explicit)
        return solver(*arguments, explicit=explicit)

    monkeypatch.setattr(dynamics, "_solver", noted)
    run = kopt.simulate(grid, inertia=mass, disturbance=0.3, duration=8, samples=20)
    assert used[0] and used[-1] == (mass > 1)
    angles = run.angles.to_numpy()
    expected = plain_integration(grid, mass * grid.damping, grid.damping, angles[0], run.time)
    assert angles == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_angles_match_a_plain_integration(seed):
    grid, rng = random_grid(seed), np.random.default_rng(seed)
    dynamic = grid.damping > 0
    inertia = rng.uniform(0.1, 1, grid.n_nodes) * dynamic * (np.arange(grid.n_nodes) % 2)
    kick = rng.normal(0, 0.3, grid.n_nodes) * dynamic
    run = kopt.simulate(grid, inertia=inertia, disturbance=kick, duration=4, samples=20)
    angles = run.angles.to_numpy()
    steady = kopt.analyze(grid, flow="exact").nodes["angle"].to_numpy()
    assert angles[0, dynamic] == pytest.approx((steady + kick)[dynamic])
    expected = plain_integration(grid, inertia, grid.damping, angles[0], run.time)
    assert angles == pytest.approx(expected, abs=1e-4)
    away = expected - steady
    away -= np.average(away, axis=1, weights=grid.damping)[:, None]
    assert run.epsilon == pytest.approx(np.abs(away).sum(axis=1), abs=5e-4)
    assert run.order == 2


@pytest.mark.parametrize("algebraic", [[], [2], [1, 2, 5]])
def test_jacobian_matches_differences(algebraic):
    grid, rng = random_grid(1), np.random.default_rng(0)
    inertia, damping = np.tile([0.0, 0.4], 4), rng.uniform(0.5, 2, 8)
    inertia[algebraic] = damping[algebraic] = 0
    swing = SwingEquations(EXACT.solve(grid), inertia, damping)
    state = rng.normal(0, 0.1, len(swing.released_from(np.zeros(8))))
    steps = 1e-6 * np.eye(len(state))
    columns = [(swing.slope(0, state + h) - swing.slope(0, state - h)) / 2e-6 for h in steps]
    assert swing.jacobian(0, state).toarray() == pytest.approx(np.array(columns).T, abs=1e-6)


def test_the_optimum_settles_faster_at_the_rate_of_lambda2(rts):
    result = kopt.optimize(rts, kopt.Box(0.3))
    run = kopt.simulate(result)
    assert run.initial.decay_rate == pytest.approx(0.6225202, rel=1e-3)
    assert run.decay_rate == pytest.approx(result.lambda2_exact, rel=1e-3)
    assert run.epsilon[0] == pytest.approx(run.initial.epsilon[0])
    assert run.epsilon[-1] < run.initial.epsilon[-1] / 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("share_of_critical", [0, 0.5])
def test_fitted_rate_is_the_slowest_mode(seed, share_of_critical):
    grid = random_grid(seed)
    lambda2 = kopt.analyze(grid).lambda2_exact
    inertia, expected = share_of_critical / lambda2, lambda2 / 2
    if inertia:
        expected = -kopt.analyze(grid, inertia=inertia, damping=2).mu2.real
    run = kopt.simulate(grid, inertia=inertia, damping=2, seed=seed)
    assert run.decay_rate == pytest.approx(expected, rel=0.02)
    assert run.predicted_rate == pytest.approx(expected)


def slowest_rate(grid, inertia):
    """From the textbook's state matrix, for a grid whose nodes all have inertia."""
    size = grid.n_nodes
    incidence = np.eye(size)[grid.tail] - np.eye(size)[grid.head]
    weights = kopt.analyze(grid, flow="exact").edges["weight"].to_numpy()
    pull = -(incidence.T * weights) @ incidence / inertia[:, None]
    matrix = np.block([[0 * pull, np.eye(size)], [pull, -np.diag(grid.damping / inertia)]])
    return -np.sort(np.linalg.eigvals(matrix).real)[-2]


@pytest.mark.parametrize(("seed", "heaviest"), [(0, 0.1), (1, 0.5), (2, 1.5), (3, 4)])
@pytest.mark.parametrize("large", [False, True])
def test_the_rate_is_right_with_unequal_inertia(seed, heaviest, large, monkeypatch):
    if large:
        monkeypatch.setattr(sys.modules["kopt_pyomo.studies.simulate"], "_MOST_DENSE_STATES", 0)
    rng = np.random.default_rng(seed)
    grid = random_grid(seed).with_values(damping=rng.uniform(0.3, 2, 8))
    inertia = heaviest * rng.uniform(0.03, 1, 8)
    run, right = kopt.simulate(grid, inertia=inertia, samples=10), slowest_rate(grid, inertia)
    assert run.decay_rate == pytest.approx(right, rel=0.02)
    assert run.predicted_rate == (None if large else pytest.approx(right))


def test_a_short_duration_leaves_no_faster_mode_in_the_rate():
    line = kopt.Network.from_networkx(nx.path_graph(6))
    run = kopt.simulate(line, disturbance={0: 0.1, 5: 0.099}, duration=8)
    assert run.time[-1] == 8
    assert run.decay_rate == pytest.approx(2 - np.sqrt(3), rel=0.01)


@pytest.fixture(scope="module")
def valley():
    return kopt.load(CASES / "valley.raw", machines=CASES / "valley.dyr")


def test_machines_swing_at_the_ac_frequency_by_default(capsys):
    grid = kopt.load("two-area")
    report = kopt.analyze(grid, flow="ac")
    kick = (1e-4 * report.machines["shape_1"]).to_dict()
    run = kopt.simulate(grid, damping=0.2, disturbance=kick, duration=6, samples=61)
    speed, first, last = np.sqrt(report.lambda2 - 0.1**2), min(kick), max(kick)
    wave = np.cos(speed * run.time) + 0.1 / speed * np.sin(speed * run.time)
    swing = run.angles - report.nodes["angle"]
    apart = (swing[first] - swing[last]).to_numpy() / (kick[first] - kick[last])
    assert apart == pytest.approx(np.exp(-0.1 * run.time) * wave, abs=2e-3)
    for flags, flow in (([], "ac"), (["--flow", "ac"], "ac"), (["--flow", "exact"], "exact")):
        assert main(["simulate", "two-area", "--duration", "1", "--json", *flags]) == 0
        hertz = json.loads(capsys.readouterr().out)["frequency_hz"]
        assert hertz == pytest.approx(kopt.analyze(grid, flow=flow).frequency_hz)


def test_large_ac_swings_match_a_plain_integration(valley):
    state, nodes = AC.solve(valley).power_flow, valley.machine_nodes
    circuit, source = state.circuit, state.internal
    stator, at = circuit.series[circuit.link], np.eye(circuit.size)[:, circuit.terminal]
    loads = (at @ state.output - state.sent).conj() / state.magnitude**2
    admittance = circuit.admittance.toarray() + np.diag(loads + at @ stator)
    inertia = valley.damping[nodes]
    damping = inertia * [0.2, 1, 0.5, 2]

    def voltage(turn):
        return np.linalg.solve(admittance, at @ (stator * source * np.exp(1j * turn)))

    def power(turn):
        turned = source * np.exp(1j * turn)
        return (turned.conj() * stator * (turned - voltage(turn) @ at)).real

    def slope(_, y):
        return np.append(y[4:], (power(np.zeros(4)) - power(y[:4]) - damping * y[4:]) / inertia)

    kick, names = np.array([0.5, -0.2, 0.1, -0.3]), [valley.node_ids[node] for node in nodes]
    by_name = {"damping": damping, "disturbance": kick}
    options = {key: dict(zip(names, values, strict=True)) for key, values in by_name.items()}
    run = kopt.simulate(valley, **options, duration=3, samples=20)
    turns = solve_ivp(slope, (0, 3), np.append(kick, 0 * kick), "DOP853", run.time, rtol=1e-10).y
    expected = [np.append(np.angle(voltage(x) / state.voltage), x) for x in turns[:4].T]
    moved = run.angles - kopt.analyze(valley, flow="ac").nodes["angle"]
    assert moved.to_numpy() == pytest.approx(np.array(expected), abs=1e-3)
    columns = [(slope(0, h) - slope(0, -h)) / 2e-5 for h in 1e-5 * np.eye(8)]
    assert run.predicted_rate == pytest.approx(-np.sort(np.linalg.eigvals(columns).real)[-2])


def test_infinite_buses_turn_together_in_the_ac_flow():
    table = kopt.load("two-area").generators[["bus", "id", "h", "xd_prime", "mva"]]
    grid = kopt.load("two-area", machines=table.assign(h=[6.5, 6.5, np.inf, np.inf]))
    run = kopt.simulate(grid, inertia=0)
    moved = (run.angles - kopt.analyze(grid, flow="ac").nodes["angle"])[list(grid.machine_names)]
    assert moved.iloc[:, 2].to_numpy() == pytest.approx(moved.iloc[:, 3].to_numpy())
    assert run.decay_rate == pytest.approx(kopt.analyze(grid, flow="ac").lambda2, rel=0.01)


def test_the_ac_jacobian_matches_differences(valley):
    swing = AcSwingEquations(AC.solve(valley), valley.damping, 0.3 * valley.damping)
    state = np.random.default_rng(0).normal(0, 0.3, 8)
    steps = 1e-6 * np.eye(8)
    columns = [(swing.slope(0, state + h) - swing.slope(0, state - h)) / 2e-6 for h in steps]
    assert swing.jacobian(0, state).toarray() == pytest.approx(np.array(columns).T, abs=1e-6)


def test_the_ac_flow_finds_a_slip_and_refuses_a_bus_with_inertia():
    grid = kopt.load("two-area")
    kick = dict.fromkeys(grid.machine_names[:2], 2.4)
    assert kopt.simulate(grid, disturbance=kick).status == "lost_synchronism"
    with pytest.raises(kopt.InputError, match='node 7, use flow="exact"'):
        kopt.simulate(grid, inertia={7: 0.1})


def test_a_disturbance_that_nearly_misses_the_slowest_mode_still_shows_it():
    graph = nx.grid_2d_graph(5, 4)
    values, vectors = np.linalg.eigh(nx.laplacian_matrix(graph).toarray())
    kick = 1e-6 * vectors[:, 1] + 0.01 * vectors[:, 2]
    run = kopt.simulate(kopt.Network.from_networkx(graph), disturbance=kick)
    assert run.decay_rate == pytest.approx(values[1], rel=0.02)


def test_an_unstable_steady_state_is_reported():
    run = kopt.simulate(kopt.Network.from_edges([(0, 1), (1, 2), (0, 2, -0.8)]))
    assert (run.status, run.decay_rate) == ("unstable", None)
    assert run.epsilon[-1] > 10 * run.epsilon[0]


def test_past_critical_damping_the_rate_is_set_by_damping_alone():
    run = kopt.simulate(kopt.Network.from_networkx(nx.cycle_graph(5)), inertia=2)
    assert run.predicted_rate == pytest.approx(0.25)
    assert run.decay_rate == pytest.approx(0.25, rel=0.02)


@pytest.mark.slow
def test_a_signed_grid_with_algebraic_nodes():
    grid = kopt.load("case300")
    assert grid.coupling.min() < 0 and grid.damping.min() == 0
    run = kopt.simulate(grid)
    assert run.decay_rate == pytest.approx(kopt.analyze(grid).lambda2_exact, rel=0.02)
    assert np.abs(mismatch(grid, run.angles.to_numpy()[0])[grid.damping == 0]).max() < 1e-8


def test_the_seed_decides_the_disturbance():
    first, again, other = (kopt.simulate(chain(), seed=seed, duration=1) for seed in (1, 1, 2))
    assert first.to_dict() == again.to_dict() != other.to_dict()


def test_a_pole_slip_is_reported():
    pair = kopt.Network.from_edges([("a", "b")], {"a": 0.9, "b": -0.9})
    # The unstable equilibrium lies π − 2·asin(0.9) = 0.902 from the stable one.
    assert kopt.simulate(pair, disturbance={"a": 0.89}).status == "completed"
    run = kopt.simulate(pair, disturbance={"a": 0.91})
    assert (run.status, run.decay_rate) == ("lost_synchronism", None)
    assert "a–b" in run.message
    assert run.angles["a"].iloc[-1] - run.angles["b"].iloc[-1] > np.pi
    assert "too large" in kopt.simulate(pair, disturbance={"a": 3}).message


def test_an_algebraic_load_that_cannot_be_served_is_no_success():
    grid = kopt.Network.from_edges([(0, 1), (1, 2)], {0: 0.9, 1: -1.8, 2: 0.9}, {1: 0})
    run = kopt.simulate(grid, disturbance={0: 1.5})
    assert (run.status, run.decay_rate) == ("lost_synchronism", None)
    assert "cannot balance" in run.message
    json.dumps(run.to_dict(), allow_nan=False)


def test_an_algebraic_node_that_loses_its_balance_on_the_way_is_a_loss_of_synchronism():
    grid = kopt.Network.from_edges([(0, 1), (1, 2)], {0: 0.95, 1: -0.4, 2: -0.55}, {1: 0})
    run = kopt.simulate(grid, disturbance={0: 0.7})
    assert (run.status, "cannot balance" in run.message) == ("lost_synchronism", True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_integrator_failure_is_reported():
    run = kopt.simulate(chain(), inertia=1e-300)
    assert (run.status, run.decay_rate) == ("failed", None)
    assert "integrator" in run.message


@pytest.mark.parametrize(("duration", "advice"), [(0.01, "too short"), (1e9, "shorten")])
def test_no_rate_is_fitted_to_a_run_that_cannot_show_one(duration, advice):
    run = kopt.simulate(kopt.Network.from_edges([(0, 1)]), duration=duration)
    assert (run.status, run.decay_rate, run.time[-1]) == ("completed", None, duration)
    assert advice in run.message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inertia": -1}, "inertia must be at least 0"),
        ({"inertia": {"a": np.nan}}, "inertia of node 'a' is NaN"),
        ({"inertia": {"z": 1}}, "unknown node 'z'"),
        ({"damping": [1, 1]}, "needs 3 values"),
        ({"damping": 0}, "two nodes or more"),
        ({"damping": "1"}, "damping must be a finite number"),
        ({"disturbance": 0}, "disturbance must be above 0"),
        ({"disturbance": {"b": 0.1}}, "algebraic node"),
        ({"disturbance": {"a": 0.1, "c": 0.1}}, "disturbs nothing"),
        ({"duration": np.inf}, "duration"),
        ({"samples": 10**9}, "samples must be at most"),
        ({"seed": -1}, "seed"),
        ({"flow": "ac"}, "needs machine data"),
        ({"flow": "cutset"}, "exact"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(kopt.InputError, match=cause):
        kopt.simulate(chain(), **options)


def test_an_unfinished_result_is_refused(rts):
    with pytest.raises(kopt.InputError, match="no optimum"):
        kopt.simulate(kopt.optimize(rts, kopt.Box(0.3), max_iterations=1))


def test_command_prints_the_dictionary(rts, capsys):
    assert main([*RTS, "--inertia", "0.2", "--seed", "3", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document == kopt.simulate(rts, inertia=0.2, seed=3).to_dict()
    assert document["format_version"] == 1
    mu2 = kopt.analyze(rts, inertia=0.2).mu2
    assert document["decay_rate"] == pytest.approx(-mu2.real, rel=1e-3)


def test_command_compares_the_start_with_the_optimum(tmp_path, capsys):
    assert main([*RTS, "--optimize", "--alpha", "0.3", "--plot", str(tmp_path / "r.svg")]) == 0
    assert "+9.0%" in capsys.readouterr().out
    assert "optimum: decay rate 0.6788" in (tmp_path / "r.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        (["--stress", "0.9", "--disturbance", "3"], "lost_synchronism"),
        (["--stress", "3"], "no_steady_state"),
        (["--stress", "3", "--optimize"], "infeasible"),
    ],
)
def test_command_exits_with_1_without_a_response(flags, status, capsys):
    assert main(["simulate", "rts96", *flags, "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["status"] == status


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--alpha", "0.3"], "needs --optimize"), (["--inertia", "nan"], "finite")]
)
def test_command_exits_with_2_on_bad_input(flags, cause, capsys):
    assert main([*RTS, *flags]) == 2
    assert cause in capsys.readouterr().err
