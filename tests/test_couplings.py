import networkx as nx
import numpy as np
import pytest
import reference
from marks import slow_but

import kopt_pyomo as kopt

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.errors.KoptWarning")


@pytest.fixture(params=["ipopt", "barrier"])
def tune(request):
    """`optimize` by either method, which must not have left the work to the other."""

    def optimize(network, constraints, **options):
        result = kopt.optimize(network, constraints, method=request.param, **options)
        assert result.method == request.param
        return result

    return optimize


def assert_sound(result, start):
    assert result.status == "optimal"
    assert (result.upper_bound is None) == (start.coupling.min() < 0)
    assert result.upper_bound is None or 0 <= result.gap < 0.1
    assert result.network.coupling.sum() == pytest.approx(start.coupling.sum(), rel=1e-8)
    assert (result.network.coupling[start.coupling > 0] >= 0).all()
    assert result.report.stress <= 0.99


@pytest.mark.parametrize(
    ("scale", "alpha", "expected", "multiplicity"),
    [(1, 0.2, 0.816250, 1), (1, 0.5, 1.000246, 1), (0, None, 2.46958, 2), (1, None, 2.464470, 2)],
)
def test_reference_optima(tune, rts96, scale, alpha, expected, multiplicity):
    result = tune(rts96.scaled(scale), kopt.TotalCoupling(alpha), respect_limits=False)
    assert_sound(result, rts96)
    assert (result.lambda2, result.multiplicity) == (
        pytest.approx(expected, abs=1e-5),
        multiplicity,
    )
    assert result.lambda2 == pytest.approx(reference.lambda2(result.network), rel=1e-9)


@pytest.mark.parametrize("seed", slow_but(range(6), 0, 1))
def test_without_load_the_optimum_is_that_of_an_sdp(tune, seed):
    net = reference.random_network(seed, 8 + seed).scaled(0)
    result = tune(net, kopt.TotalCoupling())
    assert result.lambda2 == pytest.approx(reference.sdp_coupling(net), rel=1e-5)


@pytest.mark.parametrize("seed", slow_but(range(6), 0, 1))
def test_free_couplings_converge_under_load_and_stay_below_the_idle_optimum(tune, seed):
    net = reference.random_network(seed, 8 + 3 * seed)
    result = tune(net, kopt.TotalCoupling())
    assert_sound(result, net)
    assert result.lambda2_initial < result.lambda2 <= reference.sdp_coupling(net)


def test_only_chosen_branches_move(tune, rts96):
    chosen = [(318, 223), (101, 102), (115, 121)]
    result = tune(rts96, kopt.TotalCoupling(0.3, branches=chosen))
    assert_sound(result, rts96)
    moved = np.flatnonzero(result.network.coupling != rts96.coupling)
    assert moved.tolist() == sorted(rts96.find_edges(chosen))


@pytest.mark.slow
def test_negative_couplings_stay_and_reactances_go_back_to_pandapower():
    import pandapower as pp

    net = kopt.load("case300")
    result = kopt.optimize(net, kopt.TotalCoupling(0.2))
    assert_sound(result, net)
    assert (result.network.coupling == net.coupling).tolist() == (net.coupling < 0).tolist()
    grid = result.to_pandapower()
    pp.rundcpp(grid)
    lines = result.edges[result.edges["name"].str.startswith("line")]
    assert lines["flow"].to_numpy() == pytest.approx(
        grid.res_line.p_from_mw / net.base_mva, abs=1e-6
    )


@pytest.mark.slow
def test_a_large_grid_gains_about_its_range():
    net = kopt.load("case1354pegase")
    result = kopt.optimize(net, kopt.TotalCoupling(0.2))
    assert_sound(result, net)
    assert result.lambda2 / result.lambda2_initial > 1.2


@pytest.mark.slow
def test_joint_tuning_beats_either_alone(tune, stressed):
    sets = [kopt.Box(0.3), kopt.TotalCoupling(0.2)]
    joint = tune(stressed, sets)
    assert_sound(joint, stressed)
    assert joint.lambda2 > max(kopt.optimize(stressed, each).lambda2 for each in sets) + 0.01


def test_couplings_against_outages(tune):
    net = reference.random_network(0, 7, stress=0.4)
    result = tune(net, kopt.TotalCoupling(0.3), outages="all")
    assert_sound(result, net)
    worst = reference.worst_lambda2(result.network, net.omega, range(net.n_edges))
    assert result.lambda2_initial < result.lambda2 == pytest.approx(worst)


def test_seeded_starts_repeat_and_escape_a_poor_optimum():
    net = reference.loaded(nx.random_labeled_tree(12, seed=6), 6)
    one, many, again = (
        kopt.optimize(net, kopt.EuclideanNorm(), starts=n, seed=1) for n in (1, 6, 6)
    )
    assert many.lambda2 > one.lambda2 * (1 + 1e-5)
    assert (many.network.omega == again.network.omega).all()
