"""A method's status counts only as far as it is verified, and any Pyomo solver is a method."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.asl import AmplInterface

import kopt_pyomo as kopt
from kopt_pyomo import sizes
from kopt_pyomo.numerics import clock
from kopt_pyomo.solvers import cross_check
from kopt_pyomo.solvers.cuts import solver as cuts
from kopt_pyomo.solvers.outcome import Outcome
from kopt_pyomo.status import Status

CHAIN = kopt.Network.from_edges([(0, 1, 2), (1, 2, 2), (2, 3, 2)], omega=[1, 0, 0, -1])
LINE = kopt.Network.from_edges([("a", "b", 1.0)], omega={"a": 0.8, "b": -0.8})
#: λ₂ of `LINE` once `Box(0.5)` has halved its flow.
HALVED = 2 * np.sqrt(1 - 0.4**2)
needs_cyipopt = pytest.mark.skipif(not AmplInterface.available(), reason="needs libpynumero_ASL")


def idle(problem):
    return kopt.Solution(problem.network.omega)


@pytest.mark.parametrize(
    ("network", "sets", "options"),
    [
        (CHAIN, kopt.TotalCoupling(0.2), {}),
        (CHAIN.rebased(2.0**20), kopt.TotalCoupling(0.2), {}),
        (CHAIN, kopt.Box(0.2), {"flow": "exact"}),
        (kopt.load("two-area"), kopt.Voltages(0.02), {"check_faults": False}),
    ],
    ids=["couplings", "tiny couplings", "exact flow", "voltages"],
)
def test_the_start_is_no_optimum_whatever_the_method_says(network, sets, options):
    result = kopt.optimize(network, sets, method=idle, **options)
    assert (result.status, result.certificate) == ("failed", None)
    assert "not an optimum" in result.message


@pytest.mark.parametrize(("angle", "status"), [(0, "optimal"), (0.1, "failed"), (1.5, "failed")])
def test_a_local_optimum_stays_optimal_beside_a_better_one(angle, status):
    """On three nodes, the balanced injections of one norm form a circle."""

    def omega(angle):
        return 1.1 * np.array([np.cos(angle), np.sin(angle)]) @ circle

    def lambda2(angle):
        a, b = np.sqrt(1 - np.cumsum(omega(angle))[:2] ** 2)
        return a + b - np.sqrt(a * a - a * b + b * b)

    circle = np.array([[1, 0, -1], [1, -2, 1]]) / np.sqrt([[2], [6]])
    assert max(lambda2(-0.01), lambda2(0.01)) < lambda2(0) < 0.8 * lambda2(np.pi / 2)
    network = kopt.Network.from_edges([(0, 1), (1, 2)], omega=omega(1) / np.sqrt(0.99))
    result = kopt.optimize(network, kopt.EuclideanNorm(0.99), method=lambda _: omega(angle))
    assert (result.status, result.lambda2) == (status, pytest.approx(lambda2(angle)))


@pytest.mark.parametrize("method", ["trust-constr", "slsqp", idle])
def test_a_claim_is_not_verified_by_a_test_that_does_not_end(monkeypatch, method):
    monkeypatch.setattr(cross_check, "run", lambda *_: Outcome(Status.TIME_LIMIT))
    result = kopt.optimize(CHAIN, kopt.EuclideanNorm(), method=method)
    assert (result.status, result.certificate) == ("failed", None)
    assert "could not be confirmed: the check ended as time_limit" in result.message


def test_the_test_is_not_counted_in_the_time(monkeypatch):
    now, run = clock.time.perf_counter, cross_check.run

    def an_hour_later(*arguments):
        monkeypatch.setattr(clock.time, "perf_counter", lambda: now() + 3600)
        return run(*arguments)

    monkeypatch.setattr(cross_check, "run", an_hour_later)
    result = kopt.optimize(CHAIN, kopt.TotalCoupling(0.2), method=idle)
    assert "not an optimum" in result.message and result.seconds < 3600


@pytest.mark.parametrize(("scale", "status"), [(1, "failed"), (3, "infeasible")])
def test_a_claim_of_infeasibility_is_tested(scale, status):
    def gives_up(problem):
        return kopt.Solution(problem.network.omega, status="infeasible")

    assert kopt.optimize(LINE.scaled(scale), kopt.Box(0.5), method=gives_up).status == status


@pytest.mark.parametrize(
    ("name", "ran"),
    [
        ("highs", "pyomo:highs (cuts)"),
        ("appsi_highs", "pyomo:appsi_highs (cuts)"),
        ("glpk", "pyomo:glpk (cuts)"),
        ("kopt", "pyomo:kopt (ipopt)"),
        pytest.param("cyipopt", "pyomo:cyipopt", marks=needs_cyipopt),
    ],
)
def test_a_pyomo_solver_is_a_method(name, ran):
    if not pyo.SolverFactory(name).available(False):
        pytest.skip(f"needs {name}")
    result = kopt.optimize(LINE, kopt.Box(0.5), method=f"pyomo:{name}")
    assert (result.status, result.method) == ("optimal", ran)
    assert result.lambda2 == pytest.approx(HALVED)
    assert result.history["lambda2"].iloc[-1] == pytest.approx(HALVED, rel=1e-5)


def test_ipopt_does_not_do_the_work_of_a_subsolver(monkeypatch):
    monkeypatch.setattr(sizes, "IPOPT_START_BRANCHES", 0)
    monkeypatch.delattr(cuts, "first_point")
    assert kopt.optimize(LINE, kopt.Box(0.5), method="pyomo:highs").lambda2 == pytest.approx(HALVED)


@needs_cyipopt
def test_a_solver_object_keeps_its_options_and_our_limits():
    loose = pyo.SolverFactory("cyipopt", options={"tol": 1.0, "compl_inf_tol": 1.0})
    result = kopt.optimize(CHAIN, kopt.Box(0.5), method=loose)
    assert result.status == "failed"
    result = kopt.optimize(CHAIN, kopt.Box(0.5), method="pyomo:cyipopt", max_iterations=2)
    assert (result.status, result.iterations) == ("iteration_limit", 2)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("pyomo:highs", "pyomo:highs cannot solve this problem by cuts"),
        ("pyomo:no_such_solver", "'no_such_solver' is unknown"),
        ("pyomo:", "'' is unknown"),
        ("pyomo:_mock_cbc", "'_mock_cbc' is"),
    ],
)
def test_a_solver_that_cannot_run_is_refused(method, words):
    with pytest.raises(kopt.InputError, match=words):
        kopt.optimize(CHAIN, kopt.TotalCoupling(0.2), method=method)


def test_the_barrier_names_its_limit_on_branches(monkeypatch):
    monkeypatch.setattr(sizes, "BARRIER_BRANCHES", 2)
    with pytest.raises(kopt.InputError, match=r"TotalCoupling on up to 2 branches, and .* has 3"):
        kopt.optimize(CHAIN, kopt.TotalCoupling(0.2), method="barrier")
