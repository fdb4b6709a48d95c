"""The grid of a stability block, as it stands at its host's present values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..blocks.swing.assumptions import refuse_guesses
from ..blocks.swing.data import StabilityBlockData
from ..errors import InputError, some_of
from ..network import Network
from ..numerics.flow import FlowModel
from ..outages import label, without
from ..pyomo_tools.rows import Term, evaluate
from ..verification.true_values import recompute


def grid_at_host(block: object) -> tuple[Network, FlowModel]:
    """The network in the state that sets the block's λ₂, and the block's flow model."""
    if not isinstance(block, StabilityBlockData):
        name = getattr(block, "name", "it")
        raise InputError(
            f"analyze takes a network or one member of a StabilityBlock, such as m.sync[t], but "
            f"{name} is of type {type(block).__name__}; kopt.check takes a whole model"
        )
    block.follow_scaling()
    require_values(block)
    refuse_guesses([block], at_point=True)
    if (physics := block.physics.as_committed()) is None:
        raise InputError(f"in {block.name}, fewer than two machines run, so nothing swings")
    if physics.splits():
        raise InputError(f"the lines that are open in {block.name} split the grid, so λ₂ is 0")
    (network, omega), name = physics.current(), f"{physics.network.name} in {block.name}"
    # A mismatch goes where the block puts it.
    takers = (
        network.ac.slack if network.ac and not physics.flow.lossless else network.linear_flow.share
    )
    made = network.generation + omega - network.omega
    network = network.with_omega(omega - omega.sum() * takers)
    network = network.with_generation(made) if physics.output else network
    lost = recompute(physics, block.outages).worst_outage if block.outages else None
    if lost is not None:
        name += f", after losing {label(network, lost)}"
    return replace(without(network, lost), name=name, notes=()), physics.flow


def require_values(block: StabilityBlockData) -> None:
    physics, network, dispatch = block.physics, block.network, block.physics.dispatch

    def require(what: str, terms: Mapping[int, Term], name: Callable[[int], str]) -> None:
        if unknown := [name(key) for key, term in terms.items() if np.isnan(evaluate(term))]:
            raise InputError(
                f"{block.name}: the {what} {some_of(unknown)} has no value yet; "
                "solve the model, or give its variables values"
            )

    def bus(node: int) -> str:
        return repr(network.node_ids[node])

    require("injection of bus", dict(enumerate(physics.injection)), bus)
    require("coupling of", physics.coupling, network.edge_label)
    require("voltage of bus", physics.voltage, bus)
    require("reactive power of node", physics.reactive, bus)
    require("output of", physics.output, network.generator_table.label)
    if dispatch is not None:
        require("commitment of", dispatch.commitment or {}, dispatch.network.generator_table.label)
