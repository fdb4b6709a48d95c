"""What loading says about a bare graph, and that it leaves other warnings alone."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pandapower.networks
import pytest

import kopt_pyomo as kopt
from kopt_pyomo.errors import ignoring


def test_a_graph_without_couplings_gets_a_note():
    graph = nx.path_graph(3)
    couplings, injections = kopt.load(graph).notes
    assert "coupling 1 to 2 edges" in couplings and "injections are zero" in injections
    graph.edges[0, 1]["weight"], graph.edges[1, 2]["km"] = 3.0, 0.1
    with pytest.warns(kopt.KoptWarning, match="1 edge without.*'km' were not read"):
        assert kopt.load(graph).coupling.tolist() == [3, 1]


@pytest.mark.slow
def test_loading_in_threads_leaves_the_warning_filters():
    net = pandapower.networks.case9()
    kopt.load(net)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(kopt.load, [net] * 16))
    assert warnings.filters == before


def test_other_threads_are_not_muted():
    with pytest.warns(UserWarning) as caught, ignoring(Warning), ThreadPoolExecutor(1) as pool:
        warnings.warn("ours", stacklevel=1)
        pool.submit(warnings.warn, "theirs").result()
    assert [str(each.message) for each in caught] == ["theirs"]
