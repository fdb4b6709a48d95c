"""`check`, the warnings of a doubtful point, and solvers that cannot see the grey box."""

import hosts
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from hosts import NET, solve

import kopt_pyomo as kopt


@pytest.mark.parametrize("solver", ["appsi_highs", *hosts.SUBSOLVERS])
def test_a_solver_that_cannot_see_the_grey_box_is_told_the_remedy(solver):
    m = hosts.serving().clone()
    with pytest.raises(kopt.InputError, match=r'sync.*"kopt".*"kopt.cuts".*add_cuts'):
        solve(m, solver)
    while kopt.add_cuts(m):
        solve(m, solver)
    assert m.served.value == pytest.approx(hosts.BEST_SHARE, rel=1e-4)


def test_the_guard_is_harmless_to_everything_else(capsys):
    m = hosts.serving()
    m.served.value = 0.5
    m.pprint(), m.display()
    assert "needs_a_kopt_solver" in capsys.readouterr().out
    m.sync.intact.spectrum.deactivate()
    solve(m, "highs")
    assert m.served.value == 1


def test_check_gives_the_true_figures_and_changes_nothing():
    m = hosts.serving(outages=[0, 2, 5])
    with pytest.raises(kopt.InputError, match="has no value"):
        kopt.check(m)
    m.served.value, m.sync.lambda2.value = 0.9, 7.0
    row = kopt.check(m).loc["sync"]
    each = {e: reference.worst_lambda2(NET, 0.9 * NET.omega, [e]) for e in (0, 2, 5)}
    assert row["lambda2"] == pytest.approx(min(each.values()))
    assert (row["status"], row["worst_outage"]) == ("ok", min(each, key=each.get))
    assert row["mismatch"] == pytest.approx(0, abs=1e-12) and m.sync.lambda2.value == 7.0
    m.served.set_value(5, skip_validation=True)
    row = kopt.check(m).loc["sync"]
    assert row["status"] == "no_steady_state" and np.isnan(row["lambda2"])


def fixed_host(net, injection, **options):
    m = pyo.ConcreteModel()
    m.sync = kopt.StabilityBlock(network=net, injection=injection, **options)
    return m


@pytest.mark.parametrize("judge", [kopt.check, solve, lambda m: solve(m, "kopt.cuts")])
def test_a_forgotten_load_is_no_losses(judge, recwarn):
    net = kopt.Network.from_edges([(0, 1), (1, 2)])
    judge(fixed_host(net, {0: 0.21, 1: -0.1, 2: -0.1}))
    assert not recwarn
    with pytest.warns(kopt.KoptWarning, match="sum to 10 MW, 50%"):
        judge(fixed_host(net, {0: 0.2, 1: -0.1, 2: 0}))


def test_a_negative_lambda2_and_islanding_outages_are_told():
    net = kopt.Network.from_edges([(0, 1, 1), (1, 2, -3)])
    with pytest.warns(kopt.KoptWarning, match="negative"):
        solve(fixed_host(net, {0: 0.1, 1: 0, 2: -0.1}))
    net = kopt.Network.from_edges([(0, 1), (1, 2), (2, 0), (2, 3)], [0.1, 0, 0, -0.1])
    with pytest.warns(kopt.KoptWarning, match="leaves out.*2–3"):
        fixed_host(net, dict.fromkeys(range(4), 0), outages="all")
    with pytest.warns(kopt.KoptWarning, match="leaves out.*2–3"):
        kopt.optimize(net, kopt.Box(0.1), outages="all")
