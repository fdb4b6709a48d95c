"""How far a point lies outside the constraints of a problem."""

from __future__ import annotations

import numpy as np

from ..network.power_flow import PowerFlow
from .constraint_set import row_violations
from .levers import Levers
from .outputs import output_bounds, shared_nodes
from .region import Point


def violations(problem: Levers, point: Point) -> tuple[float, float]:
    """The most by which the point breaks a constraint, and the same relative to its size."""
    start, network, omega = problem.network, problem.grid_at(point), point.omega
    flow = problem.flow_model.solve(network, omega)
    carried = np.abs(flow.loading)
    survey = problem.survey(network, omega, spectrum=False)
    overload = max([carried.max(), *survey.loading.values()]) - problem.max_loading
    overload = max(overload, max(survey.usage.values(), default=0.0) - 1)
    if survey.splitting:
        overload = max(overload, 1.0)
    low, high = problem.omega_bounds
    powers = [
        abs(omega.sum()) - abs(start.omega.sum()),
        np.maximum(low - omega, omega - high).max(),
    ]
    powers.append(np.maximum(omega - start.omega, 0.0).sum() - problem.region.most_moved)
    powers.append((carried * np.abs(network.coupling) - problem.limits.rating(start)).max())
    low, high = problem.coupling_bounds
    outside = np.maximum(low - network.coupling, network.coupling - high).max()
    pairs = [(overload, 1.0), (max(powers), problem.power_scale), (outside, start.unit)]
    if point.voltage is not None and problem.tuned_voltages:
        (low, high), held = problem.voltage_bounds, point.voltage[problem.tuned_voltages]
        pairs.append((np.maximum(low - held, held - high).max(), 1.0))
    if point.output is not None and problem.keeps_limits:
        (low, high), at = output_bounds(problem), start.generator_table.supplier_node
        outside = np.maximum(low - point.output, point.output - high)
        pairs.append(
            (outside[np.isin(at, shared_nodes(problem))].max(initial=0), problem.power_scale)
        )
    pairs += ac_violations(problem, flow.power_flow)
    pairs = [(amount, amount / size) for amount, size in pairs]
    for edges, total in problem.region.sums:
        pairs.append((off := abs(network.coupling[edges].sum() - total), off / total))
    if problem.candidates is not None:
        cost, budget = problem.candidates.cost, problem.region.line_budget
        excess = cost[network.coupling[problem.tuned_edges] != 0].sum() - budget
        pairs.append((excess, excess / (budget or cost.min(initial=1.0))))
    if not problem.region.complete:
        sets = problem.partly_described_sets
        pairs.append(row_violations(sets, start, point, problem.tuned_edges))
    absolute, relative = np.max([(0.0, 0.0), *pairs], axis=0).tolist()
    return absolute, relative


def ac_violations(problem: Levers, state: PowerFlow | None) -> list[tuple[float, float]]:
    """The excess over each kind of limit that only the AC flow has, with its size."""
    if state is None:
        return []
    voltage, reactive = problem.limits.ac().excess(state)
    found = [(voltage.max(), 1.0), (reactive.max(), problem.network.unit)]
    found.append((problem.limits.heat(state).max() - 1, 1.0))
    for node, (least, most) in problem.slack_bounds.items():
        made = state.injection[node]
        found.append((max(least - made, made - most), problem.power_scale))
    return found
