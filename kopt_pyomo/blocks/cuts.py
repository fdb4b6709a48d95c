"""Replace the blocks and floors of a convex model by linear cuts."""

from __future__ import annotations

from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import is_fixed

from ..errors import InputError, some_of
from ..numerics.threads import one_thread
from ..pyomo_tools.values import has_own_rows, integer_variables
from .coefficients import require_visible_cuts
from .floors.data import cut_floors
from .floors.local import local_floors
from .floors.swing import takes_tangents
from .host.block import HostBlockData, host_blocks
from .host.fingerprint import fingerprint
from .swing import by_branch, by_plane
from .swing.assumptions import refuse_guesses
from .swing.commitment import follow_commitment
from .swing.data import StabilityBlockData, stability_blocks
from .swing.plausibility import warn_if_implausible
from .swing.uses import Lambda2Uses, find_lambda2_uses

#: A point is cut off if its λ₂ falls short by more than this share.
TOLERANCE = 1e-9


def add_cuts(model: BlockData) -> int:
    """Cut off the model's current point if it breaks a block, and return the number of cuts.

    The first call turns each block into plain linear constraints, so that any solver accepts the
    model. Use it as `while kopt.add_cuts(model): solver.solve(model)`. Once it returns 0, the
    point is feasible and each `lambda2` holds the true value. It never returns 0 if the model has
    changed since the last call, as by a parameter, so the loop then solves it again.

    Args:
        model: A Pyomo model with a `StabilityBlock` or a `StrengthBlock`. It is changed in place.

    Returns:
        The number of cuts added, or 1 if the model must be solved again without any.

    Example:
        >>> import pyomo.environ as pyo
        >>> import kopt_pyomo as kopt
        >>> line = kopt.Network.from_edges([("plant", "town", 1.0)])
        >>> m = pyo.ConcreteModel()
        >>> m.sent = pyo.Var(bounds=(0, 1))
        >>> m.sync = kopt.StabilityBlock(network=line, injection={"plant": m.sent, "town": -m.sent})
        >>> m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 1.6)
        >>> m.served = pyo.Objective(expr=m.sent, sense=pyo.maximize)
        >>> while kopt.add_cuts(m):
        ...     results = pyo.SolverFactory("highs").solve(m)
        >>> round(m.sent.value, 4)
        0.6
    """
    follow_commitment(model)
    refuse_guesses(stability_blocks(model))
    uses = convex_uses(model)
    for floor in local_floors(model):
        raise InputError(
            f"the floor on the {floor.checked.measure.title} of {floor.owner.name} has no cuts "
            'that hold everywhere: use SolverFactory("kopt.cuts") or SolverFactory("kopt")'
        )
    with one_thread():
        added = linearize(model, uses) or separate(model, uses, 100 * TOLERANCE)[0]
        if added := max(added, _note_changes(model)):
            require_visible_cuts(model)
            return added
        refuse_guesses([use.block for use in uses], at_point=True)
        for use in uses:
            warn_if_implausible(use.block, use.block.lambda2.value)
        return 0


def _note_changes(model: BlockData) -> int:
    """1 if the host is not the one that its blocks saw last, so that its point is out of date."""
    blocks, now = host_blocks(model, HostBlockData), fingerprint(model)
    changed = any(block.host_seen != now for block in blocks)
    for block in blocks:
        block.host_seen, block.priced = now, None
    return int(changed)


def convex_uses(
    model: BlockData, *, allow_negative: bool = False, allow_ac: bool = False
) -> list[Lambda2Uses]:
    """How the model uses its blocks. Refuses anything that would make a cut invalid.

    With `allow_negative`, negative couplings pass, and the caller must ask `has_doubtful_cuts`.
    With `allow_ac`, so does the AC flow, for which it must use `tangents_for_ac_blocks`.
    """
    uses = find_lambda2_uses(model, stability_blocks(model))
    for use in uses:
        physics, name = use.block.physics, use.block.lambda2.name
        # With nothing but lines to decide, each plan's flow is simply evaluated.
        only_lines = physics.switches and all(map(is_fixed, physics.injection))
        local = allow_ac and takes_tangents(use.block) and not use.is_edited()
        causes = {
            f"{some_of(use.pushed_down)} holds {name} down": use.pushed_down,
            f"{name} is inside a nonlinear term of {some_of(use.nonlinear)}": use.nonlinear,
            f'{use.block.name} uses the {physics.flow.title} flow, and not flow="cutset"': not (
                physics.flow.linear or local or (physics.flow.bounded and only_lines)
            ),
            f"the couplings of {use.block.name} are not linear in binary variables alone": (
                not physics.switched()
            ),
            f"rows are declared on a grey box of {use.block.name}": any(
                has_own_rows(state.spectrum) for state in use.block.states()
            ),
        }
        if found := [cause for cause, holds in causes.items() if holds]:
            other = 'for a continuous model, use SolverFactory("kopt")'
            if "flow" in found[0] and takes_tangents(use.block) and not allow_ac:
                other = 'use SolverFactory("kopt.cuts"), which keeps such a floor locally'
            raise InputError(
                f"cuts need a convex problem, with λ₂ only as a floor or a reward, but {found[0]}; "
                + other
            )
        is_used = use.rows or use.traded or use.lower is not None
        if is_used and not (allow_negative or local) and physics.has_negative_couplings():
            raise InputError(
                f"cuts need a convex problem, but {physics.network.name} has negative couplings: "
                'use SolverFactory("kopt") for a continuous model, and SolverFactory("kopt.cuts") '
                'for a feasible point of an integer one, or load the grid with negative="abs"'
            )
    return uses


def linearize(model: BlockData, uses: list[Lambda2Uses], *, planes: bool = False) -> int:
    """Put the blocks into the form of cuts that suits the host; return how many states changed.

    With `planes`, that form is preferred in a continuous host too.
    """
    changed = sum(floor.linearize() for floor in cut_floors(model))
    blocks = [use.block for use in uses]
    only_planes = any(b.physics.coupling or b.physics.has_negative_couplings() for b in blocks)
    if (planes or only_planes or integer_variables(model)) and not any(u.is_edited() for u in uses):
        return changed + sum(by_plane.linearize(b) for b in blocks if b.has_grey_box())
    if only_planes:
        raise InputError(
            "cuts on a block with decided or negative couplings cannot keep edits to its states"
        )
    for block in blocks:
        if is_cut(block) and not block.intact.active:
            for state in block.all_states():
                state.activate()
    return changed + sum(by_branch.linearize(block) for block in blocks)


def is_cut(block: StabilityBlockData) -> bool:
    """Whether cuts have taken the place of the block's grey box."""
    written = (part.component("cuts") is not None for part in (block, block.intact))
    return not block.has_grey_box() and any(written)


def has_doubtful_cuts(block: StabilityBlockData) -> bool:
    """Whether a cut of the block may rule out feasible points."""
    reach = getattr(block, "reach", None)
    return reach is not None and reach.has_tangents and not reach.is_concave


def separate(model: BlockData, uses: list[Lambda2Uses], tolerance: float) -> tuple[int, bool]:
    """Add the cuts that the current point breaks, and set each `lambda2` to its true value.

    Returns the number of cuts, and whether the point is known to keep all branch limits and
    all other floors that have cuts.
    """
    added = sum(floor.separate() for floor in cut_floors(model))
    within = not added
    for use, needed in [(use, use.needed()) for use in uses]:
        block = use.block
        form = by_branch if block.intact.active else by_plane
        count, worst, known = form.separate(block, needed - tolerance * block.intact.grey_box.scale)
        use.set_value(worst)
        added, within = added + count, within and known
    return added, within
