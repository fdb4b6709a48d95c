"""Figures 4 and 5: what the optima of the norm problem have in common on random graphs."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import kopt_pyomo as kopt

from .common import (
    BLUE,
    GREY,
    RED,
    Settings,
    Study,
    each_seed,
    graph_of,
    known,
    legend,
    page,
    random_network,
    solved,
)

STATES = {"random": RED, "optimal": BLUE}
BINS = 10


def optimum(network: kopt.Network) -> kopt.Network:
    """By the paper's barrier method, or by IPOPT on the few graphs where that one stalls."""
    norm = kopt.EuclideanNorm(0.99)
    result = kopt.optimize(network, norm, method="barrier", max_iterations=500)
    if result.status != "optimal":
        result = solved(kopt.optimize(network, norm))
    return result.network


def graph_modes(network: kopt.Network) -> np.ndarray:
    """The eigenvectors of L[K] as columns, by rising eigenvalue. Here every K is 1."""
    return np.linalg.eigh(nx.laplacian_matrix(graph_of(network)).toarray())[1]


def sample(seed: int) -> dict[str, pd.DataFrame]:
    """One random graph before and after, as rows of the ensemble's tables."""
    start = random_network(seed)
    adjacency, modes = nx.to_numpy_array(graph_of(start)), graph_modes(start)
    graph, angles, nodes, shares = {}, {}, [], []
    for state, network in zip(STATES, (start, optimum(start)), strict=True):
        report, omega = kopt.analyze(network, flow="exact"), network.omega
        graph[f"lambda2_{state}"] = known(report.lambda2)
        graph[f"r_{state}"] = known(report.order_parameter)
        angles[f"angle_{state}"] = np.arcsin(report.edges["loading"])
        around = adjacency @ omega / adjacency.sum(axis=1)
        nodes.append(pd.DataFrame({"state": state, "omega": omega, "neighbours": around}))
        share = ((omega @ modes) ** 2 / (omega @ omega)).reshape(BINS, -1).sum(axis=1)
        shares.append(pd.DataFrame({"state": state, "bin": range(1, BINS + 1), "share": share}))
    tables = {
        "graphs": pd.DataFrame([graph]),
        "edges": pd.DataFrame(angles),
        "nodes": pd.concat(nodes),
        "alignment": pd.concat(shares),
    }
    return {name: table.assign(seed=seed) for name, table in tables.items()}


def random_graphs(settings: Settings) -> Study:
    samples, failures = each_seed(sample, settings)
    tables = {name: pd.concat(each[name] for each in samples) for name in samples[0]}
    figure, (gains, angles, neighbours, alignment) = page("ab;cd", (3.4, 3.4))
    findings: dict[str, float] = {"graphs solved": len(samples), "graphs failed": len(failures)}

    graphs = tables["graphs"]
    in_r, in_lambda2 = (graphs[f"{x}_optimal"] - graphs[f"{x}_random"] for x in ("r", "lambda2"))
    gains.plot(in_lambda2, in_r, "o", ms=3.5, color=BLUE)
    gains.set(xlabel=r"gain in $\lambda_2$", ylabel="gain in the order parameter $r$")
    findings["share of graphs where lambda2 rises"] = (in_lambda2 > 0).mean()
    findings["share of graphs where r rises"] = (in_r > 0).mean()
    findings["correlation of the two gains"] = in_r.corr(in_lambda2)

    change = tables["edges"]["angle_optimal"] - tables["edges"]["angle_random"]
    angles.hist(change, bins=50, color=BLUE)
    angles.axvline(0, color=GREY, linewidth=0.8)
    angles.set(xlabel=r"change in $|\theta_i - \theta_j|$ (rad)", ylabel="branches")
    findings["share of branches whose angle falls"] = (change < 0).mean()

    for (state, colour), marker in zip(STATES.items(), "so", strict=True):
        nodes = tables["nodes"][tables["nodes"]["state"] == state]
        x, y = nodes["omega"], nodes["neighbours"]
        neighbours.scatter(x, y, 4, colour, alpha=0.4, lw=0, label=state, rasterized=True)
        findings[f"{state}: correlation of omega with its neighbours"] = x.corr(y)
        shares = tables["alignment"][tables["alignment"]["state"] == state].groupby("bin")["share"]
        mean = shares.mean()
        alignment.errorbar(
            mean.index,
            mean,
            shares.std(),
            marker=marker,
            ms=4,
            color=colour,
            capsize=2,
            label=state,
        )
        findings[f"{state}: share of omega in the lowest tenth of modes"] = mean.iloc[0]
        findings[f"{state}: share of omega in the highest tenth of modes"] = mean.iloc[-1]
    neighbours.set(xlabel=r"$\omega_i$", ylabel=r"mean $\omega$ of the neighbours")
    alignment.set(xlabel="tenth of the modes of $L[K]$, from the lowest", xticks=mean.index)
    alignment.set(ylabel=r"share of $\|\omega\|_2^2$")
    legend(neighbours, markerscale=3)
    legend(alignment)
    return Study(figure, {**tables, "failures": failures}, findings)


def eigenvectors(settings: Settings) -> Study:
    network = random_network(0)
    graph, modes = graph_of(network), graph_modes(network)
    table = pd.DataFrame({"v2": modes[:, 1], "vN": modes[:, -1], "omega": optimum(network).omega})
    figure, panels = page("abc")
    places, findings = nx.kamada_kawai_layout(graph), {}
    for name, title, ax in zip(table, ("$v_2$", "$v_N$", r"optimal $\omega$"), panels, strict=True):
        values = table[name].to_numpy()
        across = (values[network.tail] > 0) != (values[network.head] > 0)
        _draw_signs(ax, graph, places, values)
        ax.set_title(title)
        findings[f"{name}: share of branches that join opposite signs"] = across.mean()
    figure.supxlabel(
        "White: positive. Grey: negative. Area: magnitude. Blue branches join opposite signs.",
        fontsize="small",
    )
    edges = pd.DataFrame(graph.edges, columns=["from", "to"])
    return Study(figure, {"nodes": table.rename_axis("id"), "edges": edges}, findings)


def _draw_signs(
    ax: Axes, graph: nx.Graph, places: dict[int, np.ndarray], values: np.ndarray
) -> None:
    positive = values > 0
    nx.draw_networkx(
        graph,
        places,
        ax=ax,
        with_labels=False,
        node_size=8 + 220 * np.abs(values) / np.abs(values).max(),
        node_color=["white" if sign else "#777777" for sign in positive],
        edge_color=[BLUE if positive[a] != positive[b] else "#cccccc" for a, b in graph.edges],
        edgecolors="#333333",
        linewidths=0.6,
        width=0.8,
    )
    ax.set_axis_off()
