"""The printed form of a report, and the parts that a result's shares."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..network import Network

FLOW_NAMES = {"cutset": "cut-set", "exact": "exact"}
SHOWN = 5


def describe_report(report: Any) -> str:
    network = report.network
    lines = [*heading(network), "", row("λ₂", lambda2_figure(report, report.lambda2))]
    if report.flow != "exact":
        lines.append(row("λ₂, exact flow", figure(report.lambda2_exact)))
    ceiling = figure(report.lambda2_graph)
    if report.lambda2 and network.coupling.min() >= 0:
        room = report.lambda2_graph / report.lambda2 - 1
        ceiling += f"  (the ceiling: redispatch can gain at most {room:.2%})"
    lines.append(row("λ₂, no load", ceiling))
    if report.order_parameter is not None:
        lines.append(row("Order parameter", f"{report.order_parameter:.4f}"))
    if report.mu2 is not None:
        lines.append(row("μ₂₊", _mu2(report)))
    lines += weak_spots(report)
    if report.lambda2 is not None:
        lines += _sensitivities(report)
    return "\n".join(lines)


def weak_spots(report: Any) -> list[str]:
    network, edges = report.network, report.edges
    per_unit, unit = power_unit(network)

    def branch(edge: int) -> str:
        power = abs(edges["flow"][edge]) * per_unit
        label, loading = network.edge_label(edge), edges["loading"][edge]
        return f"{label:<24} {power:9.1f} {unit}   loading {loading:.3f}"

    lines = []
    if len(cut := edges[edges["weak_cut"]]):
        fiedler = report.nodes["fiedler"]
        size = int((fiedler > 1e-9 * fiedler.abs().max()).sum())
        title = f"Weak cut, between {size} and {network.n_nodes - size} nodes"
        strongest = cut["sensitivity"].mul(cut["coupling"]).nlargest(SHOWN).index
        lines += section(title, [branch(edge) for edge in strongest], len(cut))
    return lines + section("Most loaded branch", [branch(int(edges["loading"].round(6).idxmax()))])


def _sensitivities(report: Any) -> list[str]:
    network, by_branch = report.network, report.edges["sensitivity"]
    per_unit, unit = power_unit(network)
    by_node = report.nodes["sensitivity"].to_numpy() * 100 / per_unit
    order = np.argsort(-by_node, kind="stable")
    lines = []
    if np.abs(by_node).max() > 0:
        ends = dict.fromkeys([*order[:3], *order[-3:]])
        rows = [f"{network.node_ids[i]!s:<24} {by_node[i]:+.3e}" for i in ends]
        lines += section(f"Where to inject more, and less (∂λ₂ per 100 {unit})", rows)

    def rows_of(values: Any) -> list[str]:
        return [f"{network.edge_label(edge):<24} {value:+.3e}" for edge, value in values.items()]

    lines += section("Branches to strengthen (∂λ₂/∂K)", rows_of(by_branch.nlargest(SHOWN)))
    if len(harmful := by_branch[report.edges["counterproductive"]]):
        title = "Branches whose strengthening lowers λ₂"
        lines += section(title, rows_of(harmful.nsmallest(3)), len(harmful))
    if report.multiplicity > 1:
        lines += [
            "",
            "λ₂ is repeated: these are means over its modes, and one change alone may gain less.",
        ]
    return lines


def power_unit(network: Network) -> tuple[float, str]:
    """How many of it make one per unit, and its name: the largest injection is at least 20."""
    largest = np.abs(network.omega).max() * network.base_mva
    for factor, name in ((1.0, "MW"), (1e3, "kW")):
        if factor * largest >= 20 or not largest:
            return factor * network.base_mva, name
    return 1e6 * network.base_mva, "W"


def _mu2(report: Any) -> str:
    critical = f"D²/4M = {report.lambda2_critical:.4g}"
    if report.lambda2_exact < report.lambda2_critical:
        return f"{report.mu2.real:.6g}  (λ₂ < {critical}: raising λ₂ speeds the decay)"
    value = f"{report.mu2.real:.6g} ± {report.mu2.imag:.6g}i"
    return f"{value}  (λ₂ ≥ {critical}: raising λ₂ no longer speeds the decay)"


def lambda2_figure(source: Any, value: float | None) -> str:
    repeated = (source.multiplicity or 1) > 1
    return figure(value) + (f" (multiplicity {source.multiplicity})" if repeated else "")


def figure(value: float | None) -> str:
    return "no steady state" if value is None else f"{value:#.7g}"


def heading(network: Any) -> list[str]:
    size = f"{network.n_nodes:,} nodes, {network.n_edges:,} branches"
    return [
        f"{network.name}: {size}, base {network.base_mva:g} MVA",
        *(f"  {n}" for n in network.notes),
    ]


def row(label: str, value: str) -> str:
    return f"{label:<16} {value}"


def section(title: str, rows: list[str], total: int = 0) -> list[str]:
    more = [f"and {total - len(rows)} more"] if total > len(rows) else []
    return ["", title, *(f"  {row}" for row in rows + more)]
