"""What a user must know about a result's voltages and reactive power."""

from __future__ import annotations

import numpy as np

from ..errors import counted, some_of
from ..network import Mask, Network
from ..network.power_flow import PowerFlow
from ..numerics.ac.collapse import WARNING_MARGIN, has_margin
from ..numerics.ac.limits import AcLimits
from ..numerics.flow_models import AC
from ..outages import Loss, after_losing, without
from ..problem.problem import FEASIBLE, Problem


def ac_warnings(problem: Problem, network: Network) -> list[str]:
    """The warnings on `network`, which is the optimum of a problem with machines."""
    if (state := AC.solve(network).power_flow) is None:
        return []
    if problem.flow_model.lossless:
        return _near_collapse(network, state, ())
    return _broken_limits(problem, state) + _near_collapse(network, state, problem.outages)


def _broken_limits(problem: Problem, state: PowerFlow) -> list[str]:
    start = problem.network
    own = AcLimits.of_case(start)

    def beyond(limits: AcLimits, at: PowerFlow) -> Mask:
        voltage, reactive = limits.excess(at)
        return np.array([voltage > FEASIBLE, reactive > FEASIBLE * start.unit])

    def listed(broken: Mask) -> str:
        counts = zip(broken.sum(axis=1), ("voltage limit", "reactive limit"), strict=True)
        kinds = " and ".join(counted(count, noun) for count, noun in counts if count)
        buses = (start.node_ids[node] for node in np.flatnonzero(broken.any(axis=0)))
        return f"{kinds}, at bus {some_of(buses, 3)}"

    first = AC.solve(start).power_flow
    at_start = np.zeros((2, start.n_buses), bool) if first is None else beyond(own, first)
    if problem.respect_limits:
        if first is None:
            at_start = beyond(own, state)
        if at_start.any():
            return [f"The start already breaks {listed(at_start)}. None of these got worse."]
    elif (new := beyond(own, state) & ~at_start).any():
        return [f"This point newly breaks {listed(new)}. respect_limits=True keeps them."]
    return []


def _near_collapse(network: Network, state: PowerFlow, outages: tuple[Loss, ...]) -> list[str]:
    for lost in (None, *outages):
        own = state if lost is None else AC.solve(without(network, lost)).power_flow
        if own is not None and not has_margin(own, WARNING_MARGIN):
            after = after_losing(network, lost)
            bus = network.node_ids[int(own.magnitude.argmin())]
            return [
                f"This point is near voltage collapse{after}: with {WARNING_MARGIN:.0%} more load "
                f"it has no AC power flow. The lowest voltage is {own.magnitude.min():.3f} pu, at "
                f"bus {bus}."
            ]
    return []
