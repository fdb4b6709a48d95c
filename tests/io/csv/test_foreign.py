"""What other programs' headings say is read or refused, and one bus never becomes two."""

import networkx as nx
import numpy as np
import pandapower.networks
import pandapower.topology
import pandas as pd
import pytest
from io_support import CASES, assert_same, tables

import kopt_pyomo as kopt
from kopt_pyomo.io.candidates import read_candidates

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")
RING = pd.DataFrame({"from": [1, 2, 3], "to": [2, 3, 1], "x": 0.1})
BUSES = pd.DataFrame({"id": [1, 2, 3], "omega": [0.5, 0, -0.5]})
MATPOWER = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"


@pytest.fixture(params=["csv", "xlsx"])
def load(request, tmp_path):
    def load(edges=RING, nodes=BUSES, **options):
        paths = [tmp_path / f"{name}.{request.param}" for name in ("edges", "nodes")]
        for table, path in zip((edges, nodes), paths, strict=True):
            if table is not None:
                (table.to_csv if request.param == "csv" else table.to_excel)(path, index=False)
        return kopt.load(paths[0], nodes=None if nodes is None else paths[1], **options)

    return load


@pytest.mark.parametrize("taps", [True, False])
def test_matpowers_table_of_branches_gives_its_case(load, taps):
    case = kopt.load(CASES / "six_bus.m", taps=taps)
    edges = pd.DataFrame(tables(CASES / "six_bus.m")["branch"], columns=MATPOWER.split())
    assert edges.TAP.any() and edges.SHIFT.any() and not edges.BR_STATUS.all()
    nodes = pd.DataFrame({"id": case.node_ids, "omega": case.omega})
    assert_same(load(edges, nodes, taps=taps), case)


@pytest.mark.parametrize(
    "columns",
    [
        {"in_service": [True, None, False]},
        {"Status": ["Closed", "closed", "OPEN"]},
        {"In Service?": ["yes", "yes", "no"]},
        {"InSvc": [1, 1, 0], "State": ["TX", "IN", "NO"], "Outage": 0.24},
        {"active": [1.0, 1.0, 0.0], "x": [0.1, 0.1, None], "parallel": [1, 1, 2]},
        {"status": "existing", "In Service": ["yes", "yes", "no"]},
    ],
)
def test_a_branch_out_of_service_is_left_out(load, columns):
    network = load(RING.assign(**columns))
    assert kopt.analyze(network).lambda2_graph == pytest.approx(10)
    assert "Out of service and left out: 1 branch." in network.notes


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("status", "planned"),
        ("under_construction", True),
        ("parallel", 2),
        ("num_parallel", 0.5),
        ("Circuits", 0),
        ("num_lines", 2),
        ("State", "open"),
        ("Outage", 1),
        ("Phase (Deg)", 10),
        ("tap_pos", -2),
        ("Tap", 9),
        ("angle", -3),
        ("shift", -3),
        ("shift", 30),
        ("phase_shift", 0.5),
        ("shift (gon)", 3),
        ("x_pu_eff", 1e-3),
        ("base_mva", 1000),
    ],
)
def test_a_column_of_edges_that_we_cannot_follow_is_refused(load, heading, value):
    with pytest.raises(kopt.InputError, match=heading.replace("(", r"\(").replace(")", r"\)")):
        load(RING.assign(**{heading: [None, value, None]}))


def test_what_could_be_meant_in_two_ways_is_refused(load):
    with pytest.raises(kopt.InputError, match=r"2: shift is 0\.1, which may be in degrees"):
        load(RING.rename(columns={"from": "f_bus"}).assign(shift=0.1))
    with pytest.raises(kopt.InputError, match=r"2: ratio is '1\.05'"):
        load(RING.rename(columns={"x": "coupling"}).assign(ratio=1.05))


def test_columns_that_change_nothing_are_harmless(load):
    edges = RING.assign(parallel=1, circuit=2, angle=0, ratio=0, tap_pos=None, status=1, r=0.01)
    edges = edges.assign(length=40, build_year=1975, base_mva=100, **{"Rating (A)": 900})
    nodes = BUSES.assign(Pg=[80, 20, 0], Pd=[30, 20, 50], Qd=9, Gs=0, status="existing", bus_type=2)
    assert_same(load(edges, nodes), load())
    assert_same(load(nodes=BUSES.assign(load=[0, 0, 0.5])), load())
    shifts = [0.2, -0.5236, 5 * np.pi / 6]
    assert load(RING.assign(shift=shifts)).shift == pytest.approx(shifts)


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("PD", 30),
        ("MW Load", 30),
        ("Generation (MW)", 30),
        ("GS", 2),
        ("in_service", False),
        ("BUS_TYPE", 4),
        ("scaling", 0.5),
    ],
)
def test_a_column_of_nodes_that_we_cannot_follow_is_refused(load, heading, value):
    with pytest.raises(kopt.InputError, match=f"3: .*{heading.split(' (')[0]}"):
        load(nodes=BUSES.assign(**{heading: [None, value, None]}))


@pytest.mark.parametrize(
    "column",
    [{"br_status": 0}, {"circuits": 2}, {"tap": 1.05}, {"shift": 0.1}, {"Rating [kA]": 2}],
)
def test_a_column_of_candidates_that_we_cannot_follow_is_refused(column):
    with pytest.raises(kopt.InputError, match=next(iter(column)).split()[0]):
        read_candidates(RING.assign(**column))


def test_pandapowers_consumption_is_not_taken_for_an_injection(load):
    net = pandapower.networks.case9()
    pandapower.rundcpp(net)
    for table in (net.load, net.res_bus.reset_index(names="bus")):
        with pytest.raises(kopt.InputError, match="p_mw is pandapower's consumption"):
            load(nodes=table)


def test_the_columns_of_machines_are_read_or_refused():
    table = pd.read_csv(CASES / "valley_machines.csv")
    first_out = kopt.load(CASES / "valley.raw", machines=table.assign(GEN_STATUS=[0, 1, 1, 1]))
    assert_same(first_out, kopt.load(CASES / "valley.raw", machines=table[1:]))
    for heading in ("Transformer X p.u.", "Number of units"):
        with pytest.raises(kopt.InputError, match=f"row 0: {heading} is '2'"):
            kopt.load(CASES / "valley.raw", machines=table.assign(**{heading: 2}))


def test_candidates_as_other_programs_head_them():
    table = RING.assign(status="planned", construction_cost=7, **{"Cont Rating": 175, "TAP": 0})
    assert read_candidates(table)[0][:5] == (1, 2, 10, 7, 175)


@pytest.mark.parametrize(
    "twin",
    ["north end", "North End.", "\uff2eorth End", "North  End", "NorthEnd", "North\xa0End\u200b"],
)
def test_a_bus_in_two_spellings_is_refused(load, twin):
    edges = pd.DataFrame({"from": ["North End", "b", "c"], "to": ["b", "c", twin], "x": 0.1})
    for ids in (None, ["North End", "b", "c"], ["North End", "b", "c", twin]):
        nodes = ids and pd.DataFrame({"id": ids, "omega": 0})
        with pytest.raises(kopt.InputError, match=r"is spelled 'North End' in .*(line|row) 2"):
            load(edges, nodes)
    assert load(edges.replace(twin, f"'{twin}"), None).n_nodes == 4
    assert load(edges.replace(twin, " North End\xa0"), None).n_nodes == 3


def test_a_saved_result_keeps_buses_that_differ_in_case_and_its_shifts(tmp_path):
    network = kopt.Network.from_edges([("a", "A", 2, 3.0), ("A", "b", 1)], {"a": 0.1, "b": -0.1})
    result = kopt.optimize(network, kopt.Box(0.1))
    nodes, edges = result.save(tmp_path / "out.csv")
    assert_same(kopt.load(edges, nodes=nodes), result.network)


def ring(**attributes):
    graph = nx.cycle_graph(3)
    nx.set_edge_attributes(graph, 10, "weight")
    graph.edges[0, 1].update(attributes)
    return graph


def test_a_graphs_edge_out_of_service_is_left_out():
    assert kopt.analyze(kopt.load(ring(in_service=False))).lambda2 == pytest.approx(10)
    harmless = ring(status=1, x=0.1, color="red", parallel=1, path=np.ones(3), length=4)
    assert kopt.analyze(kopt.load(harmless)).lambda2 == pytest.approx(30)


@pytest.mark.parametrize("name", ["x", "Coupling", "tap", "parallel", "shift_degree"])
def test_an_edges_attribute_that_we_cannot_follow_is_refused(name):
    with pytest.raises(kopt.InputError, match=f"at 0–1: .*{name}"):
        kopt.load(ring(**{name: 2}))


@pytest.mark.parametrize("attribute", [{"p_mw": 5}, {"load": 5}, {"in_service": False}])
def test_a_nodes_attribute_that_we_cannot_follow_is_refused(attribute):
    graph = ring()
    graph.nodes[2].update(attribute, x=3.5, y=1.0)
    with pytest.raises(kopt.InputError, match=f"at 2: .*{next(iter(attribute))}"):
        kopt.load(graph)


def test_the_lengths_in_pandapowers_graph_are_no_couplings():
    graph = pandapower.topology.create_nxgraph(
        pandapower.networks.case9(), calc_branch_impedances=True
    )
    with pytest.raises(kopt.InputError, match="x_ohm"):
        kopt.load(graph)


@pytest.mark.parametrize(("typed", "corrected"), [("N-1", "N–1"), ("John's", "John’s")])
def test_an_editors_dash_or_quote_makes_no_new_bus(load, typed, corrected):
    edges = pd.DataFrame({"from": [typed, "b", "c"], "to": ["b", "c", corrected], "x": 0.1})
    with pytest.raises(kopt.InputError, match="spell them alike"):
        load(edges, None)
