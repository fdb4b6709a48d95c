"""Which of a result's changes bring its gain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..network import Floats, Network
from ..numerics.ac.point import AcPoint
from ..numerics.flow import FlowModel
from ..numerics.threads import one_thread
from ..outages import Remainder, State, lost_generators, without
from ..problem.problem import Problem
from ..problem.region import Point
from .report import Report, examine


def gain_shares(
    problem: Problem, report: Report, worst_outage: State
) -> tuple[Floats, Floats, Floats]:
    """Each injection's, each coupling's and each of the `tuned_voltages`' share of the gain.

    A change counts with the mean of its sensitivities at the start and at the end. Moves sum to
    zero, so theirs are measured from that of the average megawatt moved. With another objective
    than λ₂, each has its share of all the changes of its kind.
    """
    start, end = problem.network, report.network
    moves, changes = end.omega - start.omega, end.coupling[: start.n_edges] - start.coupling
    held = problem.tuned_voltages
    by_voltage = (end.ac.held - start.ac.held)[held] if start.ac and end.ac else np.zeros(0)
    if problem.aim is not None:
        sizes = np.abs(moves), np.abs(changes), np.abs(by_voltage)
        by_node, by_edge, by_voltage = (each / (each.sum() or 1.0) for each in sizes)
        return by_node, by_edge, by_voltage
    with one_thread():
        last = report if worst_outage is None else _state(end, worst_outage, problem.flow_model)
        first = _state(start, in_start(problem, worst_outage), problem.flow_model)
        ends = [each for each in (first, last) if each and each.lambda2 is not None]
    if not ends:
        return 0 * moves, 0 * changes, 0 * by_voltage
    by_node = np.mean([each.nodes["sensitivity"] for each in ends], axis=0)
    if rows := lost_generators(start, worst_outage):
        by_node = Remainder(start, rows).pull_back(by_node)
    by_node -= np.abs(moves) @ by_node / (np.abs(moves).sum() or 1.0)
    by_edge = np.mean([each.edges["sensitivity"][: start.n_edges] for each in ends], axis=0)
    if held and start.ac and end.ac:
        with one_thread():
            slopes = [AcPoint(each.network).gradient_of(np.ones(1)).voltage for each in ends]
        by_voltage = np.mean(slopes, axis=0)[held] * by_voltage
    by_node, by_edge = np.nan_to_num(by_node * moves), np.nan_to_num(by_edge * changes)
    total = abs(by_node.sum() + by_edge.sum() + by_voltage.sum()) or np.inf
    return by_node / total, by_edge / total, by_voltage / total


def in_start(problem: Problem, lost: State) -> State:
    """The state of the start that goes with this one. A line that was built is missing there."""
    return None if isinstance(lost, int) and lost >= problem.network.n_edges else lost


def _state(network: Network, lost: State, flow: FlowModel) -> Report | None:
    try:
        return examine(without(network, lost), flow)
    except InputError:
        # The outage splits this grid.
        return None


def line_worth(problem: Problem, network: Network, lambda2: float | None) -> Floats:
    """The λ₂ that is lost without each new line, which is a branch beyond the problem's own."""
    built = range(problem.network.n_edges, network.n_edges)
    if lambda2 is None:
        return np.full(len(built), np.nan)
    planned = replace(
        problem, network=network, outages=problem.outages and (*problem.outages, *built)
    )
    with one_thread():
        points = (Point(network.omega, without(network, row).coupling) for row in built)
        rest = [planned.lambda2_at(point) for point in points]
    return lambda2 - np.array(rest, dtype=float)
