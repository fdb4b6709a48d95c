"""Words for why a model has no solution."""

from __future__ import annotations

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from ..blocks.swing.state import StateBlockData
from ..blocks.swing.uses import Lambda2Uses
from ..errors import counted, some_of
from ..network.laplacian import SingularError
from ..outages import after_losing
from ..problem.problem import Problem

_NONE_NEARBY = "no feasible point that a local search can reach"
#: What linear algebra raises at a point that a solver should not have reached.
BREAKDOWNS = (SingularError, np.linalg.LinAlgError)


def breakdown_message(error: Exception) -> str:
    return f"the linear algebra broke down ({error})"


def no_start_message(error: Exception) -> str:
    return f"IPOPT has no point to start from: {error}"


def _place(state: StateBlockData, index: int | tuple[int, int]) -> str:
    """A branch in this state, or a pair of a lost branch and another."""
    lost, edge = index if isinstance(index, tuple) else (state.lost, index)
    network, member = state.physics.network, state.parent_block().owner
    owner = f" in {member.name}" if member.parent_component().is_indexed() else ""
    return f"{network.edge_label(edge)}{after_losing(network, lost)}{owner}"


def contradiction_message(states: list[StateBlockData], proven: bool) -> str:
    """Explain a model that has no point even when the branch limits and floors give way."""
    overloaded = []
    for state in (
        state for state in states if state.physics.flow.lossless and not state.physics.flow.linear
    ):
        # No sine exceeds 1, so the exact flow equations are themselves a limit.
        loading = np.abs(state.solve(*state.physics.current()).loading)
        overloaded += [_place(state, edge) for edge in np.argsort(-loading) if loading[edge] >= 1]
    if overloaded:
        where = some_of(dict.fromkeys(overloaded))
        return f"{_NONE_NEARBY} has a steady state: the flow exceeds the coupling on branch {where}"
    nothing = "no point meets" if proven else "a local search found no point that meets"
    return f"{nothing} the constraints, even without the limits on branches and λ₂"


def overload_message(
    tight: list[tuple[StateBlockData, ConstraintData]], worst: float, proven: bool
) -> str:
    """Explain which limits no point can keep.

    `tight` holds (state, limit row) for the limits that are used `worst` times over at best.
    """
    places, loading = [], 0.0
    for state, row in tight:
        places.append(_place(state, row.index()))
        if row.parent_component() is state.loading_limit:
            loading = max(loading, float(state.physics.flow.loading_at(np.array(abs(row())))))
    nothing = "no feasible point" if proven else _NONE_NEARBY
    where = some_of(dict.fromkeys(places))
    if loading >= 1:
        aim, best = "has a steady state", f"loading is {loading:.4g}"
    elif loading:
        limit = tight[0][0].physics.max_loading
        aim, best = f"meets max_loading = {limit:g}", f"loading is {loading:.4g}"
    else:
        aim, best = "meets the branch ratings", f"flow is {worst:.1%} of the rating"
    return f"{nothing} {aim}: at best, the {best} on branch {where}"


def empty_box_message(problem: Problem) -> str | None:
    """Why the bounds on ω alone leave no point, if they do not."""
    network, (low, high) = problem.network, problem.omega_bounds
    if (crossed := np.flatnonzero(low - high > 1e-9 * problem.power_scale)).size:
        node = crossed[(low - high)[crossed].argmax()]
        least, most = low[node] * network.base_mva, high[node] * network.base_mva
        cause = (
            f"bus {network.node_ids[node]} would have to inject at least {least:.4g} MW and at "
            f"most {most:.4g} MW (buses in such a conflict: {len(crossed)})"
        )
    elif (excess := max(low.sum(), -high.sum())) > abs(
        problem.imbalance
    ) + 1e-9 * problem.power_scale:
        side = "exceeds" if low.sum() > 0 else "falls short of"
        cause = f"supply {side} demand by at least {excess * network.base_mva:.4g} MW"
    else:
        return None
    limits = "generator limits and the " if problem.keeps_limits else ""
    return f"the {limits}constraint sets leave no feasible point: {cause}"


def floor_message(uses: list[Lambda2Uses]) -> tuple[str, float]:
    """The message and the best λ₂, for a model that holds the point of least shortfall."""
    worst = max(uses, key=Lambda2Uses.shortfall)
    variable, unit = worst.block.lambda2, worst.block.physics.unit
    message = (
        f"the floor on {worst.block.owner.lambda2.name} cannot be met: the best λ₂ attainable is "
        f"{variable.value * unit:.7g}, which is {worst.shortfall() * unit:.3g} short"
    )
    dispatch = worst.block.physics.dispatch
    if count := dispatch and dispatch.undecided_machines():
        message += (
            f". That is no proof, since it counts {counted(count, 'undecided machine')} as "
            "running, and switching machines off can raise λ₂: fix the commitment first"
        )
    return message, float(variable.value * unit)
