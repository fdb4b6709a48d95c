"""PyPSA networks, against PyPSA's own flows. This file needs no other from the tests."""

import numpy as np
import pandas as pd
import pytest

import kopt_pyomo as kopt
from kopt_pyomo.io.pypsa import snapshot

pypsa = pytest.importorskip("pypsa", reason=".ci/check-install runs these tests")
pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"solver_options": {"output_flag": False}}
MACHINES = pd.DataFrame(
    {"bus": ["a", "b"], "id": ["coal", "gas"], "h": 4.0, "xd_prime": 0.3, "mva": 1000.0}
)


def triangle(snapshots=None):
    n = pypsa.Network()
    if snapshots is not None:
        n.set_snapshots(snapshots)
    n.add("Bus", ["a", "b", "c"], v_nom=380)
    ends = {"bus0": ["a", "b", "a"], "bus1": ["b", "c", "c"]}
    n.add("Line", ["ab", "bc", "ac"], **ends, x=[60, 90, 80], r=5, s_nom=900, s_max_pu=0.7)
    n.add("Generator", "coal", bus="a", p_nom=800, marginal_cost=10, control="Slack")
    n.add("Generator", "gas", bus="b", p_nom=500, marginal_cost=50, control="PV")
    n.add("Load", ["town", "mill"], bus=["b", "c"], p_set=[600, 300], q_set=40)
    return n


def assert_flows(n, network, when=None):
    when = n.snapshots[0] if when is None else when
    names = (name.split(" ", 1) for name in network.edge_names)
    theirs = [n.components[kind].dynamic.p0.at[when, name] for kind, name in names]
    assert kopt.analyze(network).edges["flow"].to_numpy() * 100 == pytest.approx(theirs, abs=1e-6)


def with_everything(seed):
    draw, n = np.random.default_rng(seed).uniform, triangle()
    n.generators.loc["gas", "p_set"] = draw(100, 400)
    n.lines["b"], n.lines["g"] = 2e-4, 1e-6
    n.add("Bus", ["d", "e"], v_nom=110, v_mag_pu_set=1.02)
    typed = {"type": "243-AL1/39-ST1A 110.0", "length": 30, "num_parallel": draw(1, 3)}
    n.add("Line", "de", bus0="d", bus1="e", **typed)
    n.add("Line", "untyped", bus0="d", bus1="e", x=20, num_parallel=2)
    n.add("Line", "open", bus0="a", bus1="b", x=10, active=False)
    typed = {"type": "160 MVA 380/110 kV", "tap_position": 3, "num_parallel": 2}
    n.add("Transformer", "typed", bus0="b", bus1="d", **typed)
    for side in (0, 1):
        taps = {"tap_side": side, "tap_ratio": draw(0.95, 1.05), "phase_shift": draw(-3, 3)}
        data = {"x": 0.12, "r": 0.004, "g": 1e-3, "b": -0.01, "s_nom": 200, "model": "pi"}
        n.add("Transformer", f"side {side}", bus0="c", bus1="e", **data, **taps)
    n.add("Load", ["shop", "shut"], bus="e", p_set=draw(20, 90), q_set=9, active=[True, False])
    n.add("Generator", "pump", bus="d", p_set=20, q_set=3, sign=-1)
    n.add("ShuntImpedance", "bank", bus="e", g=2e-4, b=1e-3)
    n.add("StorageUnit", "battery", bus="d", p_set=draw(-30, 30), q_set=4, p_nom=50)
    n.add("StorageUnit", "lake", bus="c", p_set=25, p_nom=50, carrier="hydro")
    n.add("Store", "tank", bus="e", p_set=-7)
    n.add("Link", "hvdc", bus0="a", bus1="e", p_set=draw(10, 60), efficiency=0.97, p_nom=100)
    return n


def test_every_component_of_pypsa_is_classed():
    assert pypsa.Network().all_components <= snapshot.CLASSED


def test_a_component_that_is_not_classed_is_refused(monkeypatch):
    monkeypatch.setattr(snapshot, "CLASSED", snapshot.CLASSED - {"Load", "Store"})
    with pytest.raises(kopt.InputError, match="the component Load"):
        kopt.load(triangle())


@pytest.mark.parametrize("seed", range(2))
def test_the_linear_flow_is_pypsas(seed):
    n = with_everything(seed)
    n.lpf()
    network = kopt.load(n)
    assert network.n_edges == 8 and "Line open" not in network.edge_names
    assert network.omega * 100 == pytest.approx(n.buses_t.p.iloc[0].to_numpy())
    assert_flows(n, network)
    assert kopt.analyze(network).lambda2 > 0


def test_the_ac_flow_is_pypsas():
    n = with_everything(0)
    n.pf(x_tol=1e-9)
    report = kopt.analyze(kopt.load(n, machines=MACHINES, frequency=50), flow="ac")
    nodes = report.nodes.loc[list(n.buses.index)]
    assert nodes["voltage"].to_numpy() == pytest.approx(n.buses_t.v_mag_pu.iloc[0], abs=1e-6)
    angles = nodes["angle"] - nodes["angle"].iloc[0]
    assert angles.to_numpy() == pytest.approx(n.buses_t.v_ang.iloc[0], abs=1e-6)
    sent = n.links_t.p0.at["now", "hvdc"]
    assert report.machines["p_mw"].iloc[0] == pytest.approx(n.buses_t.p.at["now", "a"] + sent)


def test_the_network_is_left_as_it_is():
    n = with_everything(0)
    n.lpf()
    n.lines.loc["de", "length"] = 60
    before = n.lines.copy()
    coupling = kopt.load(n).coupling[3]
    assert coupling == pytest.approx(110**2 / (2 * before.at["de", "x"]) / 100)
    pd.testing.assert_frame_equal(n.lines, before)


def test_the_limits_are_those_of_the_optimised_snapshot(tmp_path):
    n = triangle(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.lines.loc["ab", ["s_nom_extendable", "capital_cost"]] = True, 1
    n.add("Line", "dear", bus0="c", bus1="d", x=50, s_nom_extendable=True, capital_cost=1e6)
    n.add("Bus", "d", v_nom=380)
    n.add("Generator", "wind", bus="c", p_nom=200, p_max_pu=[0.9, 0.25])
    n.add("Generator", "must", bus="c", p_nom=90, p_set=30, marginal_cost=70)
    dear = {"bus": "c", "marginal_cost": 99}
    n.add("Generator", "off", **dear, p_nom=99, committable=True, p_min_pu=0.5)
    n.add("Generator", "unbuilt", **dear, p_nom_extendable=True, capital_cost=1e6)
    n.optimize(**QUIET)
    n.export_to_netcdf(tmp_path / "n.nc")
    for solved in (n, pypsa.Network(tmp_path / "n.nc")):
        network = kopt.load(solved, snapshot="2030-01-01 01:00")
        assert_flows(n, network, n.snapshots[1])
        assert network.limits.rating * 100 == pytest.approx(0.7 * n.lines["s_nom_opt"][:3])
        units = network.generators
        assert units["id"].tolist() == ["coal", "gas", "wind", "must"]
        assert units["max_mw"].tolist() == pytest.approx([800, 500, 50, 30])
        assert units["min_mw"].tolist() == pytest.approx([0, 0, 0, 30])
    result = kopt.optimize(network, kopt.Redispatch())
    assert result.status == "optimal" and result.lambda2 > result.lambda2_initial
    assert len(result.to_pandapower().bus) == 3


def test_other_carriers_reach_the_grid_through_links():
    n = triangle()
    n.add("Bus", ["fuel", "heat", "p", "q"], carrier=["gas", "heat", "DC", "DC"])
    n.add("Generator", "well", bus="fuel", p_nom=1e4, marginal_cost=1)
    n.add("Load", "homes", bus="heat", p_set=100)
    outputs = {"bus1": "c", "efficiency": 0.4, "bus2": "heat", "efficiency2": 0.5}
    n.add("Link", "chp", bus0="fuel", **outputs, p_nom=100)
    n.add("Process", "heat pump", bus0="b", bus1="heat", rate1=2.5, p_nom=100)
    n.add("Line", "cable", bus0="p", bus1="q", r=1, s_nom=500)
    n.add("Link", ["in", "out"], bus0=["a", "q"], bus1=["p", "c"], p_nom=150, p_set=[120, None])
    n.add("StorageUnit", "battery", bus="c", p_nom=60, state_of_charge_initial=35)
    n.optimize(**QUIET)
    network = kopt.load(n)
    assert network.node_ids == ("a", "b", "c")
    assert network.omega * 100 == pytest.approx(n.buses_t.p.iloc[0][["a", "b", "c"]].to_numpy())
    assert_flows(n, network)
    chp = network.generators.iloc[-1]
    assert (chp["id"], chp["min_mw"], chp["max_mw"]) == ("Link chp bus1", 40, 40)
    # With the plant and the battery, the converter at c feeds 40 + 35 + 120 MW.
    machines = MACHINES.assign(xd_subtransient=0.2)
    strength = kopt.strength(kopt.load(n, machines=machines, frequency=50))
    ab, bc, ac = 380**2 / np.array([60, 90, 80]) / 100
    nodal = [[50 + ab + ac, -ab, -ac], [-ab, 50 + ab + bc, -bc], [-ac, -bc, ac + bc]]
    assert strength.gscr == pytest.approx(1 / (1.95 * np.linalg.inv(nodal)[2, 2]), rel=1e-6)


def test_each_period_has_its_own_branches_and_generators():
    n = triangle([0])
    n.set_investment_periods([2030, 2040])
    n.lines.loc["ac", ["build_year", "lifetime"]] = 2000, 40
    n.add("Line", "planned", bus0="a", bus1="c", x=40, s_nom=900, build_year=2040)
    n.add("Generator", "new", bus="c", p_nom=100, build_year=2040)
    n.optimize(multi_investment_periods=True, **QUIET)
    for period, third, units in ((2030, "Line ac", 2), (2040, "Line planned", 3)):
        network = kopt.load(n, snapshot=(period, 0))
        assert network.edge_names == ("Line ab", "Line bc", third)
        assert len(network.generators) == units
        assert_flows(n, network, (period, 0))
    n.generators.loc["new", "p_set"] = 50
    n.lpf()
    with pytest.raises(kopt.InputError, match="Generator 'new' runs outside its lifetime"):
        kopt.load(n, snapshot=(2030, 0))


def test_each_synchronous_area_is_an_island():
    n = triangle()
    n.add("Bus", ["x", "y"], v_nom=220, carrier="electricity")
    n.add("Line", "xy", bus0="x", bus1="y", x=30)
    n.add("Link", "hvdc", bus0="c", bus1="x", p_set=80)
    n.add("Load", "isle", bus="y", p_set=80)
    n.lpf()
    with pytest.warns(kopt.KoptWarning, match="Of 2 islands"):
        assert_flows(n, kopt.load(n))
    assert kopt.load(n, island="y").omega == pytest.approx([0.8, -0.8])


def test_the_losses_of_an_optimum_are_taken_from_the_generation():
    n = triangle()
    n.add("Transformer", "t", bus0="a", bus1="c", x=0.1, r=0.003, s_nom=900)
    n.optimize(transmission_losses=2, **QUIET)
    assert n.generators_t.p.iloc[0].sum() > 900.1
    assert kopt.load(n).generators["p_mw"].sum() == pytest.approx(900)


@pytest.mark.parametrize("method", ["lpf", "pf", "optimize"])
def test_a_snapshot_that_was_not_solved_is_refused(method):
    n = triangle(range(2))
    n.generators.loc["gas", "p_set"] = 200
    with pytest.raises(kopt.InputError, match="not solved: it has no results"):
        kopt.load(n, snapshot=0)
    getattr(n, method)(n.snapshots[:1], **(QUIET if method == "optimize" else {}))
    assert kopt.load(n, snapshot=0).omega[2] == pytest.approx(-3)
    with pytest.raises(kopt.InputError, match="snapshot 1 of PyPSA network is not solved"):
        kopt.load(n, snapshot=1)
    for wanted in (None, 2, "noon", [0, 1]):
        with pytest.raises(kopt.InputError, match="2 snapshots: give the snapshot option one of"):
            kopt.load(n, snapshot=wanted)


def test_an_unsolved_snapshot_without_loads_is_refused():
    n = triangle(range(2))
    n.remove("Load", n.loads.index)
    n.add("Link", "hvdc", bus0="a", bus1="c", p_set=50)
    n.lpf(n.snapshots[:1])
    with pytest.raises(kopt.InputError, match="Link 'hvdc' is not at its p_set"):
        kopt.load(n, snapshot=1)


def test_results_that_are_no_solution_are_refused():
    n = triangle()
    n.lpf()
    n.generators.loc["coal", "active"] = False
    with pytest.raises(kopt.InputError, match="Bus 'a' is out of balance by -900 MW"):
        kopt.load(n)
    n.generators.loc["coal", "active"] = True
    n.loads["p_set"] *= 20
    with pytest.raises(kopt.InputError, match="Load 'town' does not draw its p_set"):
        kopt.load(n)
    assert not n.pf().converged.to_numpy().any()
    with pytest.raises(kopt.InputError, match="not solved"):
        kopt.load(n)


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "cause"),
    [
        ("buses", "c", "carrier", "heat", "Line 'bc' joins buses of the carriers 'AC' and 'heat'"),
        ("lines", "ab", "type", "rope", "rope"),
        ("lines", "ab", "x", np.nan, "Line 'ab' needs a reactance"),
        ("loads", "mill", "bus", "z", "Load 'mill' is at the unknown bus 'z'"),
    ],
)
def test_bad_data_are_named(table, row, column, value, cause):
    n = triangle()
    n.lpf()
    getattr(n, table).loc[row, column] = value
    with pytest.raises(kopt.InputError, match=cause):
        kopt.load(n)


def test_a_scenario_must_be_chosen():
    n = triangle()
    n.generators["control"] = "PQ"
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.loads.loc[("high", "mill"), "p_set"] = 400
    n.optimize(**QUIET)
    with pytest.raises(kopt.InputError, match="scenarios 'low', 'high'"):
        kopt.load(n)
    assert kopt.load(n, snapshot=("low", "now")).omega == pytest.approx([8, -5, -3])
    assert kopt.load(n, snapshot=("high", "now")).omega == pytest.approx([8, -4, -4])


def test_a_collection_is_refused():
    with pytest.raises(kopt.InputError, match="type NetworkCollection"):
        kopt.load(pypsa.NetworkCollection([triangle()]))


@pytest.mark.parametrize(("gas", "shed"), [(500, 0), (60, 40)])
def test_load_shedding_is_no_plant(gas, shed):
    n = triangle()
    n.generators.loc["gas", "p_nom"] = gas
    n.add("Generator", ["b shed", "c shed"], bus=["b", "c"], carrier="load", sign=1e-3, p_nom=1e9)
    n.generators.loc[["b shed", "c shed"], "marginal_cost"] = 100
    n.optimize(**QUIET)
    network = kopt.load(n)
    assert_flows(n, network)
    assert network.generators["id"].tolist() == ["coal", "gas"]
    result = kopt.optimize(network, kopt.Redispatch())
    assert result.network.generators["p_mw"].sum() == pytest.approx(900 - shed)


def test_an_inverters_rating_does_not_follow_the_weather():
    n = triangle([0, 1])
    n.add("Generator", "sun", bus="c", p_nom=400, p_max_pu=[0, 0.5])
    n.optimize(**QUIET)
    for hour in n.snapshots:
        network = kopt.load(n, snapshot=hour, machines=MACHINES, frequency=50)
        assert kopt.strength(network, rated=True).inverters["p_mw"].tolist() == [400]


def test_the_cost_is_pypsas_objective_in_each_snapshot():
    n = triangle([0, 1])
    n.generators.loc["coal", "marginal_cost_quadratic"] = 0.02
    n.add("Generator", "wind", bus="c", p_nom=50)
    n.add("Generator", "pump", bus="c", p_nom=40, sign=-1, marginal_cost=pd.Series([-90, -70]))
    n.optimize(**QUIET)
    tables = [kopt.load(n, snapshot=when).generator_table for when in n.snapshots]
    assert [table.power[-1] for table in tables] == pytest.approx([-0.4, -0.4])
    assert sum(table.cost(table.power, 100) for table in tables) == pytest.approx(n.objective)
    n.generators.loc["gas", "marginal_cost"] = np.inf
    assert "not read: Generator 'gas'" in " ".join(kopt.load(n, snapshot=0).notes)


def test_marginal_costs_that_are_all_zero_give_no_curves():
    n = triangle()
    n.generators["marginal_cost"] = 0.0
    n.lpf()
    assert kopt.load(n).generator_table.costs == (None, None)
