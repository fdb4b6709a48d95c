"""Check a lossless model's gain against the AC model."""

from __future__ import annotations

from contextlib import suppress

from ..errors import InputError, NoSteadyStateError
from ..network import Network
from ..numerics.flow import FlowModel
from ..numerics.flow_models import AC
from ..numerics.threads import one_thread
from ..outages import State, label, without
from ..problem.problem import Problem
from .attribution import in_start
from .text import swing

#: The share of a lossless gain that the AC model must show, and the least gain that is judged.
_CONFIRMED, _SOME_GAIN = 0.5, 1e-6


def unconfirmed(problem: Problem, network: Network, worst_outage: State) -> list[str]:
    """A list with a warning if the AC model shows too little of the gain, and else an empty one.

    The state that is judged is the one that sets the result's λ₂.
    """
    states = (problem.network, in_start(problem, worst_outage)), (network, worst_outage)
    before, after = (_lambda2(*state, problem.flow_model) for state in states)
    first, last = (_lambda2(*state, AC) for state in states)
    if after is None or (before and after - before <= _SOME_GAIN * abs(before)):
        return []
    gain = (after - before) / abs(before) if before else 0.0
    if last is not None and last > 0 and (not first or last - first >= _CONFIRMED * gain * first):
        return []
    where = "" if worst_outage is None else f"without {label(network, worst_outage)}, "
    advice = ' For a redispatch, use flow="ac".' if problem.tunes_omega else ""
    if problem.builds_lines:
        advice = ' With flow="ac", it chooses the lines itself.'
    ends = f"{swing(network, first)} to {swing(network, last)}"
    return [f"The AC model does not confirm the gain: {where}it goes from {ends}.{advice}"]


def _lambda2(network: Network, lost: State, flow: FlowModel) -> float | None:
    # The outage may split a grid that has no new lines yet.
    with one_thread(), suppress(NoSteadyStateError, InputError):
        return flow.lambda2(without(network, lost))
    return None
