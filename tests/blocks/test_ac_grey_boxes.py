"""The derivatives of the AC grey boxes, and the margin to voltage collapse."""

import numpy as np
import pandapower as pp
import pytest
import reference
from machine_support import valley

import kopt_pyomo as kopt
from kopt_pyomo import io
from kopt_pyomo.blocks.swing.ac_greybox import AcGreyBox
from kopt_pyomo.blocks.swing.ac_outputs import AcReadings, LoadMargin, ModeSeparation
from kopt_pyomo.network.power_flow import Circuit
from kopt_pyomo.numerics.ac.collapse import find_nose
from kopt_pyomo.numerics.ac.inputs import AcInputs
from kopt_pyomo.numerics.ac.smoothing import soft_minimum
from kopt_pyomo.problem.region import set_point_nodes

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")


def grey_boxes(net):
    inputs = AcInputs(np.array(set_point_nodes(net)), np.flatnonzero(net.is_line))
    source = AcGreyBox(net, inputs)
    source.scale = kopt.analyze(net, flow="ac").lambda2
    source.smooth(1.0)
    every = np.arange(5 * net.n_edges + 2 * net.n_buses + 1)
    boxes = {"lambda2": source, "readings": AcReadings(source, every), "margin": LoadMargin(source)}
    return boxes | {"separation": ModeSeparation(source, 0)}, inputs.of(net, net.omega)


@pytest.mark.parametrize("kind", ["lambda2", "readings", "margin", "separation"])
def test_derivatives_in_injections_voltages_and_couplings_equal_differences(kind):
    boxes, start = grey_boxes(valley())
    box = boxes[kind]
    weights = np.random.default_rng(0).normal(size=box.n_outputs())

    def value(x):
        box.set_input_values(x)
        return weights @ box.evaluate_outputs()

    def gradient(x):
        box.set_input_values(x)
        return weights @ box.evaluate_jacobian_outputs().toarray()

    assert gradient(start) == pytest.approx(
        reference.differences(value, start, 1e-4), rel=1e-5, abs=2e-6
    )
    direction = np.random.default_rng(1).normal(size=len(start)) * 1e-4
    expected = (gradient(start + direction) - gradient(start - direction)) / 2
    box.set_input_values(start)
    box.set_output_constraint_multipliers(weights)
    boxes["lambda2"].others = [] if kind == "lambda2" else [box]
    lower = boxes["lambda2"].evaluate_hessian_outputs().toarray()
    found = (lower + np.tril(lower, -1).T) @ direction
    assert found == pytest.approx(expected, abs=2e-2 * np.abs(expected).max())


def test_the_soft_minimum_is_smooth_where_two_modes_become_a_complex_pair():
    def at(discriminant):
        root = np.sqrt(complex(discriminant))
        return soft_minimum(np.array([1 - root, 1 + root]), 0.1)

    real, merged, paired = (at(d).value for d in (1e-8, 0.0, -1e-8))
    assert real - merged == pytest.approx(merged - paired, rel=1e-3)
    assert max(at(-1.0).value, merged) <= 1
    for d in (0.01, -0.01):
        by_d = np.array([-0.5, 0.5]) / np.sqrt(complex(d))
        expected = (at(d + 1e-7).value - at(d - 1e-7).value) / 2e-7
        assert (at(d).factors @ by_d).real == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("scale", [1.0, 1.6])
def test_pandapower_finds_a_power_flow_just_up_to_the_nose(scale):
    net = kopt.load("two-area").scaled(scale)
    nose = find_nose(Circuit(net), net.omega)
    assert (nose.margin < 0) == (scale > 1)
    written = io.to_pandapower(net.scaled(0.9995 * nose.scale))
    pp.runpp(written, numba=False, max_iteration=50)
    with pytest.raises(pp.LoadflowNotConverged):
        written = io.to_pandapower(net.scaled(1.0005 * nose.scale))
        pp.runpp(written, numba=False, max_iteration=50)
