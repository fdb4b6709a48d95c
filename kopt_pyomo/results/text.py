"""The printed form of reports and results."""

from __future__ import annotations

from typing import Any

import numpy as np

FLOW_NAMES = {"cutset": "cut-set", "exact": "exact"}
_SHOWN = 5


def describe_report(report: Any) -> str:
    network = report.network
    lines = [*_heading(network), "", _row("λ₂", _lambda2(report, report.lambda2))]
    if report.flow != "exact":
        lines.append(_row("λ₂, exact flow", _figure(report.lambda2_exact)))
    ceiling = _figure(report.lambda2_graph)
    if report.lambda2 and network.coupling.min() >= 0:
        room = report.lambda2_graph / report.lambda2 - 1
        ceiling += f"  (the ceiling: redispatch can gain at most {room:.2%})"
    lines.append(_row("λ₂, no load", ceiling))
    if report.order_parameter is not None:
        lines.append(_row("Order parameter", f"{report.order_parameter:.4f}"))
    if report.mu2 is not None:
        lines.append(_row("μ₂₊", _mu2(report)))
    lines += _weak_spots(report)
    if report.lambda2 is not None:
        lines += _sensitivities(report)
    return "\n".join(lines)


def describe_result(result: Any) -> str:
    problem, report = result.problem, result.report
    sets = " + ".join(repr(each) for each in problem.constraints)
    extras = [f"{FLOW_NAMES[problem.flow]} flow"]
    extras += [f"{len(problem.outages)} outages"] * bool(problem.outages)
    extras += ["operating limits"] * problem.respect_limits
    effort = f"{result.method}, {result.iterations} iterations, {result.seconds:.2f} s"
    lines = [
        *_heading(problem.network),
        "",
        _row("Problem", ", ".join([sets, *extras])),
        _row("Status", f"{result.status.replace('_', ' ')} ({effort})"),
    ]
    if result.status != "optimal":
        lines.append(_row("Cause", result.message))
        if result.lambda2 is not None:
            lines.append(_row("λ₂, last point", f"{_figure(result.lambda2)}  (not an optimum)"))
        return "\n".join(lines)
    lines += _gain(result)
    if report.flow != "exact":
        intact = "  (intact grid)" if problem.outages else ""
        lines.append(_row("λ₂, exact flow", _figure(result.lambda2_exact) + intact))
    proof = "local optimum: the problem is not convex, so there is no bound"
    if result.upper_bound is not None:
        bound = f"no feasible point exceeds {_figure(result.upper_bound)} (gap {result.gap:.1e})"
        proof = f"{result.certificate} optimum: {bound}"
    lines += [_row("Proof", proof), *_weak_spots(report), *_moves(result)]
    if len(broken := result.broken_limits):
        rows = [
            f"{row.where}: {row.value_mw:.1f} MW against {row.kind} {row.limit_mw:.1f} MW"
            for row in broken.head(3).itertuples()
        ]
        lines += _section("Limits of the case that this point breaks", rows, len(broken))
    return "\n".join(lines)


def _gain(result: Any) -> list[str]:
    before, after, problem = result.lambda2_initial, result.lambda2, result.problem
    change = "" if not before else f"  ({(after - before) / abs(before):+.2%})"
    label = "λ₂, worst case" if problem.outages else "λ₂"
    lines = [_row(label, f"{_figure(before)} → {_lambda2(result, after)}{change}")]
    if result.worst_outage is not None:
        lines.append(_row("Worst outage", result.network.edge_label(result.worst_outage)))
    ceiling = result.lambda2_graph
    if problem.tuned_edges or problem.outages or problem.network.coupling.min() < 0 or not before:
        return [*lines, _row("λ₂, no load", _figure(ceiling))]
    room = f"{ceiling / before - 1:.2%} up to the no-load ceiling {_figure(ceiling)}"
    if ceiling - before > 1e-9 * ceiling:
        room += f"; {(after - before) / (ceiling - before):.0%} of it gained"
    return [*lines, _row("Headroom", room)]


def _weak_spots(report: Any) -> list[str]:
    network, edges = report.network, report.edges

    def branch(edge: int) -> str:
        power = abs(edges["flow"][edge]) * network.base_mva
        return (
            f"{network.edge_label(edge):<24} {power:9.1f} MW   loading {edges['loading'][edge]:.3f}"
        )

    lines = []
    if len(cut := edges[edges["weak_cut"]]):
        fiedler = report.nodes["fiedler"]
        size = int((fiedler > 1e-9 * fiedler.abs().max()).sum())
        title = f"Weak cut, between {size} and {network.n_nodes - size} nodes"
        strongest = cut["sensitivity"].mul(cut["coupling"]).nlargest(_SHOWN).index
        lines += _section(title, [branch(edge) for edge in strongest], len(cut))
    return lines + _section("Most loaded branch", [branch(int(edges["loading"].round(6).idxmax()))])


def _sensitivities(report: Any) -> list[str]:
    network, by_branch = report.network, report.edges["sensitivity"]
    by_node = report.nodes["sensitivity"].to_numpy() * 100 / network.base_mva
    order = np.argsort(-by_node, kind="stable")
    lines = []
    if np.abs(by_node).max() > 0:
        ends = dict.fromkeys([*order[:3], *order[-3:]])
        rows = [f"{network.node_ids[i]!s:<24} {by_node[i]:+.3e}" for i in ends]
        lines += _section("Where to inject more, and less (∂λ₂ per 100 MW)", rows)

    def rows_of(values: Any) -> list[str]:
        return [f"{network.edge_label(edge):<24} {value:+.3e}" for edge, value in values.items()]

    lines += _section("Branches to strengthen (∂λ₂/∂K)", rows_of(by_branch.nlargest(_SHOWN)))
    if len(harmful := by_branch[report.edges["counterproductive"]]):
        title = "Branches whose strengthening lowers λ₂"
        lines += _section(title, rows_of(harmful.nsmallest(3)), len(harmful))
    if report.multiplicity > 1:
        lines += [
            "",
            "λ₂ is repeated: these are means over its modes, and one change alone may gain less.",
        ]
    return lines


def _moves(result: Any) -> list[str]:
    start, network, lines = result.problem.network, result.network, []
    before, after = start.omega * start.base_mva, network.omega * start.base_mva
    rows = [
        f"{network.node_ids[i]!s:<24} {before[i]:9.1f} → {after[i]:9.1f} MW  "
        f"({after[i] - before[i]:+.1f})"
        for i in _largest((network.omega - start.omega) / start.unit)
    ]
    lines += _section("Largest moves", rows) if rows else []
    before, after = start.coupling, network.coupling
    rows = [
        f"{network.edge_label(e):<24} {before[e]:9.2f} → {after[e]:9.2f} pu  "
        f"({after[e] / before[e] - 1:+.1%})"
        for e in _largest((after - before) / start.unit)
    ]
    return lines + (_section("Largest changes of coupling", rows) if rows else [])


def _largest(change: np.ndarray) -> list[int]:
    """Moves that are equal but for rounding keep the table's order."""
    size = np.abs(change)
    order = np.argsort(-np.round(size / (size.max() or 1.0), 6), kind="stable")
    return [int(i) for i in order[:_SHOWN] if size[i] > 1e-9]


def _mu2(report: Any) -> str:
    critical = f"D²/4M = {report.lambda2_critical:.4g}"
    if report.lambda2_exact < report.lambda2_critical:
        return f"{report.mu2.real:.6g}  (λ₂ < {critical}: raising λ₂ speeds the decay)"
    value = f"{report.mu2.real:.6g} ± {report.mu2.imag:.6g}i"
    return f"{value}  (λ₂ ≥ {critical}: raising λ₂ no longer speeds the decay)"


def _lambda2(source: Any, value: float | None) -> str:
    repeated = (source.multiplicity or 1) > 1
    return _figure(value) + (f" (multiplicity {source.multiplicity})" if repeated else "")


def _figure(value: float | None) -> str:
    return "no steady state" if value is None else f"{value:#.7g}"


def _heading(network: Any) -> list[str]:
    size = f"{network.n_nodes:,} nodes, {network.n_edges:,} branches"
    return [
        f"{network.name}: {size}, base {network.base_mva:g} MVA",
        *(f"  {n}" for n in network.notes),
    ]


def _row(label: str, value: str) -> str:
    return f"{label:<16} {value}"


def _section(title: str, rows: list[str], total: int = 0) -> list[str]:
    more = [f"and {total - len(rows)} more"] if total > len(rows) else []
    return ["", title, *(f"  {row}" for row in rows + more)]
