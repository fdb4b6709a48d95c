"""Before a solve, take the machines that are known to be off out of the stability blocks."""

from __future__ import annotations

from pyomo.core.base.block import BlockData

from ...errors import InputError
from .data import stability_blocks
from .uses import find_lambda2_uses


def follow_commitment(model: BlockData) -> None:
    """Write each block anew whose host has switched a generator on or off since the last time."""
    stale = [block for block in stability_blocks(model) if block.commitment_changed()]
    plain = [block for block in stale if block.has_grey_box()]
    if any(use.is_edited() for use in find_lambda2_uses(model, plain)):
        raise InputError(
            f"the commitment of {plain[0].parent_component().name} has changed, so its states "
            "must be written anew, but the model edits or uses them: declare the block again"
        )
    for block in stale:
        block.follow_commitment()
