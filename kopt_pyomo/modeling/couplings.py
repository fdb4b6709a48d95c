"""Read what a user passes as `coupling=`: one expression per decided branch, checked."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from ..errors import InputError
from ..network import Network
from ..numerics.outages import find_lines
from .injections import is_term
from .rows import Term


def read_couplings(
    given: Any, network: Network, host: BlockData, index: tuple[Hashable, ...], where: str
) -> dict[int, Term]:
    if given is None:
        return {}
    if callable(given) and not hasattr(given, "items"):
        given = given(host, *index)
    if not hasattr(given, "items"):
        raise InputError(f"{where}: coupling must map branches to expressions, got {given!r}")
    entries = dict(given.items())
    own = entries.get(index[0] if len(index) == 1 else index) if index else None
    if isinstance(own, Mapping):
        entries = dict(own)
    rows = {e: [e] for e in np.flatnonzero(network.is_line).tolist()}
    terms: dict[int, Term] = {}
    for branch, term in entries.items():
        edges = rows.get(branch) or find_lines(network, [branch])
        if len(edges) > 1 or edges[0] in terms:
            fault = f"is {len(edges)} parallel circuits" if len(edges) > 1 else "is given twice"
            raise InputError(f"{where}: branch {branch!r} {fault}; name each once, by row: {edges}")
        if not is_term(term):
            raise InputError(
                f"{where}: the coupling of branch {branch!r} must be a finite number or a scalar "
                f"Pyomo expression, got {term!r}"
            )
        terms[edges[0]] = float(term) if isinstance(term, Real) else term
    return dict(sorted(terms.items()))
