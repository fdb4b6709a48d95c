"""A network's buses and branches in the terms of its case: as tables, and by their names."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, some_of
from .arrays import Floats
from .labels import Bus, Circuit, Labels, as_text

if TYPE_CHECKING:
    import pandas as pd


def id_index(ids: Sequence[Hashable], name: str | None = "id") -> pd.Index:
    import pandas as pd

    return pd.Index(list(ids), name=name, tupleize_cols=False)


def bus_table(labels: Labels, position: Mapping[Hashable, int], load_mw: Floats) -> pd.DataFrame:
    """`load_mw` is by node. It goes to the bus that stands for the node, which comes first."""
    import pandas as pd

    ids, nodes = list(position), np.array(list(position.values()), np.intp)
    blank = Bus()
    rows = [labels.buses.get(bus, blank) for bus in ids]
    table = pd.DataFrame(rows, index=id_index(ids, "bus"), columns=list(Bus._fields))
    del table["fixed_mw"]
    load = np.where(pd.Index(nodes).duplicated(), 0.0, load_mw[nodes])
    table.insert(3, "load_mw", load.round(8) + 0.0)
    return table if table["x"].notna().any() else table.drop(columns=["x", "y"])


def branch_table(
    circuits: Mapping[int, Circuit], edge_names: Sequence[str], rating_mw: Floats
) -> pd.DataFrame:
    import pandas as pd

    rows, own = list(circuits), circuits.values()
    columns = {
        "from": id_index([each.tail for each in own]),
        "to": id_index([each.head for each in own]),
        "circuit": [each.id for each in own],
        "name": [circuits[row].name or (edge_names[row] if edge_names else "") for row in rows],
        "rating_mw": rating_mw[rows].round(8),
    }
    return pd.DataFrame(columns, index=pd.Index(rows, name="branch"))


def one_circuit(
    wanted: Sequence[Any], near: Mapping[int, Circuit], labels: Labels, case: str
) -> int:
    """The row of (from, to, circuit) among the circuits `near`, which join the same nodes."""
    circuit = Circuit(wanted[0], wanted[1], as_text(wanted[2]))
    rows = [row for row, each in near.items() if (each.ends, each.id) == (circuit.ends, circuit.id)]
    if len(rows) > 1:
        raise InputError(f"{case} has {len(rows)} branches {circuit}: name one by its row, {rows}")
    if rows:
        return rows[0]
    is_listed = circuit.id in labels.ids_between.get(circuit.ends, ())
    fault = "is out of service or was left out" if is_listed else "does not exist"
    others = f"these buses have {some_of(map(str, near.values()), 12)}"
    raise InputError(
        f"the circuit {circuit} of {case} {fault}; {others if near else 'no branch joins them'}"
    )
