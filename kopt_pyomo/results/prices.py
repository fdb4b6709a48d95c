"""`prices`: what each block adds to the nodal prices of its host."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData

from ..blocks.floors.data import FloorData
from ..blocks.host.block import HostBlockData, host_blocks
from ..blocks.nodal_prices import checksum, read_prices
from ..blocks.swing.balances import BalanceFinder
from ..blocks.swing.data import StabilityBlockData
from ..errors import InputError
from ..pyomo_tools.values import integer_variables


def prices(model: BlockData) -> pd.DataFrame:
    """Give what one more per unit of load at each bus costs through each block.

    Where the load is a constant both in your balance and in the block's `injection`, the nodal
    price is the balance's dual plus `stability`. Like a dual, it is a change of the objective.

    Args:
        model: A continuous model with the import suffix `dual`, solved to its optimum. Integer
            variables must be fixed before that solve.

    Returns:
        A DataFrame indexed by `block` and `bus`, with these columns:

        - `stability`: the cost through the block's floors and limits, in all its outages. It is 0
          for a strength block, since load has no part in the gSCR.
        - `nodal`: the whole nodal price, also for one per unit of load. The column is there if a
          constraint indexed by bus holds each bus's `injection`, and so is plainly its balance.
        - `gscr`, `damping_ratio`, `clearing_time`, `lambda2`: for each measure that has a strength
          block or a floor in `floors`, what a level higher by 1 costs in each block.

    Example:
        >>> import pyomo.environ as pyo
        >>> import kopt_pyomo as kopt
        >>> line = kopt.Network.from_edges([("plant", "town", 1.0)])
        >>> m = pyo.ConcreteModel()
        >>> m.far, m.near = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
        >>> m.balance = pyo.Constraint(expr=m.far + m.near == 0.9)
        >>> m.cost = pyo.Objective(expr=20 * m.far + 30 * m.near)
        >>> injection = {"plant": m.far, "town": m.near - 0.9}
        >>> m.sync = kopt.StabilityBlock(network=line, injection=injection)
        >>> m.floor = pyo.Constraint(expr=m.sync.lambda2 >= 1.6)
        >>> m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        >>> results = pyo.SolverFactory("kopt").solve(m)
        >>> (m.dual[m.balance] + kopt.prices(m)["stability"]).round(3).tolist()
        [20.0, 30.0]
    """
    if not isinstance(model, BlockData) or not (blocks := host_blocks(model, HostBlockData)):
        raise InputError(
            "prices needs a Pyomo model with an active StabilityBlock or StrengthBlock"
        )
    duals, finder, rows = _duals(model, blocks), BalanceFinder(model), []
    # Several blocks may stand on one balance.
    nodal, levels_by_column = ComponentMap(), defaultdict[str, dict[str, float]](dict)
    for block in blocks:
        found = read_prices(block, duals) if block.priced is None else block.priced
        if isinstance(block, FloorData):
            column, name = levels_by_column[block.checked.measure.column], block.owner.name
            column[name] = column.get(name, 0.0) + found[0]
        if block.owner is not block:
            continue
        network, name, balances = block.given_network, block.name, {}
        if isinstance(block, StabilityBlockData):
            balances = finder.of(block)
        else:
            found = np.zeros(network.n_buses)
        for bus, node in network.position.items():
            if node < network.n_buses:
                own = balances.get(bus, [])
                row = own[0][0] if own else None
                rows.append((name, bus, found[node] + 0.0, row))
                if row is not None:
                    energy = sum(factor * duals.get(each, 0.0) for each, factor in own)
                    nodal[row] = nodal.get(row, energy) + found[node]
    names, buses, stability, balance = zip(*rows, strict=True)
    levels = [names, pd.Index(buses, tupleize_cols=False)]
    index = pd.MultiIndex.from_arrays(levels, names=["block", "bus"])
    table = pd.DataFrame({"stability": stability}, index)
    if nodal:
        table["nodal"] = [np.nan if row is None else nodal[row] for row in balance]
    for title, column in levels_by_column.items():
        table[title] = [column.get(name, np.nan) for name in names]
    return table


def _duals(model: BlockData, blocks: list[HostBlockData]) -> ComponentMap:
    if undecided := integer_variables(model):
        raise InputError(
            f"an integer model has no prices: fix {undecided[0].name} and all its other integer "
            "variables, and solve it again"
        )
    priced = [block for block in blocks if block.priced is not None]
    if failed := [block.name for block in priced if np.isnan(np.array(block.priced)).any()]:
        raise InputError(f"{failed[0]} has no prices, since the last solve was not optimal")
    owners = (model, model.model())
    suffixes = [s for owner in owners if isinstance(s := owner.component("dual"), pyo.Suffix)]
    if not (suffixes and (len(suffixes[0]) or len(priced) == len(blocks))):
        raise InputError(
            f"{model.name} has no duals: it needs dual = pyo.Suffix(direction=pyo.Suffix.IMPORT), "
            "and then a solve that ends optimal"
        )
    if {block.priced_with for block in priced} - {None, checksum(suffixes[0].values())}:
        raise InputError(
            f"{model.name} does not hold the duals of its last solve: load them with "
            "model.solutions.load_from(results)"
        )
    return suffixes[0]
