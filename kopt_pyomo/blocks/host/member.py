"""One member of a block, and its own part of an argument that was given for all members."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from ...errors import InputError
from ...network import Network
from ...pyomo_tools.rows import Term


@dataclass(frozen=True)
class Member:
    """A member that is being built. Its `index` is empty if the block has no index sets."""

    block: BlockData
    index: tuple[Hashable, ...]

    @classmethod
    def of(cls, block: BlockData, *index: Hashable) -> Member:
        """From the arguments with which Pyomo calls a block's rule."""
        return cls(block, () if index == (None,) else index)

    @property
    def key(self) -> Hashable:
        """The index as a user writes it in a mapping."""
        return _bare(self.index)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.block.name}: {message}")

    def network(self, given: object) -> Network:
        """The member's network, from one for all members or from a mapping by index."""
        network = given.get(self.key) if isinstance(given, Mapping) and self.index else given
        if not isinstance(network, Network):
            raise self.error(
                f"network must be a kopt.Network, got {type(network).__name__}; kopt.load makes one"
            )
        return network

    def term(self, value: Any, what: str) -> Term:
        """A float or a Pyomo expression. `what` names the value in the error for anything else."""
        if isinstance(value, Real | np.bool_) and np.isfinite(float(value)):
            return float(value)
        if _is_expression(value):
            return value
        raise self.error(
            f"{what} must be a finite number or a scalar Pyomo expression, got {value!r}"
        )

    def call(self, rule: Any, *arguments: Hashable) -> Any:
        return rule(self.block.parent_block(), *self.index, *arguments)

    def can_call(self, given: Any, count: int) -> bool:
        """Whether `given` is a rule that takes the model, the index and `count` more arguments."""
        if not callable(given) or hasattr(given, "items"):
            return False
        try:
            inspect.signature(given).bind(None, *self.index, *[None] * count)
        except TypeError:
            return False
        return True

    def entries(
        self, given: Any, argument: str, noun: str, knows: Callable[[Hashable], bool]
    ) -> dict[Hashable, Any]:
        """The member's values by name, from a mapping or from a rule that returns one.

        The mapping goes by name, by index and then name, or by (*index, name). `noun` says what
        is named, and `knows` whether a key is such a name.
        """
        by_index = bool(self.index)
        if self.can_call(given, 0):
            given, by_index = self.call(given), False
        elif callable(given) and not hasattr(given, "items"):
            raise self.error(f"a rule for {argument} takes (model, *index, {noun})")
        if not hasattr(given, "items"):
            raise self.error(
                f"{argument} must map each {noun} to an expression, or be a rule; "
                f"got {type(given).__name__}"
            )
        entries = dict(given.items())
        if not by_index or all(_is_leaf(value) and knows(key) for key, value in entries.items()):
            return entries
        if self.key in entries:
            own = entries[self.key]
            return entries if _is_leaf(own) else dict(own.items())
        size = len(self.index)
        if self._has_index_last(given, entries, knows):
            if not hasattr(given, "index_set"):
                raise self.error(
                    f"the keys of {argument}, such as {next(iter(entries))!r}, seem to have the "
                    f"{noun} first: give (*index, {noun}) in this order"
                )
            entries = {key[-size:] + key[:-size]: value for key, value in entries.items()}
        own = {
            _bare(key[size:]): value
            for key, value in entries.items()
            if isinstance(key, tuple) and key[:size] == self.index
        }
        if own or any(self._is_for_a_member(key, value) for key, value in entries.items()):
            return own
        stray = next(key for key in entries if not (_is_leaf(entries[key]) and knows(key)))
        raise self.error(
            f"{argument} has the key {stray!r}, which is neither a {noun} of the network, nor an "
            f"index of the block, nor (*index, {noun}) in this order"
        )

    def _has_index_last(
        self, given: Any, entries: dict[Any, Any], knows: Callable[[Hashable], bool]
    ) -> bool:
        """Whether the keys are (name, *index). Buses and hours may well have the same numbers."""
        indices, size = self.block.parent_component().index_set(), len(self.index)
        if hasattr(given, "index_set"):
            own, sets = ([*map(id, each.subsets())] for each in (indices, given.index_set()))
            if (leads := sets[: len(own)] == own) != (sets[-len(own) :] == own):
                return not leads
        if not all(isinstance(key, tuple) and len(key) > size for key in entries):
            return False
        first, last = (
            {_bare(key[part]) for key in entries} for part in (slice(size), slice(-size, None))
        )
        if first == set(indices) or not all(map(knows, {_bare(key[:-size]) for key in entries})):
            return False
        return last == set(indices) or not all(map(knows, {_bare(key[size:]) for key in entries}))

    def _is_for_a_member(self, key: Hashable, value: Any) -> bool:
        indices, size = self.block.parent_component().index_set(), len(self.index)
        if not _is_leaf(value):
            return key in indices
        return isinstance(key, tuple) and len(key) > size and key[:size] in indices


def _bare(parts: tuple[Hashable, ...]) -> Hashable:
    return parts[0] if len(parts) == 1 else parts


def _is_expression(value: Any) -> bool:
    return hasattr(value, "is_numeric_type") and value.is_numeric_type()


def _is_leaf(value: Any) -> bool:
    return not hasattr(value, "items") or _is_expression(value)
