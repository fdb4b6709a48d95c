"""The printed form of a result."""

from __future__ import annotations

import numpy as np

from .. import outages
from ..errors import counted
from ..network import Floats, Mask
from ..problem.problem import FEASIBLE
from .attribution import gain_shares
from .findings import Findings
from .tables import node_label
from .text import (
    SHOWN,
    aligned,
    figure,
    lambda2_figure,
    opponents,
    power_unit,
    row,
    section,
    swing,
    weak_spots,
)

#: A relative gain in λ₂ below this is less than the model's own error.
_NEGLIGIBLE = 0.01
_MOST_LINES = 20


def describe_result(result: Findings) -> str:
    problem, report = result.problem, result.report
    sets = " + ".join(problem.stated)
    extras = [problem.objective.replace("-", " ")] if problem.aim else []
    extras.append(f"{problem.flow_model.title} flow")
    if problem.outages:
        extras.append(counted(len(problem.outages), "outage"))
    if problem.keeps_limits:
        extras.append("operating limits" if problem.respect_limits else "no harm")
    effort = f"{result.method}, {counted(result.iterations, 'iteration')}, {result.seconds:.2f} s"
    lines = [
        *problem.network.heading,
        "",
        row("Problem", ", ".join([sets, *extras])),
        row("Status", f"{result.status.replace('_', ' ')} ({effort})"),
    ]
    if not result.usable:
        lines.append(row("Cause", result.message))
        if result.lambda2 is not None:
            kind = "feasible, but not an optimum" if result.feasible else "not an optimum"
            lines.append(row("λ₂, last point", f"{figure(result.lambda2)}  ({kind})"))
        if result.built is not None and result.lambda2 is None and result.status == "time_limit":
            names = [result.network.edge_label(edge) for edge in result.lines.index]
            title = "Lines of the last plan, which is not known to keep the limits"
            lines += section(title, names[:_MOST_LINES] or ["none"], len(names))
        return "\n".join(lines + _damping(result) + _floors(result))
    if result.handed_over:
        lines.append(row("Method", result.message))
    lines += _frequencies(result) + _damping(result) + _faults(result) + _gain(result)
    if report.flow_model.linear:
        intact = "  (intact grid)" if problem.outages else ""
        lines.append(row("λ₂, exact flow", figure(result.lambda2_exact) + intact))
    lines += [row("Proof", _proof(result)), row("Guards", _guards(result))]
    lines += [*_power_moved(result), *_cost(result)]
    lines += [*_remark(result), *_floors(result)]
    lines += [*_lines(result), *opponents(report), *weak_spots(report)]
    return "\n".join([*lines, *_changes(result), *_broken(result)])


def _frequencies(result: Findings) -> list[str]:
    network, problem = result.network, result.problem
    if not network.machines:
        return []
    kind = f"{problem.flow_model.title} flow" + (", worst case" if problem.outages else "")
    pairs = {kind: (result.lambda2_initial, result.lambda2)}
    ac_kind = "AC flow, intact grid" if problem.outages else "AC flow"
    pairs.setdefault(ac_kind, (result._ac_start[0], result.report.lambda2_ac))
    lines: list[str] = []
    for words, (before, after) in pairs.items():
        first, last = network.hertz(before), network.hertz(after)
        change = f"{last / first - 1:+.2%}, " if first and last else ""
        figures = f"{swing(network, before)} → {swing(network, after)}  ({change}{words})"
        lines.append(row("" if lines else "Slowest swing", figures))
    return lines


def _damping(result: Findings) -> list[str]:
    if result.damping is not None:
        return [row("Damping", result.damping.summary)]
    if "damping" in result.unchecked and result.network.dynamic_models:
        return [row("Damping", f"not checked: {result.unchecked['damping']}")]
    return []


def _faults(result: Findings) -> list[str]:
    if result.faults is not None:
        return [row("Clearing time", result.faults.summary)]
    if "faults" in result.unchecked and result.network.machines:
        return [row("Clearing time", f"not checked: {result.unchecked['faults']}")]
    return []


def _guards(result: Findings) -> str:
    problem, is_kept = result.problem, {check.topic: check.is_kept for check in result.checks}
    words = dict.fromkeys(("limits", "damping", "faults"), "not asked for")
    words |= {topic: "kept" if kept else "checked only" for topic, kept in is_kept.items()}
    lacking = [*result.unchecked, *(["limits"] if problem.network.limits is None else [])]
    words |= dict.fromkeys(lacking, "the data do not allow")
    if problem.keeps_limits:
        words["limits"] = "kept"
    return "; ".join(
        f"{each}: {', '.join(topics)}"
        for each in ("kept", "checked only", "not asked for", "the data do not allow")
        if (topics := [topic for topic in words if words[topic] == each])
    )


def _gain(result: Findings) -> list[str]:
    before, after, problem = result.lambda2_initial, result.lambda2, result.problem
    assert after is not None
    change = "" if not before else f"  ({(after - before) / abs(before):+.2%})"
    label = "λ₂, worst case" if problem.outages else "λ₂"
    lines = [row(label, f"{figure(before)} → {lambda2_figure(result.report, after)}{change}")]
    if result.worst_outage is not None:
        lines.append(row("Worst outage", outages.label(result.network, result.worst_outage)))
    if not problem.flow_model.lossless:
        return lines
    ceiling, rewired = result.lambda2_graph, problem.tuned_edges or problem.builds_lines
    if (
        rewired
        or problem.aim
        or problem.outages
        or problem.network.coupling.min() < 0
        or not before
    ):
        return [*lines, row("λ₂, no load", figure(ceiling))]
    room = f"{ceiling / before - 1:.2%} up to the no-load ceiling {figure(ceiling)}"
    if ceiling - before > 1e-9 * ceiling:
        room += f"; {(after - before) / (ceiling - before):.0%} of it gained"
    return [*lines, row("Headroom", room)]


def _proof(result: Findings) -> str:
    kind = f"{result.certificate} optimum" if result.certificate else "the best plan found"
    if result.gap is None:
        return f"{kind}: there is no bound for this problem"
    if (aim := result.problem.aim) is not None:
        least = f"{result.lower_bound:,.7g}{aim.unit(result.problem)}"
        return f"{kind}: no feasible point takes less than {least} (gap {result.gap:.1e})"
    return f"{kind}: no feasible point exceeds {figure(result.upper_bound)} (gap {result.gap:.1e})"


def _power_moved(result: Findings) -> list[str]:
    if not result.problem.tunes_omega:
        return []
    per_unit, unit = power_unit(result.problem.network)
    moved, demand = (
        mw * per_unit / result.network.base_mva for mw in (result.moved_mw, result.demand_change_mw)
    )
    load = f"{abs(demand):,.1f} {unit} of load {'shed' if demand < 0 else 'added'}"
    if abs(demand) < 0.05:
        load = "the total demand is unchanged" if result.problem.moves_loads else "no load shed"
    return [row("Power moved", f"{moved:,.1f} {unit}; {load}")]


def _cost(result: Findings) -> list[str]:
    before, after = result.cost_initial, result.cost
    if after is None:
        return []
    change = f"  ({(after - before) / abs(before):+.2%})" if before else ""
    first = "" if before is None else f"{before:,.2f} → "
    return [row("Cost per hour", f"{first}{after:,.2f}{change}")]


def _floors(result: Findings) -> list[str]:
    rows, aim = [], result.problem.aim
    for place, each in enumerate(result.floors.itertuples()):
        floor = result.problem.floors[place]
        first, last = (
            floor.measure.shown(None if np.isnan(v) else v) for v in (each.initial, each.value)
        )
        # Such a guard's value is what is left above a level that it finds itself.
        is_margin = floor.is_guard and not floor.levels
        change = f"{floor.measure.title} {last}" if is_margin else f"{first} → {last}"
        words = f"{floor.name}: {change}"
        words += result.verdicts[place].place(each.worst_outage) if result.verdicts else ""
        if not (floor.levels or is_margin):
            words += f", against {floor.measure.shown(floor.level)}"
        if each.price and not np.isnan(each.price):
            step, words_for_it = (0.01, "point") if "%" in floor.measure.style else (1.0, "unit")
            if floor.measure.unit:
                step, words_for_it = 0.01, f"0.01{floor.measure.unit}"
            what = aim.unit(result.problem) if aim else " of λ₂"
            words += f"; price {each.price * step:,.4g}{what} for each {words_for_it}"
        rows.append(words)
    return section("Floors", rows) if rows else []


def _remark(result: Findings) -> list[str]:
    before, after, problem = result.lambda2_initial, result.lambda2, result.problem
    if (
        problem.aim
        or problem.floors
        or not before
        or after is None
        or after - before >= _NEGLIGIBLE * abs(before)
    ):
        return []
    fell = after < before - FEASIBLE * abs(before)
    if fell and not problem.is_feasible(problem.start):
        return ["", "λ₂ falls, because the start breaks a limit that this result keeps."]
    if problem.builds_lines:
        advice = "The lines allowed hardly reach the weak cut: allow more, or other candidates."
    elif problem.tuned_edges:
        advice = (
            "The tuned couplings keep their sum:\n"
            "tune branches of the weak cut together with others that can give way."
        )
    elif problem.tuned_voltages and not problem.tunes_omega:
        advice = "The set points have little room: allow a larger change, or a redispatch too."
    elif problem.network.machines and problem.flow_model.lossless:
        advice = "The lossless model hardly sees a redispatch: try the AC flow."
    else:
        advice = (
            "At this loading, lines matter far more than dispatch:\n"
            "try --problem lines or coupling, and kopt outages."
        )
    return ["", f"The gain is negligible. {advice}"]


def _lines(result: Findings) -> list[str]:
    if result.built is None:
        return []
    table = result.lines.sort_values("worth", ascending=False, na_position="first", kind="stable")
    shown = table.head(_MOST_LINES)
    names = [result.network.edge_label(edge) for edge in shown.index]
    rows = [
        f"{name:<{max(map(len, names))}}  K {line.coupling:7.4g}   cost {line.cost:<6g} "
        + ("needed for a steady state" if np.isnan(line.worth) else f"worth {line.worth:.4g}")
        for name, line in zip(names, shown.itertuples(), strict=True)
    ]
    title = "Lines to build (worth: the λ₂ lost without that line)"
    return section(title, rows or ["none"], len(table))


def _changes(result: Findings) -> list[str]:
    start, network = result.problem.network, result.network
    held = result.problem.tuned_voltages
    if not (result.problem.tunes_omega or result.problem.tuned_edges or held):
        return []
    by_node, by_edge, by_voltage = gain_shares(result.problem, result.report, result.worst_outage)
    what = "the change" if result.problem.aim else "the gain"
    per_unit, unit = power_unit(start)
    before, after = start.omega * per_unit, network.omega * per_unit
    if not result.problem.flow_model.lossless:
        # The slack's output includes the losses.
        solved = result.machines[["p_mw_initial", "p_mw"]].to_numpy() * per_unit / start.base_mva
        before[start.machine_nodes], after[start.machine_nodes] = solved.T
    rows = aligned(
        (
            node_label(network, network.node_ids[i]),
            f"{before[i]:9.1f} → {after[i]:9.1f} {unit}  "
            f"({after[i] - before[i]:+.1f})  {by_node[i]:.0%} of {what}",
        )
        for i in _most_useful(by_node, np.abs(after - before) >= 0.05)
    )
    lines = section("Largest moves", rows) if rows and result.problem.tunes_omega else []
    if held:
        before, after = result.nodes[["set_point_initial", "set_point"]].to_numpy()[held].T
        rows = aligned(
            (
                node_label(network, network.node_ids[held[i]]),
                f"{before[i]:9.4f} → {after[i]:9.4f} pu  "
                f"({after[i] - before[i]:+.4f})  {by_voltage[i]:.0%} of {what}",
            )
            for i in _most_useful(by_voltage, np.abs(after - before) >= 5e-5)
        )
        lines += section("Largest changes of a voltage set point", rows) if rows else []
    before, after = start.coupling, network.coupling[: start.n_edges]
    rows = aligned(
        (
            network.edge_label(e),
            f"{before[e]:9.4g} → {after[e]:9.4g} pu  "
            f"({after[e] / before[e] - 1:+.1%})  {by_edge[e]:.0%} of {what}",
        )
        for e in _most_useful(by_edge, np.abs(after - before) > 1e-6 * np.abs(before))
    )
    return lines + (section("Largest changes of coupling", rows) if rows else [])


def _most_useful(shares: Floats, changed: Mask) -> list[int]:
    """The changed rows with the largest shares of the gain.

    Shares that are equal but for rounding keep the table's order.
    """
    order = np.argsort(-np.round(shares, 5), kind="stable")
    return order[changed[order]][:SHOWN].tolist()


def _broken(result: Findings) -> list[str]:
    broken, (per_unit, unit) = result.broken_limits, power_unit(result.problem.network)
    factor = per_unit / result.network.base_mva
    rows = [
        f"{each.where}: {factor * each.value:.1f} {unit} against {each.kind} "
        f"{factor * each.limit:.1f} {unit}"
        if each.unit == "MW"
        else f"{each.where}: {each.value:.4g} {each.unit} against {each.kind} {each.limit:.4g}"
        for each in broken.head(3).itertuples()
    ]
    return section("Limits of the case that this point breaks", rows, len(broken)) if rows else []
