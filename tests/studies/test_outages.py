"""The ranking of single outages."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import reference

import kopt_pyomo as kopt
from kopt_pyomo.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")


def ends(table):
    return [{row["from"], row["to"]} for _, row in table.iterrows()]


def test_reference_outages():
    table = kopt.screen_outages(kopt.load("rts96"))
    assert sorted(table.index) == list(range(120))
    assert ends(table[:3]) == [{318, 223}, {325, 121}, {323, 325}]
    assert list(table["lambda2"][:3]) == pytest.approx([0.308784, 0.320169, 0.324099], abs=1e-6)
    assert table["change"].iloc[0] == pytest.approx(0.308784 / 0.6871244 - 1, abs=1e-5)
    assert table["lambda2"][:118].is_monotonic_increasing
    assert list(table["status"]) == ["ok"] * 118 + ["splits_grid"] * 2
    assert ends(table[118:]) == [{207, 208}, {307, 308}]


@pytest.mark.parametrize("flow", ["cutset", "exact"])
@pytest.mark.parametrize("seed", [1, 2])
def test_each_row_equals_the_grid_rebuilt_without_that_branch(seed, flow):
    rng = np.random.default_rng(seed)
    pairs = [*nx.connected_watts_strogatz_graph(8, 4, 0.3, seed=seed).edges, (0, 8), (8, 9), (9, 8)]
    edges = [(a, b, rng.uniform(1, 3), 0.02 * rng.normal()) for a, b in pairs]
    omega = np.append(rng.standard_normal(8), [0.0, 0.0])
    network = kopt.Network.from_edges(edges, dict(enumerate(omega - omega.mean()))).stressed(0.9)
    omega = dict(zip(network.node_ids, network.omega, strict=True))
    table = kopt.screen_outages(network, flow=flow)
    assert set(table["status"]) == {"ok", "no_steady_state", "splits_grid"}
    for branch, row in table.iterrows():
        rest = edges[:branch] + edges[branch + 1 :]
        if not nx.is_connected(nx.Graph(edge[:2] for edge in rest)):
            assert row["status"] == "splits_grid"
            continue
        report = kopt.analyze(kopt.Network.from_edges(rest, omega), flow=flow)
        if report.lambda2 is None:
            assert row["status"] == "no_steady_state"
        else:
            assert [row["lambda2"], row["stress"]] == pytest.approx([report.lambda2, report.stress])


@pytest.mark.parametrize("seed", range(2))
def test_the_exact_flows_of_a_large_screen_are_those_of_a_root_search(seed):
    network = reference.loaded(nx.connected_watts_strogatz_graph(60, 6, 0.2, seed=seed), seed, 0.6)
    table = kopt.screen_outages(network, range(0, 180, 12), flow="exact")
    assert (table["status"] == "ok").all()
    for branch, row in table.iterrows():
        coupling = np.where(np.arange(180) == branch, 0.0, network.coupling)
        delta = reference.delta(network, coupling=coupling, flow="exact")
        expected = reference.lambda2(network, coupling=coupling, flow="exact")
        assert row["lambda2"] == pytest.approx(expected, rel=1e-9)
        assert row["stress"] == pytest.approx(np.abs(np.sin(delta)).max(), rel=1e-9)


def test_an_outage_that_cannot_be_computed_is_a_row():
    cancelling = kopt.Network.from_edges([(0, 1, 1.0), (0, 1, -1.0), (0, 1, 2.0)])
    table = kopt.screen_outages(cancelling)
    assert table["status"].to_dict() == {0: "ok", 1: "ok", 2: "failed"}
    assert list(table["lambda2"][:2]) == pytest.approx([2.0, 6.0])
    assert "no unique flow" in table["message"][2]


def test_chosen_outages_and_bad_input():
    network = kopt.load("rts96")
    table = kopt.screen_outages(network, [(207, 208), (223, 318)])
    assert list(table["status"]) == ["ok", "splits_grid"]
    assert list(kopt.screen_outages(network, []).columns) == list(table.columns)
    with pytest.raises(kopt.InputError, match="no branch"):
        kopt.screen_outages(network, [(101, 325)])
    with pytest.raises(kopt.InputError, match='"all", "generators", or a list'):
        kopt.screen_outages(network, "every")


def test_the_command_lists_the_fatal_outages_apart(tmp_path, capsys):
    plot = tmp_path / "worst.svg"
    assert main(["outages", "rts96", "--stress", "0.9", "--top", "2", "--plot", str(plot)]) == 0
    out = capsys.readouterr().out
    assert "Intact: λ₂ = 0.6166980" in out
    assert "Split the grid (2): 207–208" in out
    assert "Leave no steady state" in out
    assert "<svg" in plot.read_text(encoding="utf-8")


def test_the_command_keeps_ids_as_text_and_its_input_unchanged(tmp_path, capsys):
    case, output = tmp_path / "grid.csv", tmp_path / "out.csv"
    case.write_text(text := "from,to,coupling\n=A1,b,1\nb,c,1\n")
    assert main(["outages", str(case), "--json", "-o", str(output)]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["format_version"], document["lambda2"]) == (1, pytest.approx(1.0))
    first = document["rows"][0]
    assert (first["from"], first["status"], first["lambda2"]) == ("=A1", "splits_grid", None)
    assert pd.read_csv(output)["from"][0] == "'=A1"
    assert main(["outages", str(case), "-o", str(case)]) == 2
    assert case.read_text() == text
