"""Leave a block out of a solve for as long as its host's optimum keeps it anyway.

Without the block and its floors the model is a relaxation. So an optimum of that which meets them
is an optimum of the whole.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.repn import generate_standard_repn

from ...pyomo_tools.values import EVERYWHERE
from ..host.block import HostBlockData
from .ac_greybox import AcOutputs
from .data import StabilityBlockData
from .greybox import Lambda2GreyBox
from .uses import Lambda2Uses


def may_rest(model: BlockData, uses: list[Lambda2Uses]) -> list[Lambda2Uses]:
    """Those whose blocks only forbid points, so that the host has an optimum without them."""
    grey_boxes = model.component_data_objects(
        ExternalGreyBoxBlock, active=True, descend_into=EVERYWHERE
    )
    # Nothing tells what another grey box does with a block's variables.
    if not all(isinstance(b.get_external_model(), Lambda2GreyBox | AcOutputs) for b in grey_boxes):
        return []
    return [
        use
        for use in uses
        if use.block is not model
        and use.block.has_grey_box()
        and not (use.traded or use.nonlinear or use.pushed_down or use.entangled)
        and not (use.block.physics.coupling or use.block.physics.keeps_limits)
        and not (_may_rise_without_end(use) or _has_additions(use.block) or use.is_edited())
    ]


def _has_additions(block: StabilityBlockData) -> bool:
    """Whether the user has put something into the block itself, or limited its variables."""
    ours = {id(part) for part in (*block.own_rows(), block.intact, block.component("outage"))}
    parts = (
        p for p in block.component_objects(descend_into=False) if not isinstance(p, HostBlockData)
    )
    own = block.component_data_objects(pyo.Var, descend_into=False)
    return any(isinstance(part, ActiveComponent) and id(part) not in ours for part in parts) or any(
        v is not block.lambda2 and (v.fixed or v.bounds != (None, None)) for v in own
    )


def _may_rise_without_end(use: Lambda2Uses) -> bool:
    """Whether a floor's level is a variable that only λ₂ holds down."""
    for row, coefficient in use.rows:
        form = generate_standard_repn(row.body, quadratic=False)
        for variable, slope in zip(form.linear_vars, form.linear_coefs, strict=True):
            bound = variable.lb if slope * coefficient > 0 else variable.ub
            if bound is None and variable is not use.block.lambda2:
                return True
    return False


@contextmanager
def at_rest(uses: list[Lambda2Uses]) -> Iterator[None]:
    """Switch off the rows of these blocks, and the floors on their λ₂."""
    with ExitStack() as stack:
        for use in uses:
            stack.enter_context(states_left_out(use.block))
            for part in (*use.block.own_rows(), *(row for row, _ in use.rows)):
                if part.active:
                    part.deactivate()
                    stack.callback(part.activate)
        yield


@contextmanager
def states_left_out(block: StabilityBlockData) -> Iterator[None]:
    """The states are taken out of the model, to spare any copy."""
    with ExitStack() as stack:
        for name in ("outage", "intact"):
            if (states := block.component(name)) is not None:
                block.del_component(states)
                stack.callback(block.add_component, name, states)
        block.is_resting = True
        stack.callback(setattr, block, "is_resting", False)
        yield
