"""Which constraint sets go with each other, and with which flow models."""

from __future__ import annotations

from ..errors import InputError
from .levers import Levers


def check_combination(problem: Levers) -> None:
    """Refuse sets that do not go with each other, or with the flow model."""
    if not problem.constraints:
        raise InputError("a floor moves nothing itself: give it with a set such as Redispatch")
    flow, pairs = problem.flow_model, list(zip(problem.constraints, problem.regions, strict=True))
    if problem.region.voltage_change is not None:
        if flow.lossless:
            raise InputError(
                f'Voltages needs flow="ac": the {flow.title} flow has no voltages to change'
            )
        if not problem.tuned_voltages:
            raise InputError(
                f"{problem.network.name} has no set point for Voltages to change: "
                "no generator holds a voltage, other than an infinite bus"
            )
    levers = problem.tunes_omega, problem.tuned_edges, problem.tuned_voltages, problem.builds_lines
    if not any(levers):
        names = " and ".join(type(each).__name__ for each in problem.constraints)
        raise InputError(
            f"{names} lets nothing change, since a set of your own frees only what its rows use: "
            "add a set such as Redispatch or Unconstrained"
        )
    if not problem.builds_lines:
        return
    if sum(region.candidates is not None for _, region in pairs) > 1:
        cause = "a second NewLines: give one all the candidates"
    elif tuning := [type(each).__name__ for each, region in pairs if len(region.tuned)]:
        cause = tuning[0]
    elif problem.tunes_omega and flow.lossless and not flow.linear:
        cause = f"both the {flow.title} flow and a redispatch"
    else:
        return
    raise InputError(f"NewLines cannot be combined with {cause}")
