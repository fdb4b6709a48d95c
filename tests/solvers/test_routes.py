"""A result names the method that really ran."""

import cyipopt
import pytest
import reference

import kopt_pyomo as kopt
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
