"""A result names the method that really ran."""

import cyipopt
import pytest
import reference

import kopt_pyomo as kopt
from kopt_pyomo import sizes
from kopt_pyomo.solvers import routes

NET = reference.random_network(3, 10)
SETS = kopt.TotalCoupling(0.3)


@pytest.fixture
def ipopt_runs(monkeypatch):
    runs = []

    class Counted(cyipopt.Problem):
        def solve(self, *arguments, **options):
            runs.append(self)
            return super().solve(*arguments, **options)

    monkeypatch.setattr(cyipopt, "Problem", Counted)
    return runs


class TestALargeGrid:
    @pytest.fixture(autouse=True)
    def large(self, monkeypatch):
        monkeypatch.setattr(sizes, "SPARSE_PRIMAL_DUAL_NODES", 0)

    def test_the_default_needs_no_ipopt_for_a_box(self, ipopt_runs):
        result = kopt.optimize(NET, kopt.Box(0.3))
        assert (result.method, result.certificate) == ("primal-dual", "global") and not ipopt_runs
        expected = reference.sdp_box(NET, *reference.box(NET, 0.3))
        assert result.lambda2 == pytest.approx(expected, rel=1e-5)

    @pytest.mark.parametrize(
        "options",
        [
            {"method": "ipopt"},
            {"options": {"max_iter": 500}},
            {"tee": True},
            {"hessian": "full"},
            {"formulation": "dense"},
            {"starts": 2},
            {"flow": "exact"},
            {"outages": [1], "max_loading": 0.999},
        ],
        ids=str,
    )
    def test_what_asks_for_ipopt_gets_it(self, options, ipopt_runs):
        result = kopt.optimize(NET.stressed(0.4), kopt.Box(0.3), **options)
        assert (result.method, result.status) == ("ipopt", "optimal") and ipopt_runs

    def test_ipopt_finishes_what_the_shortcut_does_not(self, monkeypatch):
        monkeypatch.setattr(routes, "_SHORTCUT_ITERATIONS", 1)
        result = kopt.optimize(NET, kopt.Box(0.3))
        assert (result.method, result.certificate) == ("ipopt", "global")

    def test_an_infeasible_box_names_its_branch(self):
        result = kopt.optimize(NET.stressed(3), kopt.Box(0.1))
        assert result.status == "infeasible" and "on branch" in result.message

    def test_on_a_huge_grid_the_proof_itself_names_that_branch(self, monkeypatch, ipopt_runs):
        net = kopt.Network.from_edges([(0, 1, 9), (1, 2, 1), (2, 3, 9)], [2, 1, -1, -2])
        monkeypatch.setattr(sizes, "EXPLAINED_NODES", 0)
        result = kopt.optimize(net, kopt.Box(0.1))
        assert (result.status, result.method) == ("infeasible", "primal-dual") and not ipopt_runs
        assert "most on branch 1–2;" in result.message

    def test_a_limit_leaves_a_feasible_point_and_no_success(self):
        result = kopt.optimize(NET, kopt.Box(0.3), max_iterations=1)
        assert (result.status, result.method) == ("iteration_limit", "primal-dual")
        assert result.feasible and result.lambda2 >= result.lambda2_initial


def test_ipopt_runs_on_a_small_coupling_problem(ipopt_runs):
    result = kopt.optimize(NET, SETS)
    assert (result.status, result.method) == ("optimal", "ipopt") and ipopt_runs
    ipopt_runs.clear()
    barrier = kopt.optimize(NET, SETS, method="barrier")
    assert barrier.method == "barrier" and not ipopt_runs
    assert result.lambda2 == pytest.approx(barrier.lambda2, rel=1e-5)


def test_the_log_does_not_change_the_algorithm(capfd):
    quiet, loud = (kopt.optimize(NET, SETS, tee=tee) for tee in (False, True))
    assert (quiet.iterations, quiet.lambda2) == (loud.iterations, loud.lambda2)
    assert "Ipopt" in capfd.readouterr().out


def test_the_barrier_takes_over_from_a_stalled_ipopt_and_says_so(monkeypatch):
    best = kopt.optimize(NET, SETS).lambda2
    monkeypatch.setattr(routes, "_STALL_ITERATIONS", 2)
    result = kopt.optimize(NET, SETS)
    assert (result.status, result.method) == ("optimal", "barrier")
    assert result.lambda2 == pytest.approx(best, rel=1e-5)
    assert "IPOPT stalled, so the barrier method took over" in result.message
    assert result.message in str(result) and result.to_dict()["method"] == "barrier"


#: With these, IPOPT takes its iterates for diverging.
RUINOUS = {"diverging_iterates_tol": 1e-9}


def test_the_barrier_takes_over_from_a_failed_ipopt():
    result = kopt.optimize(NET, SETS, options=RUINOUS)
    assert (result.status, result.method) == ("optimal", "barrier")
    assert "IPOPT found no optimum" in result.message


@pytest.mark.parametrize("limit", [{"max_iterations": 2}, {"options": {"max_iter": 2}}])
def test_a_users_own_limit_is_no_stall(limit):
    result = kopt.optimize(NET, SETS, **limit)
    assert (result.status, result.method) == ("iteration_limit", "ipopt")


def test_compare_never_hands_over(monkeypatch):
    from kopt_pyomo.studies import runs

    # The comparison's worker is called here, since its own process would not see the patch.
    monkeypatch.setattr(routes, "_STALL_ITERATIONS", 2)
    monkeypatch.delattr(routes, "follow_path")
    row = runs.timed_run(kopt.Problem.checked(NET, SETS), 60, None, {"method": "ipopt"}).row
    assert row["status"] == "optimal" and row["iterations"] > 2


def test_statuses_are_plain_strings():
    assert {type(each.status) for each in (kopt.optimize(NET, SETS), kopt.analyze(NET))} == {str}
