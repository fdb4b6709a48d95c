import json

import networkx as nx
import numpy as np
import pytest
import reference

import kopt_pyomo as kopt


def test_reference_values(rts96, stressed):
    nominal, loaded = kopt.analyze(rts96), kopt.analyze(stressed)
    assert nominal.lambda2_graph == pytest.approx(0.6889374, abs=1e-7)
    assert (nominal.lambda2, nominal.stress) == pytest.approx((0.6871244, 0.1772924), abs=1e-7)
    assert (loaded.lambda2, loaded.lambda2_exact) == pytest.approx((0.6166980, 0.6225202), abs=1e-7)
    cut = loaded.edges[loaded.edges["weak_cut"]]
    assert set(zip(cut["from"], cut["to"], strict=True)) == {(318, 223), (325, 121)}


def test_two_nodes_in_closed_form():
    net = kopt.Network.from_edges([("a", "b", 2.0)], {"a": 1.2, "b": -1.2}, {"b": 4.0})
    report = kopt.analyze(net)
    assert report.lambda2 == pytest.approx(2 * 0.8 * (1 + 1 / 4))
    assert report.lambda2_exact == pytest.approx(report.lambda2)
    assert report.order_parameter == pytest.approx(np.cos(np.arcsin(0.6) / 2))
    assert report.edges["flow"].tolist() == pytest.approx([1.2])


def test_a_vector_group_is_no_loading():
    shifted = kopt.analyze(kopt.Network.from_edges([(0, 1, 1.0, np.radians(150)), (1, 2)]))
    assert (shifted.lambda2_exact, shifted.order_parameter) == pytest.approx((1, 1))


def test_without_a_steady_state_figures_are_null_and_the_branch_is_named():
    net = kopt.Network.from_edges([("a", "b"), ("b", "c", 5.0)], {"a": 2.0, "c": -2.0})
    with pytest.warns(kopt.KoptWarning, match="no steady state.* a–b"):
        report = kopt.analyze(net)
    document = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert document["lambda2"] is document["lambda2_exact"] is None
    assert document["edges"][0]["flow"] == pytest.approx(2)
    assert "no steady state" in str(report)


def test_a_large_model_error_earns_a_warning(rts96):
    with pytest.warns(kopt.KoptWarning, match="differ by"):
        kopt.analyze(rts96.stressed(0.99))


def test_an_unstable_state_is_reported_as_negative():
    net = kopt.Network.from_edges([(0, 1), (1, 2), (0, 2, -0.8)])
    with pytest.warns(kopt.KoptWarning, match="negative"):
        assert kopt.analyze(net).lambda2 == pytest.approx(1 - 2 * 0.8)


def test_flagged_branches_really_lower_lambda2(stressed):
    report = kopt.analyze(stressed)
    assert report.edges["counterproductive"].any()
    for edge in [*report.edges["sensitivity"].nsmallest(3).index, 117, 118]:
        stronger = stressed.coupling + 0.01 * (np.arange(stressed.n_edges) == edge)
        falls = reference.lambda2(stressed, None, stronger) < report.lambda2
        assert falls == report.edges["counterproductive"][edge]


def test_sensitivities_of_a_ring_are_as_symmetric_as_the_ring():
    report = kopt.analyze(kopt.Network.from_networkx(nx.cycle_graph(8)))
    assert report.multiplicity == 2
    assert report.edges["sensitivity"].tolist() == pytest.approx([report.lambda2 / 8] * 8)


@pytest.mark.parametrize(("inertia", "words"), [(0.1, "λ₂ speeds"), (2.0, "no longer speeds")])
def test_mu2_is_the_slowest_mode_of_the_second_order_jacobian(inertia, words):
    net = reference.random_network(3)
    stiffness = reference.laplacian(net, net.coupling * np.cos(reference.delta(net, flow="exact")))
    eye = np.eye(net.n_nodes)
    modes = np.linalg.eigvals(
        np.block([[-1.5 / inertia * eye, -stiffness / inertia], [eye, 0 * eye]])
    )
    report = kopt.analyze(net, flow="exact", inertia=inertia, damping=1.5)
    assert report.mu2.real == pytest.approx(np.sort(modes.real)[-2])
    assert words in str(report)
