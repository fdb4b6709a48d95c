"""A network in a few lines of text, with which every report starts."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import counted

if TYPE_CHECKING:
    from .network import Network


def extent(network: Network) -> str:
    if network.machines is None:
        return f"{network.n_nodes:,} nodes, {network.n_edges:,} branches"
    lines, count = network.is_line.sum(), len(network.machines)
    return f"{network.n_buses:,} buses, {lines:,} branches, {counted(count, 'machine')}"


def heading(network: Network) -> list[str]:
    return [
        f"{network.name}: {extent(network)}, base {network.base_mva:g} MVA",
        *(f"  {n}" for n in network.notes),
    ]
