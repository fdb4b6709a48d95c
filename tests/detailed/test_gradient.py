"""The adjoint gradient of the modes and the margins, against central differences."""

import detailed_support as judge
import numpy as np
import pytest
from detailed_support import edited, load

from kopt_pyomo.detailed.pencil import Pencil
from kopt_pyomo.detailed.plants import Plants
from kopt_pyomo.measures.damping.modes import BAND, Modes
from kopt_pyomo.measures.damping.sensitivity import Sensitivity
from kopt_pyomo.network.power_flow import Circuit
from kopt_pyomo.numerics.ac.inputs import AcInputs

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")

FIRST = " 1,'1', 700.0, 0.0, 450.0, -300.0, 1.03, 0, 900.0, 0.0025, 0.25, 0.0, 0.0, 1.0,"
STEP_UP = FIRST, " 1,'1', 700, 0, 450, -300, 1.01, 5, 900, 0.0025, 0.25, 0.001, 0.05, 1.02,"
SECOND = " 2,'1', 700.0, 0.0, 450.0, -300.0, 1.01, 0, 900.0,"
REST = " 0.0025, 0.25, 0.0, 0.0, 1.0, 1, 100.0, 900.0, 0.0, 1, 1.0\n"
HALVES = (
    SECOND,
    f" 2,'A', 250, 0, 70, -70, 1.01, 0, 400,{REST} 2,'1', 450, 0, 400, -99, 1.01, 0, 600,",
)
SHUNT = "BEGIN FIXED SHUNT DATA\n", "BEGIN FIXED SHUNT DATA\n8,'9', 1, 30, 20\n"
TAP = "'T2', 1, 1, 1.0\n0.0, 0.15, 900.0\n1.0,", "'T2', 1, 1, 1.0\n0.003, 0.15, 900.0\n1.02,"
REMOTE = "4 'IEEEST' 1 5 8 0 0 0 0 0 0 0.3 0.05 0.3 0.05 10 10 -0.5 0.1 -0.1 999 -999 /"
HARMFUL = "4 'IEEEST' 1 1 0 0 0 0 0 0 0 0.5 0.02 0.5 0.02 10 10 -60 0.1 -0.1 999 -999 /"


def inverter(buses, raw=()):
    more = judge.INVERTER + judge.plant_control(buses) + REMOTE
    return {"raw": raw, "dyr": judge.NO_PLANT, "more": more}


#: The changes to the two-area case, and the loads' exponents.
CASES = {
    "remote ports and a step-up": (inverter("7 7 6", [STEP_UP, SHUNT]), (1.5, 2)),
    "a meter at a tap": (inverter("6 2 6", [TAP]), (2, 1)),
    "an inverter beside a generator without a model": (inverter("0 0 0", [HALVES]), (1, 2)),
    "a reactive limit": ({"raw": [(SECOND, SECOND.replace("450.0", "150.0"))]}, (2, 2)),
    "machines that share a bus": (
        {"raw": [HALVES], "more": judge.MACHINE.replace("' 1 ", "' A ")},
        (2, 2),
    ),
    "modes that grow": ({"more": HARMFUL}, (0, 0)),
}


def check_gradient(network, loads):
    """In a random direction each of the four kinds of input."""
    plants, state = Plants(network), Circuit(network).solve(network.omega)
    modes = Modes(Pencil(plants, state, loads), BAND)
    count, limits = min(3, len(modes.ratios)), np.arange(len(modes.pencil.linearised.margins))[1:]
    bus_of = np.append(np.arange(network.n_buses), network.machines.bus_node)
    inputs = AcInputs(
        np.flatnonzero(np.isfinite(network.ac.held)),
        np.flatnonzero(network.is_line),
        np.flatnonzero(~state.circuit.balances.supplies[bus_of]),
    )
    jacobian = inputs.select(Sensitivity(modes, count).gradients(limits))

    def outputs(values):
        changed, omega = inputs.applied(network, values)
        near = Circuit(changed).solve(omega, at_limit=state.at_limit)
        found = Modes(Pencil(plants, near, loads), BAND)
        margins = found.pencil.linearised.margins[limits]
        return np.concatenate([found.ratios[:count], found.growing.real, margins])

    start, rng = inputs.of(network, network.omega), np.random.default_rng(0)
    sizes = network.n_nodes, len(inputs.held), len(inputs.reactive), len(inputs.tuned)
    for kind in range(4):
        step = 10 * inputs.steps(network) * rng.standard_normal(len(start))
        step *= np.repeat(range(4), sizes) == kind
        change = (outputs(start + step) - outputs(start - step)) / 2
        for part in np.split(np.arange(len(change)), [count, count + len(modes.growing)]):
            scale = np.abs(change[part]).max(initial=0)
            assert scale > 0 or not len(part)
            assert (jacobian @ step)[part] == pytest.approx(change[part], abs=1e-4 * scale), kind
    return modes


@pytest.mark.parametrize("name", CASES)
def test_against_central_differences(name, tmp_path):
    changes, loads = CASES[name]
    modes = check_gradient(load(edited(tmp_path, **changes)), loads)
    assert modes.pencil.state.at_limit.any() == (name == "a reactive limit")
    assert modes.pencil.state.circuit.shares_limited == (HALVES in changes.get("raw", ()))


def test_a_real_mode_that_grows(tmp_path):
    """Without exciters, the voltages run away under loads of nearly constant power."""
    exciters = [(judge.EXCITER.replace("2 ", f"{bus} ", 1), "") for bus in "1234"]
    assert 0 in check_gradient(load(edited(tmp_path, dyr=exciters)), (0.5, 0.5)).growing.imag


def test_the_plants_serve_an_outage_of_the_branch_that_one_measures(tmp_path):
    network = load(edited(tmp_path, **inverter("7 7 8")))
    plants = Plants(network)
    (measured,) = (port.branch for port in plants.ports if port.branch >= 0)
    lost = network.with_values(coupling=network.coupling * (np.arange(network.n_edges) != measured))
    state = Circuit(lost).solve(lost.omega)
    reused, fresh = (Modes(Pencil(each, state, (2, 2)), BAND) for each in (plants, Plants(lost)))
    assert len(fresh.ratios) >= 2
    assert reused.eigenvalues == pytest.approx(fresh.eigenvalues, rel=1e-12)
    assert np.isfinite(np.hstack(Sensitivity(reused, 2).gradients(np.arange(3)))).all()
