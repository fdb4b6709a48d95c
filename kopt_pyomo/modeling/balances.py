"""Find a host's balance of each bus: an equality that holds a multiple of that bus's injection."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.repn import generate_standard_repn

from .block_data import StabilityBlockData
from .host_block import is_in_a_block
from .rows import Term

#: The linear terms of an expression by the ids of their variables, and its constant under None.
Form = dict[int | None, float]
#: By bus: its row, and what 1 per unit of injection is in that row.
Balances = dict[Hashable, tuple[ConstraintData, float]]


class BalanceFinder:
    """Looks through the host's constraints that are indexed by bus."""

    def __init__(self, model: BlockData) -> None:
        found = model.component_objects(pyo.Constraint, active=True)
        self._candidates = [
            c for c in found if c.is_indexed() and not is_in_a_block(c.parent_block())
        ]
        self._forms = ComponentMap()

    def of(self, block: StabilityBlockData) -> Balances:
        """The block's balances, if just one constraint of the host has them."""
        network, terms = block.given_network, (block.physics.dispatch or block.physics).injection
        forms = {
            bus: _form(terms[node]) for node, bus in enumerate(network.node_ids[: network.n_buses])
        }
        found = [
            each
            for rows in self._by_bus(block, list(forms))
            if (each := self._matched(rows, forms))
        ]
        return found[0] if len(found) == 1 else {}

    def _by_bus(
        self, block: BlockData, buses: list[Hashable]
    ) -> Iterator[dict[Hashable, ConstraintData]]:
        index = block.index()
        orders: list[list[Hashable]] = [buses]
        if index is not None:
            orders += [[(index, bus) for bus in buses], [(bus, index) for bus in buses]]
        for rows in self._candidates:
            for keys in orders:
                if all(key in rows and rows[key].equality for key in keys):
                    yield {bus: rows[key] for bus, key in zip(buses, keys, strict=True)}

    def _matched(
        self, rows: dict[Hashable, ConstraintData], forms: dict[Hashable, Form]
    ) -> Balances:
        factors = {}
        for bus, form in forms.items():
            if rows[bus] not in self._forms:
                self._forms[rows[bus]] = _form(rows[bus].body - rows[bus].upper)
            row = self._forms[rows[bus]]
            if any(key not in row for key in form if key is not None):
                return {}
            ratios = [row.get(key, 0.0) / value for key, value in form.items()]
            is_multiple = any(ratios) and all(math.isclose(each, ratios[0]) for each in ratios)
            if is_multiple and (None in form) == (None in row):
                factors[bus] = ratios[0]
        sizes = [abs(factor) for factor in factors.values()]
        decided = any(set(forms[bus]) - {None} for bus in factors)
        loaded = any(None in forms[bus] for bus in factors)
        if not (decided and loaded and math.isclose(min(sizes), max(sizes))):
            return {}
        # Pyomo turns a row round if one side is a number. A bus with nothing at all is therefore
        # written like those with only a load.
        signs = {math.copysign(1, factors[bus]) for bus in factors if set(forms[bus]) == {None}}
        if len(signs) == 1:
            empty = (bus for bus in forms if not forms[bus] and None not in self._forms[rows[bus]])
            factors |= dict.fromkeys(empty, signs.pop() * sizes[0])
        return {bus: (rows[bus], factor) for bus, factor in factors.items()}


def _form(expression: Term) -> Form:
    form = generate_standard_repn(expression, quadratic=False)
    terms = zip(
        (None, *map(id, form.linear_vars)), (form.constant, *form.linear_coefs), strict=True
    )
    return {key: float(value) for key, value in terms if value}
