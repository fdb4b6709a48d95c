"""Every table and stored option of a net is read, refused by its name, or harmless."""

import copy
import inspect
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from io_support import assert_same, flows_mw, moved, rundcpp_mw, tuned
from pandapower.auxiliary import _add_ppc_options
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import kopt_pyomo as kopt
from kopt_pyomo import InputError, KoptWarning, io
from kopt_pyomo.io.pandapower import checks, options
from kopt_pyomo.network.power_flow import Circuit

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:Took .* without machine data"
)
MACHINES = pd.DataFrame(
    {"bus": [0, 1, 2], "id": 1, "h": 4.0, "xd_prime": 0.3, "xd_subtransient": 0.2, "mva": 200.0}
)
CLIPS = "enforce_p_lims" in inspect.signature(pp.runpp).parameters


@pytest.fixture(scope="module")
def original():
    """A 220 kV mesh with three plants, which feeds 110 kV by two kinds of transformer."""
    net = pp.create_empty_network(sn_mva=100, f_hz=50)
    pp.create_buses(net, 7, [220, 220, 220, 220, 220, 110, 30])
    pp.create_ext_grid(net, 0, 1.01, va_degree=10.0)
    pp.create_gens(net, [1, 2], [60, 40], [1.02, 1.01], min_p_mw=0.0, max_p_mw=200.0)
    pp.create_lines_from_parameters(
        net, [0, 1, 2, 0, 3, 2], [3, 3, 3, 1, 4, 4], [90, 70, 60, 150, 40, 80], 0.05, 0.4, 9, 1
    )
    pp.create_transformer_from_parameters(net, 3, 5, 100, 220, 110, 0.3, 12, 90, 2, shift_degree=2)
    pp.create_transformer3w_from_parameters(
        net, 4, 5, 6, 220, 110, 30, 150, 150, 50, 12, 7, 9, 0.2, 0.2, 0.2, 120, 2
    )
    pp.create_loads(net, [3, 5, 6], [130, 70, 15], [30, 15, 4])
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def assert_is_runpp(network, net, **asked):
    """Our AC flow has the voltages and the plants' outputs of pandapower's."""
    pp.runpp(net, numba=False, tolerance_mva=1e-10, **asked)
    state = Circuit(network).solve(network.omega)
    ours = state.voltage[[network.position[bus] for bus in net.bus.index]]
    theirs = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    np.testing.assert_allclose(ours * np.exp(1j * np.angle(theirs[0] / ours[0])), theirs, 0, 1e-8)
    made = np.r_[net.res_ext_grid.p_mw, net.res_gen.p_mw]
    np.testing.assert_allclose(100 * state.generation.real[: len(made)], made, 0, 1e-5)


def assert_reads_and_writes(net, **asked):
    network = io.load(net, machines=MACHINES)
    assert_is_runpp(network, net, **asked)
    changed = moved(network, where=network.damping > 0)
    assert_is_runpp(changed, io.to_pandapower(changed), **asked)


def test_every_table_of_pandapower_is_classed():
    net = pp.create_empty_network()
    tables = {k for k, v in net.items() if hasattr(v, "columns") and not re.match("res_|_", k)}
    assert len(tables) > 25
    assert not tables - {*checks.READ, *checks.REFUSED, *checks.HARMLESS}


def test_every_option_of_pandapower_is_classed(net):
    pp.runpp(net, numba=False)
    listed = re.search(r"parameters = \[(.*?)\]", inspect.getsource(pp.set_user_pf_options), re.S)
    names = {*net._options, *re.findall(r"\w+", listed[1])}
    for function in (pp.runpp, pp.rundcpp, _add_ppc_options):
        names |= inspect.signature(function).parameters.keys()
    assert not names - {"net", "kwargs", *options.READ, *options.HARMLESS.split()}


@pytest.mark.parametrize("name", [*checks.REFUSED, "fuel_cell"])
def test_a_table_that_we_do_not_model_is_refused_while_connected(net, name):
    plain = io.load(net)
    dead = pp.create_bus(net, 220, in_service=False)
    ends = {"from_bus": [3, dead, 3], "to_bus": [4, dead, 4]}
    ends = ends if name == "tcsc" else {"bus": ends["from_bus"], "ref_bus": 0}
    table = pd.DataFrame(0, [5, 6, 7], net.get(name, pd.DataFrame()).columns)
    net[name] = table.assign(**ends, in_service=[False, True, True])
    with pytest.raises(InputError, match=f"{name} 7: "):
        io.load(net)
    net[name] = net[name].drop(7)
    assert_same(io.load(net), plain)


def test_what_carries_no_power_is_harmless(net):
    plain = io.load(net, machines=MACHINES)
    pp.control.ConstControl(net, "load", "p_mw", [0])
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 3)
    pp.create_poly_cost(net, 0, "gen", 20.0)
    pp.create_group(net, ["line"], [[0, 1]])
    pp.create_line_dc_from_parameters(net, *pp.create_buses_dc(net, 2, 150), 100, 0.02, 1)
    pp.create_storage(net, 3, np.nan, 10.0, in_service=False)
    pp.create_shunt(net, 3, np.nan, np.nan, in_service=False)
    net["ne_line"] = net.line.copy()
    net["owners"] = pd.DataFrame({"bus": [1, 2], "owner": ["a", "b"]})
    net["cases"] = pd.DataFrame({"factor": [0.5], "in_service": [True]})
    pp.set_user_pf_options(net, algorithm="gs", init="results", tolerance_mva=1.0, author="me")
    network = io.load(net, machines=MACHINES)
    assert_same(network, plain)
    assert any("1 controller" in note for note in network.notes)


def test_an_option_of_a_later_runpp_is_refused(net, monkeypatch):
    monkeypatch.delitem(options.READ, "tdpf")
    pp.set_user_pf_options(net, tdpf=True)
    with pytest.raises(InputError, match="option tdpf"):
        io.load(net)


@pytest.mark.parametrize(
    "stored",
    [
        {"calculate_voltage_angles": False},
        {"calculate_voltage_angles": "auto"},
        {"consider_line_temperature": True},
        {"neglect_open_switch_branches": True},
        {"switch_rx_ratio": 0.3},
        {"trafo3w_losses": "lv"},
        {"trafo3w_losses": "star"},
        {"trafo_model": "pi"},
        {"voltage_depend_loads": False},
    ],
    ids=str,
)
def test_stored_options_shape_the_flow_as_in_runpp(net, stored):
    pp.create_switch(net, 1, 4, "b", z_ohm=40.0)
    pp.create_switch(net, 4, 5, "l", closed=False)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    net.load["const_z_p_percent"] = 40.0
    pp.set_user_pf_options(net, **stored)
    assert_reads_and_writes(net)


@pytest.mark.parametrize(
    "add",
    [
        lambda net: pp.create_asymmetric_load(net, 5, 9, 4, 1, 2, 1, 0, scaling=0.8),
        lambda net: pp.create_asymmetric_sgen(net, 6, 3, 0, 2, 1),
        lambda net: pp.create_storage(net, 5, -20, 50, q_mvar=3, scaling=0.5),
        lambda net: pp.create_motor(net, 6, 4, 0.85, 95, 70),
        lambda net: pp.create_ward(net, 4, 10, 3, 5, -8),
        lambda net: pp.create_xward(net, 4, 10, 3, 5, -8, 4, 50, 1.04),
        lambda net: pp.create_svc(net, 4, 100, -400, 1.0, 145),
        lambda net: pp.create_svc(net, 4, 100, -400, 1.0, 135, controllable=False),
        lambda net: pp.create_ssc(net, 4, 0, 20, 1.0),
        lambda net: pp.create_dcline(net, 3, 5, 30, 2, 0.5, 0.99, 0.98),
        lambda net: pp.create_impedance(net, 1, 4, 0.01, 0.2, 100, gf_pu=0.01, bt_pu=0.1),
        lambda net: pp.create_switch(net, 5, 0, "t", closed=False),
        lambda net: net.trafo.insert(0, "leakage_reactance_ratio_hv", 0.1),
        lambda net: net.line.update(pd.DataFrame({"parallel": [3, 1, 2]}, dtype="uint32")),
    ],
)
def test_elements_shape_the_flow_as_in_runpp(net, add):
    add(net)
    assert_reads_and_writes(net)


def test_asymmetric_loads_count_without_machines_too(net):
    twin = copy.deepcopy(net)
    pp.create_asymmetric_load(net, 5, 9, 4, 1)
    pp.create_load(twin, 5, 14)
    assert_same(io.load(net), io.load(twin))


def heated(net):
    net.line["tdpf"] = True
    pp.set_user_pf_options(net, tdpf=True)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda net: pp.create_ssc(net, 4, 0, 20, controllable=False), "ssc 0: .* controllable"),
        (lambda net: pp.create_ssc(net, 4, 2, 20), "ssc 0: .* r_ohm"),
        (lambda net: pp.create_impedance(net, 1, 4, 0, 0.2, 100, xtf_pu=0.3), "impedance 0: "),
        (lambda net: pp.create_load(net, 4, 5, np.nan), "load 3: q_mvar is NaN"),
        (lambda net: pp.set_user_pf_options(net, consider_line_temperature=True), "line 0: "),
        (heated, "line 0: .* tdpf"),
    ],
)
def test_what_only_the_ac_flow_lacks_is_refused_with_machines(net, add, message):
    add(net)
    with pytest.raises(InputError, match=message):
        io.load(net, machines=MACHINES)
    network = io.load(net)
    net.load["q_mvar"] = 0.0
    net.ssc = net.ssc.iloc[:0]
    np.testing.assert_allclose(flows_mw(network), rundcpp_mw(network, net), 0, 1e-8)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        ({"run_control": True}, "run_control"),
        ({"distributed_slack": True}, "xward 0: distributed_slack"),
        ({"trafo_model": "tee"}, "trafo_model"),
        ({"switch_rx_ratio": "2"}, "switch_rx_ratio"),
    ],
)
def test_options_that_we_cannot_follow_are_refused(net, stored, message):
    pp.control.ConstControl(net, "load", "p_mw", [0])
    pp.create_xward(net, 4, 10, 3, 5, -8, 4, 50, 1.04, slack_weight=1)
    pp.set_user_pf_options(net, **stored)
    with pytest.raises(InputError, match=message):
        io.load(net)


def test_enforce_p_lims_clips_before_scaling(net):
    net.gen["max_p_mw"], net.gen["scaling"] = 50.0, 0.9
    pp.create_sgen(net, 4, 5, min_p_mw=8)
    pp.set_user_pf_options(net, enforce_p_lims=True)
    network = io.load(net)
    assert network.generators.p_mw[1:].tolist() == pytest.approx([45, 36, 8])
    assert io.to_pandapower(network).user_pf_options == {"enforce_p_lims": True}
    assert net.gen.p_mw[0] == 60
    if CLIPS:
        assert_is_runpp(io.load(net, machines=MACHINES), net)
    raised = network.with_values(omega=network.omega + 0.2 * np.eye(8)[1] - 0.2 * np.eye(8)[0])
    with pytest.warns(KoptWarning, match="Removed enforce_p_lims"):
        assert io.to_pandapower(raised).user_pf_options == {}


@pytest.mark.parametrize(
    ("table", "column", "kind"),
    [("load", "p_mw", "Float64"), ("line", "to_bus", "Int64"), ("gen", "in_service", "boolean")],
)
def test_a_nullable_column_loads_until_a_cell_is_missing(net, table, column, kind):
    plain = io.load(net)
    net[table][column] = net[table][column].astype(kind)
    assert_same(io.load(net), plain)
    net[table].loc[1, column] = pd.NA
    with pytest.raises(InputError, match=f"{table} 1: {column} is NaN"):
        io.load(net)


def test_a_missing_resistance_matters_only_with_machines(net):
    plain = io.load(net)
    net.line["r_ohm_per_km"] = pd.Series([0.05, pd.NA], dtype=object)
    assert_same(io.load(net), plain)
    with pytest.raises(InputError, match="line 1: r_ohm_per_km is NaN"):
        io.load(net, machines=MACHINES)


@pytest.mark.parametrize("side", ["hv", "mv"])
@pytest.mark.parametrize(
    ("kind", "degree", "percent"),
    [("Ideal", 1.0, 0.0), ("Ideal", np.nan, 2.0), ("Ratio", np.nan, 2)],
)
def test_taps_at_the_star_point_act(net, side, kind, degree, percent):
    taps = {"tap_side": side, "tap_neutral": 0, "tap_pos": 3.0, "tap_changer_type": kind}
    net.trafo3w = net.trafo3w.assign(**taps, tap_step_degree=degree, tap_step_percent=percent)
    at_terminal = io.load(net)
    net.trafo3w["tap_at_star_point"] = True
    network = io.load(net)
    assert network.shift == pytest.approx(at_terminal.shift)
    taps = [each.source.origin.grid.branches.tap for each in (network, at_terminal)]
    assert taps[0] == pytest.approx(taps[1])
    assert taps[0].std() > 0.01 or np.abs(network.shift).max() > 0.05
    written = io.to_pandapower(network)
    np.testing.assert_allclose(rundcpp_mw(network, written), flows_mw(network), 0, 1e-8)


def test_tap_tables_are_read_unless_pandapower_would_take_a_wrong_row(net):
    net.trafo = pd.concat([net.trafo] * 2, ignore_index=True).assign(
        tap_side="hv", tap_pos=1.0, tap_changer_type="Tabular", tap_dependency_table=True
    )
    net.trafo["id_characteristic_table"] = pd.array([0, 0], "Int64")
    steps = {
        "step": [0, 1],
        "voltage_ratio": [1, 1.05],
        "angle_deg": [0, 3],
        "vk_percent": [12, 14],
    }
    net["trafo_characteristic_table"] = pd.DataFrame(steps).assign(
        id_characteristic=0, vkr_percent=0.3
    )
    assert_reads_and_writes(net)
    for position, message in ((0, "trafo 0: it shares"), (2, "trafo 1: .* no row")):
        net.trafo.loc[1, "tap_pos"] = position
        with pytest.raises(InputError, match=message):
            io.load(net)


def test_only_controllable_units_move(net):
    net.gen.loc[0, "controllable"] = False
    pp.create_sgen(net, 4, 30, min_p_mw=0, max_p_mw=100)
    pp.create_sgen(net, 5, 10, sn_mva=25, min_p_mw=0, controllable=True)
    pp.create_sgen(net, 6, 4, scaling=0.5)
    network = io.load(net)
    assert network.generators.min_mw[1:].tolist() == pytest.approx([60, 0, 30, 0, 2])
    assert network.generators.max_mw[1:].tolist() == pytest.approx([60, 200, 30, 25, 2])
    after = kopt.optimize(network, kopt.Redispatch()).to_pandapower()
    assert [after.gen.p_mw[0], *after.sgen.p_mw] == pytest.approx([60, 30, 25, 4], abs=1e-2)
    assert abs(after.gen.p_mw[1] - 40) > 1


def test_voltage_limits_of_gens_and_ratings_of_switches(net):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.gen = net.gen.assign(controllable=[False, True], min_vm_pu=0.0, max_vm_pu=1.05)
    pp.create_switch(net, 1, 4, "b", z_ohm=40.0, in_ka=0.5)
    network = io.load(net, machines=MACHINES)
    assert network.ac.voltage_low[:3].tolist() == [0.9, 1.02, 0.9]
    assert network.ac.voltage_high[:3].tolist() == [1.1, 1.02, 1.05]
    rating = network.limits.rating[network.edge_names.index("switch 0")]
    assert 100 * rating == pytest.approx(np.sqrt(3) * 220 * 0.5)


def with_curve(net, table="gen", row=0):
    points = {"p_mw": [0, 50, 100.0], "q_min_mvar": [-60, -40, -5.0], "q_max_mvar": [40, 20, 0.0]}
    net["q_capability_curve_table"] = pd.DataFrame(points).assign(id_q_capability_curve=0)
    columns = ["id_q_capability_characteristic", "reactive_capability_curve", "curve_style"]
    net[table].loc[row, columns] = 0, True, "straightLineYValues"
    create_q_capability_characteristics_object(net)


def test_a_capability_curve_replaces_the_reactive_limits(net):
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -100.0, 100.0
    with_curve(net)
    table = io.load(net, machines=MACHINES).generator_table
    assert 100 * table.reactive_low[1:] == pytest.approx([-33, -100])
    assert 100 * table.reactive_high[1:] == pytest.approx([16, 100])
    net.gen.loc[0, "id_q_capability_characteristic"] = 4
    with pytest.raises(InputError, match="gen 0: q_capability_curve_table"):
        io.load(net, machines=MACHINES)
    assert io.load(net).n_nodes == 8


def limited_link(net):
    limits = {"min_q_from_mvar": -5, "max_q_from_mvar": 5, "min_q_to_mvar": -8, "max_q_to_mvar": 2}
    pp.create_dcline(net, 3, 5, 30, 2, 0.5, 1.02, 1.02, **limits)


def limited_gen(net):
    net.gen.loc[0, "vm_pu"] = 1.05
    with_curve(net)


@pytest.mark.parametrize("add", [limited_gen, limited_link])
def test_reactive_limits_act_unless_the_net_was_solved_without(net, add):
    add(net)
    assert_reads_and_writes(net, enforce_q_lims=True)
    limited = net.res_bus.vm_pu.copy()
    # The results that runpp left in the net change nothing.
    assert_is_runpp(io.load(net, machines=MACHINES), net, enforce_q_lims=True)
    assert_is_runpp(io.load(net, machines=MACHINES, reactive_limits=False), net)
    assert (net.res_bus.vm_pu - limited).abs().max() > 0.005
    assert_is_runpp(io.load(net, machines=MACHINES), net)
    net.gen.loc[1, "vm_pu"] = 1.0
    assert_is_runpp(io.load(net, machines=MACHINES), net, enforce_q_lims=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_distributed_slack_is_runpps(net, seed):
    weights = np.random.default_rng(seed).uniform(0.1, 2, 3) * (np.arange(3) != seed)
    net.ext_grid["slack_weight"], net.gen["slack_weight"] = weights[0], weights[1:]
    pp.create_sgen(net, 4, 10)
    pp.set_user_pf_options(net, distributed_slack=True)
    shared = np.array([0, 60, 40]) + 105 * weights / weights.sum()
    assert io.load(net).generators.p_mw[:3].tolist() == pytest.approx(shared)
    network = io.load(net, machines=MACHINES)
    assert_is_runpp(network, net)
    changed = moved(network, where=network.damping > 0)
    with pytest.warns(KoptWarning, match="Removed distributed_slack"):
        written = io.to_pandapower(changed)
    assert_is_runpp(changed, written)


def test_an_sgen_keeps_its_reactive_limits_unless_the_net_was_solved_without(net):
    pp.create_sgen(net, 4, 75, 30)
    with_curve(net, "sgen")

    def reactive(**asked):
        return 100 * io.load(net, machines=MACHINES, **asked).generator_table.reactive[-1]

    assert (reactive(), reactive(reactive_limits=False)) == pytest.approx((10, 30))
    if CLIPS:
        assert_reads_and_writes(net, enforce_q_lims=True)
    pp.runpp(net, numba=False)
    assert reactive() == pytest.approx(30)


@pytest.mark.parametrize("table", ["line", "trafo"])
def test_parallel_circuits_are_as_rows_of_their_own(net, table):
    twin = copy.deepcopy(net)
    net[table].loc[0, "parallel"] = 3
    twin[table] = pd.concat([twin[table], twin[table].loc[[0, 0]]], ignore_index=True)
    network, expected = io.load(net), io.load(twin)
    assert network.edge_names[-2:] == (f"{table} 0 circuit 2", f"{table} 0 circuit 3")
    assert sorted(network.limits.rating) == pytest.approx(sorted(expected.limits.rating))
    ours, theirs = (kopt.screen_outages(each).lambda2 for each in (network, expected))
    np.testing.assert_allclose(np.sort(ours), np.sort(theirs), 1e-9)

    circuits = np.char.startswith(network.edge_names, f"{table} 0")
    alike = network.with_values(coupling=network.coupling * np.where(circuits, 1.3, 1))
    one_lost = network.coupling * (np.array(network.edge_names) != f"{table} 0")
    for each, rows in (
        (alike, 0),
        (tuned(network), 2),
        (network.with_values(coupling=one_lost), 2),
    ):
        written = io.to_pandapower(each)
        assert len(written[table]) == len(net[table]) + rows
        np.testing.assert_allclose(rundcpp_mw(each, written), flows_mw(each), 0, 1e-6)


def test_a_new_circuit_beside_parallel_ones_is_one_circuit(net):
    pp.toolbox.drop_buses(net, [6])
    net.line["parallel"] = net.trafo["parallel"] = 2
    result = kopt.optimize(io.load(net), kopt.NewLines(budget=1))
    written = result.to_pandapower()
    assert sorted([*written.line.parallel, *written.trafo.parallel]) == [1] + [2] * 7
    assert sorted(io.load(written).coupling) == pytest.approx(sorted(result.network.coupling))


def test_storage_links_and_asymmetric_sgens_are_inverters(net):
    twin = copy.deepcopy(net)
    pp.create_storage(net, 3, -40, 100, scaling=0.5, sn_mva=60)
    pp.create_storage(net, 4, 10, 100, min_p_mw=-15)
    pp.create_dcline(net, 5, 0, -50, 2, 1, 1.0, 1.01, max_p_mw=80)
    pp.create_asymmetric_sgen(net, 6, 3, 1, 2, sn_mva=9)
    pp.create_sgens(twin, [3, 4, 5, 6], [20, 0, 48, 6], max_p_mw=[60, 15, 80, 9])
    for rated in (False, True):
        ours, theirs = (
            kopt.strength(io.load(n, machines=MACHINES), rated=rated) for n in (net, twin)
        )
        assert ours.gscr == pytest.approx(theirs.gscr, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The case gives no usable limit")
@pytest.mark.parametrize(
    "columns",
    [{}, {"controllable": True}, {"max_p_mw": 9999}, {"scaling": 0, "max_p_mw": 80}],
    ids=str,
)
def test_an_inverter_is_rated_by_its_nameplate(net, columns):
    pp.create_sgen(net, 5, 50, sn_mva=80, **columns)
    report = kopt.strength(io.load(net, machines=MACHINES), rated=True)
    assert report.inverters["p_mw"].tolist() == pytest.approx([80])


def test_a_dc_line_follows_the_set_point_of_its_bus(net):
    pp.create_dcline(net, 0, 5, 40, 2, 1, 1.01, 1.0)
    result = kopt.optimize(io.load(net, machines=MACHINES), kopt.Voltages(0.03), flow="ac")
    written = result.to_pandapower()
    assert abs(written.dcline.vm_from_pu[0] - 1.01) > 1e-3
    assert_is_runpp(result.network, written, enforce_q_lims=True)


def test_the_placeholder_for_a_transformers_size_is_no_rating():
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 220), pp.create_bus(net, 110)
    pp.create_ext_grid(net, high)
    pp.create_load(net, low, 10)
    for size in (99.999, 100):
        pp.create_transformer_from_parameters(net, high, low, size, 220, 110, 0.1, 10, 0, 0)
    network = kopt.load(net)
    assert network.branches["rating_mw"].tolist() == pytest.approx([np.inf, 100])
    assert any("99.999 is unrated (1 in all)" in note for note in network.notes)
