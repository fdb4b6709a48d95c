"""A PSS/E RAW file as a `Grid`, from the element tables that powerio reads."""

from __future__ import annotations

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, check_number
from ...network import Floats, Ints
from ..case.grid import Branches, Generators, Grid, Loads, counted, inverse
from ..case.notices import warn
from ..files import read_text
from .records import scan

Rows = list[dict[str, Any]]

# Sections that powerio skips, and that move real power.
_UNMODELLED = ("MULTI-TERMINAL", "FACTS", "GNE", "INDUCTION", "impedance correction")


def read_raw(path: Path, encoding: str | None) -> Grid:
    import powerio

    records = scan(read_text(path, encoding, lenient=True), path)
    try:
        parsed = powerio.parse(records.text.encode(errors="replace"), format="psse", name="case")
    except powerio.PowerIOError as error:
        raise InputError(f"{path}: {error}") from error
    case: Any = parsed.value
    base = check_number(f"{path}: the system base", case.base_mva, above=0)
    buses = [bus for bus in case.buses if bus["kind"].upper() != "ISOLATED"]
    stars, branches = _branches(case)
    ids: list[Hashable] = [bus["id"] for bus in buses + stars]
    place = {bus: i for i, bus in enumerate(ids)}

    def live(rows: Rows, *ends: str) -> Rows:
        return [row for row in rows if row["in_service"] and all(row[e] in place for e in ends)]

    def at(rows: Rows, end: str = "bus") -> Ints:
        return np.array([place[row[end]] for row in rows], np.intp)

    closed, units = live(branches, "from_id", "to_id"), live(case.generators, "bus")
    loads, shunts = live(case.loads, "bus"), live(case.shunts, "bus")
    links = case.hvdc + [
        {"from": source, "to": sink, "pf": power, "pt": power, "in_service": True}
        for sink, source, power in records.vsc_links
    ]
    links = live(links, "from", "to")
    fixed = np.zeros(len(ids))
    np.add.at(fixed, at(shunts), _column(shunts, "g"))
    np.add.at(fixed, at(links, "from"), _column(links, "pf"))
    np.add.at(fixed, at(links, "to"), -_column(links, "pt"))
    notes = [f"Took {counted(len(links), 'HVDC link')} as fixed injections."] if links else []
    for message in (diagnostic.message for diagnostic in parsed.diagnostics):
        if any(word in message for word in _UNMODELLED):
            notes.append(warn(f"{message.partition(': preserved')[0]}."))
    angle = np.array([b["va"] if b.get("kind") == "REF" else np.nan for b in buses + stars])
    rating, tap = _column(closed, "rate_a"), _column(closed, "tap")
    return Grid(
        name=path.stem,
        base_mva=base,
        bus_ids=ids,
        damping=np.repeat([1.0, 0.0], [len(buses), len(stars)]),
        base_kv=_column(buses + stars, "base_kv"),
        voltage=_column(buses + stars, "vm"),
        fixed_demand=fixed / base,
        branches=Branches(
            tail=at(closed, "from_id"),
            head=at(closed, "to_id"),
            susceptance=inverse(_column(closed, "x")),
            tap=np.where(tap == 0, 1.0, tap),
            shift=np.radians(_column(closed, "shift")),
            rating=np.where(rating > 0, rating / base, np.inf),
            names=[branch["name"] for branch in closed],
        ),
        generators=Generators(
            bus=at(units),
            power=_column(units, "pg") / base,
            low=_column(units, "pmin") / base,
            high=_column(units, "pmax") / base,
            slack_angle=np.radians(angle[at(units)]),
        ),
        loads=Loads(bus=at(loads), power=_column(loads, "p") / base),
        balance="generation",
        joined=np.array(
            [
                (place[switch["from_id"]], place[switch["to_id"]])
                for switch in case.switches
                if switch["closed"] and switch["from_id"] in place and switch["to_id"] in place
            ],
            np.intp,
        ).reshape(-1, 2),
        out_of_service=(
            ("bus", case.n_buses - len(buses)),
            ("branch", len(branches) - len(closed)),
            ("generator", case.n_generators - len(units)),
            ("load", case.n_loads - len(loads)),
        ),
        notes=tuple(notes),
    )


def _column(rows: Rows, key: str) -> Floats:
    return np.array([row[key] for row in rows], float)


def _branches(case: Any) -> tuple[Rows, Rows]:
    """The star points of three-winding transformers, and all branches including their legs."""
    stars: Rows = []
    branches = [row | {"name": f"branch {n}"} for n, row in enumerate(case.branches, 1)]
    for number, unit in enumerate(case.transformers_3w, 1):
        star = f"trafo3w {number} star"
        if unit["in_service"]:
            stars.append({"id": star, "vm": unit["star_vm"], "base_kv": np.nan})
        # Measured between windings 1–2, 2–3 and 3–1, and already on the system base.
        pairs = [pair["x"] for pair in unit["z"]]
        switched = unit["extras"].get("winding_in_service", [True] * 3)
        for leg, winding in enumerate(unit["windings"]):
            reactance = sum(pairs) / 2 - pairs[(leg + 1) % 3]
            branches.append(
                winding
                | {
                    "name": f"trafo3w {number} winding {leg + 1}",
                    "from_id": winding["bus"],
                    "to_id": star,
                    "x": reactance if abs(reactance) > 1e-12 * max(pairs) else 0.0,
                    "in_service": unit["in_service"] and switched[leg],
                }
            )
    return stars, branches
