"""All that we use of Pyomo beyond its public interface. Look here first when Pyomo changes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolverResults

#: The modules of Pyomo's solver interfaces and file writers.
_SOLVER_MODULES = (
    "pyomo.contrib.appsi.",
    "pyomo.contrib.solver.",
    "pyomo.repn.plugins.",
    "pyomo.solvers.",
)


def called_by_a_solver() -> bool:
    """Whether one of Pyomo's solver interfaces or writers is among the callers."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(_SOLVER_MODULES):
            return True
        frame = frame.f_back
    return False


class BlockComponent(Block):
    """The base of a block that users declare with keyword arguments, with or without an index.

    Pyomo's own `declare_custom_block` makes a class that has no room for such arguments.
    """

    #: The class that a declaration becomes, without index sets and with them.
    scalar_class: ClassVar[type]
    indexed_class: ClassVar[type]

    def __init_subclass__(cls, data_class: type[BlockData] | None = None) -> None:
        """Register a subclass, whose members are of the class `data_class`."""
        super().__init_subclass__()
        if data_class is not None:
            cls._ComponentDataClass = data_class

    def __new__(cls, *index_sets: Any, **options: Any) -> Any:
        if not issubclass(cls, cls.scalar_class | cls.indexed_class):
            scalar = not index_sets or index_sets[0] is UnindexedComponent_set
            cls = cls.scalar_class if scalar else cls.indexed_class
        return object.__new__(cls)

    def set_rule(self, rule: Callable[..., None] | None) -> None:
        """Replace the rule that builds each member."""
        self._rule = rule


class ScalarComponent:
    """The first base of a `scalar_class`. It makes the component its own only member."""

    def __init__(self: Any, *index_sets: Any, **options: Any) -> None:
        BlockData.__init__(self, component=self)
        component: Any = next(base for base in type(self).__bases__ if issubclass(base, Block))
        component.__init__(self, *index_sets, **options)
        self._data[None] = self
        self._index = UnindexedComponent_index


def apply_operation(node: Any, values: list[float]) -> float:
    """The value of an expression node, given the values of its arguments."""
    return node._apply_operation(values)


def set_symbol_map(results: SolverResults, symbols: SymbolMap | None) -> None:
    """Tell `model.solutions.load_from` which component each stored value belongs to."""
    results._smap = symbols


def remove_false_suffixes(model: BlockData) -> None:
    """Remove the Nones of oemof.solph that Pyomo's HiGHS interface would take for suffixes."""
    for name in ("dual", "rc", "slack"):
        if name in vars(model) and not isinstance(vars(model)[name], pyo.Suffix):
            delattr(model, name)
