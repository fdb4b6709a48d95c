import networkx as nx
import numpy as np
import pytest
import reference
import scipy.sparse as sp

import kopt_pyomo as kopt
from kopt_pyomo.blocks.swing.greybox import LosslessGreyBox
from kopt_pyomo.numerics.flow_models import CUTSET, EXACT, MODELS
from kopt_pyomo.numerics.point import OperatingPoint
from kopt_pyomo.numerics.spectrum import Spectrum
from kopt_pyomo.numerics.tangent import Plane, highest, tangent
from kopt_pyomo.sizes import DENSE_CLUSTER_NODES

SEEDS = range(4)


@pytest.mark.parametrize("flow", ["cutset", "exact"])
@pytest.mark.parametrize("size", [12, DENSE_CLUSTER_NODES + 20])
def test_flow_and_lambda2_equal_the_dense_ones(flow, size):
    net = reference.random_network(size, size, rich=True)
    point = OperatingPoint(net, MODELS[flow])
    assert point.state.delta == pytest.approx(reference.delta(net, flow=flow), abs=1e-9)
    assert point.lambda2 == pytest.approx(reference.lambda2(net, flow=flow), rel=1e-9)
    pull = reference.laplacian(net, point.weights) @ point.fiedler
    assert pull == pytest.approx(point.lambda2 * net.damping * point.fiedler, abs=1e-8)


@pytest.mark.parametrize("size", [12, DENSE_CLUSTER_NODES + 20])
@pytest.mark.parametrize("negative", [-0.2, -30.0])
def test_a_negative_mode_is_never_missed(size, negative):
    net = reference.random_network(1, size, rich=True)
    weights = net.coupling.copy()
    weights[np.flatnonzero(net.damping[net.tail] * net.damping[net.head])[:2]] = negative
    expected = reference.eigenvalues(net, weights)[0]
    assert (expected < 0) == (negative < -1)
    assert Spectrum(net).lowest(weights).values[0] == pytest.approx(expected, rel=1e-8)


def test_the_sparse_solver_finds_every_copy_of_a_repeated_eigenvalue():
    net = kopt.Network.from_networkx(nx.grid_2d_graph(20, 20, periodic=True))
    modes = Spectrum(net).lowest(net.coupling, window=1e-3)
    assert modes.values == pytest.approx([2 - 2 * np.cos(np.pi / 10)] * 4, rel=1e-12)
    assert kopt.analyze(net).multiplicity == 4


def test_the_exact_steady_state_ends_at_the_fold_of_a_triangle():
    # The direct branch reaches 90° when it carries 1 and the two-branch path sin 45°.
    edge = 1 + np.sqrt(0.5)
    unit = kopt.Network.from_edges([(0, 1), (1, 2), (0, 2)], {0: 1.0, 2: -1.0})
    assert EXACT.solve(unit.scaled(0.9999 * edge)).stable
    assert not EXACT.solve(unit.scaled(1.0001 * edge)).stable


@pytest.mark.parametrize("flow", ["cutset", "exact"])
@pytest.mark.parametrize("seed", SEEDS)
def test_gradients_equal_finite_differences(seed, flow):
    net = reference.random_network(seed, rich=True)
    point = OperatingPoint(net, MODELS[flow])
    by_omega = reference.differences(lambda w: reference.lambda2(net, w, flow=flow), net.omega)
    by_coupling = reference.differences(
        lambda k: reference.lambda2(net, None, k, flow), net.coupling
    )
    assert point.gradient_omega == pytest.approx(by_omega, abs=1e-7)
    assert point.gradient_coupling == pytest.approx(by_coupling, abs=1e-7)


@pytest.mark.parametrize("temperature", [0.0, 0.3])
@pytest.mark.parametrize("seed", SEEDS)
def test_full_hessians_equal_finite_differences(seed, temperature):
    net = reference.random_network(seed, rich=True)

    def at(omega=None, coupling=None):
        return OperatingPoint(
            net.with_values(coupling=coupling), CUTSET, omega=omega, temperature=temperature
        )

    by_omega = reference.differences(lambda w: at(omega=w).gradient_omega, net.omega)
    by_coupling = reference.differences(lambda k: at(coupling=k).gradient_coupling, net.coupling)
    assert at().hessian_omega(full=True) == pytest.approx(by_omega, abs=1e-6)
    assert at().hessian_coupling() == pytest.approx(by_coupling, abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_truncated_hessian_is_that_of_a_frozen_eigenvector(seed):
    net = reference.random_network(seed, rich=True)
    point = OperatingPoint(net, CUTSET)
    weight = net.coupling * (reference.incidence(net) @ point.fiedler) ** 2

    def slope(omega):
        return reference.differences(
            lambda w: weight @ np.sqrt(1 - reference.delta(net, w) ** 2), omega, 1e-4
        )

    assert point.hessian_omega() == pytest.approx(
        reference.differences(slope, net.omega, 1e-4), abs=1e-6
    )
    assert np.linalg.eigvalsh(point.hessian_omega()).max() < 1e-12


def grey_box(net, flow, dense, tuned, hessian):
    box = LosslessGreyBox(
        net,
        flow=MODELS[flow],
        max_loading=0.99,
        dense=dense,
        tuned=np.array(tuned, int),
        hessian=hessian,
    )
    potential = np.delete(MODELS[flow].solve(net).potential, np.argmax(net.damping > 0))
    inputs = np.append(net.omega if dense else potential, net.coupling[tuned])
    box.set_input_values(inputs)
    box.set_output_constraint_multipliers([1.0])
    return box, inputs


def symmetric(lower):
    return (lower + sp.tril(lower, -1).T).toarray()


@pytest.mark.parametrize(
    ("flow", "dense", "tuned"),
    [
        ("cutset", False, []),
        ("cutset", True, []),
        ("cutset", False, [0, 3, 7]),
        ("exact", False, [2, 4]),
    ],
)
def test_the_grey_box_derivatives_equal_finite_differences(flow, dense, tuned):
    net = reference.random_network(2, rich=True)
    box, inputs = grey_box(net, flow, dense, tuned, "full")
    assert box.evaluate_outputs()[0] == pytest.approx(reference.lambda2(net, flow=flow), rel=1e-10)
    box.smooth(0.2)

    def both(x):
        box.set_input_values(x)
        return np.append(box.evaluate_outputs(), box.evaluate_jacobian_outputs().toarray())

    found = reference.differences(both, inputs)
    assert both(inputs)[1:] == pytest.approx(found[:, 0], abs=1e-7)
    assert symmetric(box.evaluate_hessian_outputs()) == pytest.approx(found[:, 1:], abs=1e-5)


def test_the_sparse_curvature_is_exact_near_lambda2_and_uses_the_inverse_beyond():
    net = reference.random_network(0, DENSE_CLUSTER_NODES + 10).scaled(0)
    tuned = list(range(0, net.n_edges, 5))
    box, _ = grey_box(net, "cutset", False, tuned, "auto")
    box.smooth(1e-7, implicit=True)
    factor, middle = box.implicit_curvature()
    supplied = factor.T @ np.linalg.solve(symmetric(middle), factor.toarray())
    values, vectors = np.linalg.eigh(reference.laplacian(net, net.coupling))
    differences = (reference.incidence(net) @ vectors)[tuned, 1:]
    gaps = values[1:] - values[1] * np.isin(np.arange(len(values) - 1), [1, 2])
    pairs = differences * differences[:, [0]]
    expected = 2 * (pairs / gaps) @ pairs.T
    assert supplied[-len(tuned) :, -len(tuned) :] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tangent_touches_lambda2_and_lies_above_it_elsewhere(seed):
    net, rng = reference.random_network(seed, rich=True), np.random.default_rng(seed)
    point = OperatingPoint(net, CUTSET)
    plane = tangent(net, point.state.delta, point.soft.weight_gradient)
    assert plane(net.omega) == pytest.approx(point.lambda2, rel=1e-12)
    for _ in range(20):
        other = net.omega * rng.uniform(-0.6, 0.6, net.n_nodes)
        assert plane(other) >= reference.lambda2(net, other)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_sorted_maximum_equals_a_linear_program(seed):
    from scipy.optimize import linprog

    rng = np.random.default_rng(seed)
    gradient, low, high = rng.standard_normal(9), -rng.random(9), rng.random(9)
    best = linprog(-gradient, A_eq=[np.ones(9)], b_eq=[0], bounds=np.c_[low, high])
    assert highest(Plane(2.0, gradient), low, high) == pytest.approx(2 - best.fun)
