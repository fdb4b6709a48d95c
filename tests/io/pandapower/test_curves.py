"""An optimum keeps the capability curves at its new outputs."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kopt_pyomo as kopt
from kopt_pyomo.numerics.ac.capability import _lines

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:Took .* without machine data"
)
POINTS, LOW, HIGH = [0, 100, 160, 200.0], [-90, -80, -50, 0.0], [110, 100, 20, 0.0]


def feeder(units=1, table="gen", curved=True):
    """A load behind a weak line, which a plant beside it should supply."""
    net = pp.create_empty_network(sn_mva=100, f_hz=50)
    pp.create_buses(net, 3, 220)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=400)
    pp.create_lines_from_parameters(net, [0, 1], [2, 2], [300, 60], 0.04, 0.4, 0, 10)
    pp.create_load(net, 2, 260, 30)
    limits = {"min_p_mw": 0.0, "max_p_mw": 200 / units, "controllable": True}
    if table == "gen":
        pp.create_gens(net, [1] * units, 80 / units, **limits)
    else:
        pp.create_gen(net, 1, 20, controllable=False)
        pp.create_sgen(net, 2, 80, 30, **limits)
    net[table] = net[table].assign(
        reactive_capability_curve=curved, id_q_capability_characteristic=0
    )
    curve = pd.DataFrame({"p_mw": POINTS, "q_min_mvar": LOW, "q_max_mvar": HIGH}) / units
    net["q_capability_curve_table"] = curve.assign(id_q_capability_curve=0)
    ids = [1, *range(1, len(net.gen) + 1)]
    machines = {"bus": [0, *net.gen.bus], "id": ids, "h": 4.0, "xd_prime": 0.3}
    sizes = [400.0] + [200 / units] * units
    return kopt.load(net, machines=pd.DataFrame(machines).assign(mva=sizes))


def plant(result, table="gen"):
    """The plant's P and Q in runpp."""
    assert result.status == "optimal"
    net = result.to_pandapower()
    pp.runpp(net, numba=False)
    return net[f"res_{table}"].loc[net[table].bus > 0, ["p_mw", "q_mvar"]].sum()


@pytest.mark.parametrize(("units", "table"), [(1, "gen"), (2, "gen"), (1, "sgen")])
def test_redispatch_stops_on_the_curve(units, table):
    free, kept = (
        kopt.optimize(feeder(units, table, curved), kopt.Redispatch(), flow="ac")
        for curved in (False, True)
    )
    power, reactive = plant(free, table)
    assert reactive > np.interp(power, POINTS, HIGH) + 5
    power, reactive = plant(kept, table)
    assert power > 105 and reactive == pytest.approx(np.interp(power, POINTS, HIGH), abs=1e-3)
    assert not len(kept.broken_limits)


def test_a_saved_network_keeps_its_curves(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(kopt.io.to_document(feeder())))
    network = kopt.load(tmp_path / "a.json")
    result = kopt.optimize(network, kopt.Redispatch(), flow="ac")
    power, reactive = plant(result)
    assert reactive == pytest.approx(np.interp(power, POINTS, HIGH), abs=1e-3)


def test_the_limits_follow_the_curve_to_a_new_dispatch():
    network = feeder()
    raised = network.with_values(omega=network.omega + np.array([0, 0, 0, -1.1, 1.1]))
    for each, power in ((raised, 190), (network.scaled(1.5), 120), (raised.scaled(0.2), 38)):
        table = each.generator_table
        assert 100 * table.reactive_high[1] == pytest.approx(np.interp(power, POINTS, HIGH))
        assert 100 * each.ac.supplied_low[1] == pytest.approx(np.interp(power, POINTS, LOW))


def test_an_optimum_that_need_not_respect_limits_lists_a_broken_curve():
    with pytest.warns(kopt.KoptWarning, match="newly breaks 1 reactive limit"):
        result = kopt.optimize(feeder(), kopt.FixedDemand(1.0), flow="ac")
    broken = result.broken_limits.set_index("kind").loc["reactive_max"]
    assert broken.limit == pytest.approx(np.interp(plant(result).p_mw, POINTS, HIGH))


@pytest.mark.parametrize("seed", range(20))
def test_the_lines_cover_any_curve_and_are_a_convex_one(seed):
    rng = np.random.default_rng(seed)
    change = np.sort(rng.uniform(-1, 1, rng.integers(1, 7)))
    trials = np.append(0.0, np.linspace(-1.2, 1.2, 50))
    for convex, loss in ((False, rng.normal(size=len(change))), (True, (change - 0.3) ** 2 - 0.1)):
        slope, offset = _lines(change, loss)
        ours = (slope * trials[:, None] + offset).max(axis=1)
        true = np.maximum(np.interp(trials, change, loss), 0)
        assert (ours >= true - 1e-9).all() and ours[0] == pytest.approx(true[0])
        inside = (change[0] < trials) & (trials < change[-1]) & (change[0] < 0 < change[-1])
        assert not convex or ours[inside] == pytest.approx(true[inside])


def test_a_curve_is_read_before_the_scaling():
    net = kopt.optimize(feeder(), kopt.Redispatch(0), flow="ac").to_pandapower()
    net.gen["scaling"] = 0.5
    machines = {"bus": [0, 1], "id": 1, "h": 4.0, "xd_prime": 0.3, "mva": [400.0, 200.0]}
    network = kopt.load(net, machines=pd.DataFrame(machines))
    power, reactive = plant(kopt.optimize(network, kopt.Redispatch(), flow="ac"))
    assert reactive == pytest.approx(np.interp(2 * power, POINTS, HIGH), abs=1e-3)
