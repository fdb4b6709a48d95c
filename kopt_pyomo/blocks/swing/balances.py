"""Find a host's balance of each bus: an equality that holds a multiple of that bus's injection."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.repn import generate_standard_repn

from ...pyomo_tools.rows import Term
from ..host.block import is_in_a_block
from .data import StabilityBlockData

#: The linear terms of an expression by the ids of their variables, and its constant under None.
Form = dict[int | None, float]
#: By bus: the rows that hold its load, its own first, each with what 1 per unit of injection is.
Balances = dict[Hashable, list[tuple[ConstraintData, float]]]


class BalanceFinder:
    """Looks through the host's constraints that are indexed by bus."""

    def __init__(self, model: BlockData) -> None:
        found = model.component_objects(pyo.Constraint, active=True)
        self._constraints = [each for each in found if not is_in_a_block(each.parent_block())]
        self._forms = ComponentMap()
        #: The id of each variable's component, by its own.
        self._kinds: dict[int, int] = {}

    def of(self, block: StabilityBlockData) -> Balances:
        """The block's balances, if just one constraint of the host has them."""
        network, terms = block.given_network, (block.physics.dispatch or block.physics).injection
        buses = network.node_ids[: network.n_buses]
        forms = {bus: self._form(terms[node]) for node, bus in enumerate(buses)}
        matched = ((rows, self._factors(rows, forms)) for rows in self._by_bus(block, list(forms)))
        if len(found := [each for each in matched if each[1]]) != 1:
            return {}
        rows, factors = found[0]
        if (totals := self._totals(forms, rows)) is None:
            return {}
        return {bus: [(rows[bus], factor), *totals] for bus, factor in factors.items()}

    def _by_bus(
        self, block: BlockData, buses: list[Hashable]
    ) -> Iterator[dict[Hashable, ConstraintData]]:
        orders: list[list[Hashable]] = [buses]
        if (index := block.index()) is not None:
            own = index if isinstance(index, tuple) else (index,)
            orders += [[(*own, bus) for bus in buses], [(bus, *own) for bus in buses]]
        for rows in (each for each in self._constraints if each.is_indexed()):
            for keys in orders:
                if all(key in rows and rows[key].equality for key in keys):
                    yield {bus: rows[key] for bus, key in zip(buses, keys, strict=True)}

    def _factors(
        self, rows: dict[Hashable, ConstraintData], forms: dict[Hashable, Form]
    ) -> dict[Hashable, float]:
        factors = {}
        for bus, form in forms.items():
            row = self._row(rows[bus])
            if any(key not in row for key in form if key is not None):
                return {}
            if (factor := _multiple(row, form)) and (None in form) == (None in row):
                factors[bus] = factor
        sizes = [abs(factor) for factor in factors.values()]
        decided = any(set(forms[bus]) - {None} for bus in factors)
        loaded = any(None in forms[bus] for bus in factors)
        if not (decided and loaded and math.isclose(min(sizes), max(sizes))):
            return {}
        own = {bus: self._row(row) for bus, row in rows.items()}
        relays = [bus for bus, form in forms.items() if not form and None not in own[bus]]
        return self._with_relays(own, factors, relays) if relays else factors

    def _with_relays(
        self, rows: dict[Hashable, Form], factors: dict[Hashable, float], relays: list[Hashable]
    ) -> dict[Hashable, float]:
        """Add the buses without an injection, whose rows may be written either way round.

        Summed over all balances, a flow or an angle cancels. A variable of another kind, such as
        the flow at one end of a line, leaves the same as its fellows do.
        """
        columns: dict[Any, dict[Hashable, float]] = defaultdict(dict)
        for bus, row in rows.items():
            for key in row.keys() - {None}:
                columns[key][bus] = row[key]

        def total(key: int) -> float:
            return sum(
                value / factors[bus] for bus, value in columns[key].items() if bus in factors
            )

        left = {self._kinds[k]: total(k) for k in columns if columns[k].keys() <= factors.keys()}
        size, waiting = abs(next(iter(factors.values()))), deque(relays)
        unknown = set(relays)
        while waiting:
            if (bus := waiting.popleft()) not in unknown:
                continue
            signs = {
                sign
                for key, value in rows[bus].items()
                if key is not None and columns[key].keys() - factors.keys() == {bus}
                for sign in (-size, size)
                if math.isclose(left.get(self._kinds[key], 0.0) - total(key), value / sign)
            }
            if len(signs) == 1:
                factors[bus] = signs.pop()
                unknown.remove(bus)
                waiting.extend(
                    near for key in rows[bus] if key is not None for near in columns[key]
                )
        return factors

    def _totals(
        self, forms: dict[Hashable, Form], own: dict[Hashable, ConstraintData]
    ) -> list[tuple[ConstraintData, float]] | None:
        """The other rows that balance the sum of the injections, or None if one nearly does."""
        whole: Form = defaultdict(float)
        for form in forms.values():
            for key, value in form.items():
                whole[key] += value
        demand, found, skipped = whole.pop(None, 0.0), [], ComponentSet(own.values())
        moved = {key: value for key, value in whole.items() if abs(value) > 1e-12}
        for row in self._equalities.get(next(iter(moved), None), []):
            form = self._row(row)
            if row not in skipped and None in form and (factor := _multiple(form, moved)):
                if not math.isclose(form[None], factor * demand, rel_tol=1e-6):
                    return None
                found.append((row, factor))
        return found

    @cached_property
    def _equalities(self) -> dict[int | None, list[ConstraintData]]:
        """The host's equations, by the ids of their variables."""
        found = defaultdict(list)
        for row in (row for each in self._constraints for row in each.values()):
            if row.active and row.equality:
                for key in self._row(row).keys() - {None}:
                    found[key].append(row)
        return found

    def _row(self, row: ConstraintData) -> Form:
        if row not in self._forms:
            self._forms[row] = self._form(row.body - row.upper)
        return self._forms[row]

    def _form(self, expression: Term) -> Form:
        form = generate_standard_repn(expression, quadratic=False)
        self._kinds.update((id(v), id(v.parent_component())) for v in form.linear_vars)
        terms = zip(
            (None, *map(id, form.linear_vars)), (form.constant, *form.linear_coefs), strict=True
        )
        return {key: float(value) for key, value in terms if value}


def _multiple(row: Form, part: Form) -> float:
    """How many times the row holds these terms, or 0 if that differs among them."""
    ratios = [row.get(key, 0.0) / value for key, value in part.items()]
    return ratios[0] if ratios and all(math.isclose(each, ratios[0]) for each in ratios) else 0.0
