"""The components of a PyPSA network as they stand in one solved snapshot."""

from __future__ import annotations

import re
import sys
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, counted, some_of
from ...network import Floats, Ints, Mask
from ...network.sharing import node_sums

BRANCHES = ("Line", "Transformer")
STORAGE = ("StorageUnit", "Store")
LINKS = ("Link", "Process")
_CARRY_POWER = (*BRANCHES, *STORAGE, *LINKS, "Generator", "Load", "ShuntImpedance")
#: What PyPSA needs to work out the impedances.
_IMPEDANCES = ("Bus", *BRANCHES, "LineType", "TransformerType", "ShuntImpedance")
#: We find the islands ourselves, and a global constraint acts only through the solved outputs.
_WITHOUT_FLOW = ("Carrier", "GlobalConstraint", "Shape", "SubNetwork")
CLASSED = frozenset((*_CARRY_POWER, *_IMPEDANCES, *_WITHOUT_FLOW))
#: Less than this many MW is a solver's noise.
NOISE = 1e-4
#: The share of the power through a bus by which it may not balance, since PyPSA's optimiser does
#: not store the losses of transformers.
_UNSTORED_LOSSES = 0.01


@dataclass(frozen=True)
class Component:
    """The rows of one of PyPSA's components that are active."""

    kind: str
    static: Any
    #: The snapshot's row of each time series.
    series: dict[str, Any]
    #: Which rows are built, and not yet retired, in the snapshot's investment period.
    exists: Mask
    #: The names of all the network's buses.
    buses: Any

    def __getitem__(self, name: str) -> Floats:
        return self.get(name, np.nan)

    def get(self, name: str, default: float) -> Floats:
        """An attribute's values: from its time series, or else the static ones."""
        values = np.full(len(self.static), default)
        for given in (self.static.get(name), self.series.get(name)):
            if given is not None:
                given = given.reindex(self.static.index).to_numpy(float)
                values = np.where(np.isnan(given), values, given)
        return values

    def label(self, row: int) -> str:
        return f"{self.kind} {self.static.index[row]!r}"

    def at(self, port: str = "") -> Ints:
        """The position of each row's bus among all buses. It is −1 at a port that is not used."""
        names = self.static[f"bus{port}"].fillna("")
        found = np.asarray(self.buses.get_indexer(names), np.intp)
        is_optional = port not in ("", "0", "1")
        if (lost := (found < 0) & ~((names == "").to_numpy(bool) & is_optional)).any():
            row = int(lost.argmax())
            raise InputError(f"{self.label(row)} is at the unknown bus {names.iloc[row]!r}")
        return found

    def ports(self) -> Iterator[tuple[str, Ints, Floats]]:
        """For each port: its number as text, its buses, and the solved MW that it feeds them."""
        for column in self.static.columns:
            if match := re.fullmatch(r"bus(\d*)", str(column)):
                port = match[1]
                yield port, self.at(port), self.get("sign", -1.0) * self.get(f"p{port}", 0.0)


class Snapshot:
    """One snapshot of a network, which is left as it is."""

    def __init__(self, network: Any, wanted: Hashable | None, name: str) -> None:
        if not hasattr(network, "has_scenarios"):
            raise InputError(f"reading {name} needs PyPSA 1.0 or later")
        self._scenario = None
        if network.has_scenarios:
            if not (isinstance(wanted, tuple) and wanted[1:] and wanted[0] in [*network.scenarios]):
                raise InputError(
                    f"{name} has the scenarios {some_of(map(repr, network.scenarios))}: give the "
                    "snapshot option a pair of a scenario and a snapshot"
                )
            self._scenario, wanted = wanted[0], wanted[1] if len(wanted) == 2 else wanted[1:]
        for kind in sorted(network.all_components - CLASSED):
            if len(network.components[kind].static):
                raise InputError(f"{name} has the component {kind}, which we do not model")
        self._network, self._when = network, _find(network.snapshots, wanted, name)
        self._worked_out = self._with_impedances(name)
        #: Whether `optimize` has run. If not, capacities may never have been given.
        self.optimised = bool(network.is_solved)
        self.bus = self._component("Bus")
        self.parts = {
            kind: self._component(kind) for kind in _CARRY_POWER if kind in network.all_components
        }
        self._fill_in_slacks()
        if fault := self._unsolved():
            raise InputError(
                f"the snapshot {self._when.tolist()[0]} of {name} is not solved: {fault}; solve "
                "it with lpf, pf or optimize"
            )

    def size(self, part: Component, nominal: str) -> Floats:
        """The capacity `nominal`, such as "p_nom", after any expansion."""
        chosen = self.optimised & (part.get(f"{nominal}_extendable", 0.0) > 0)
        return np.where(chosen, part[f"{nominal}_opt"], part[nominal])

    def listed(self, kind: str) -> Any:
        """The static table of a component, with the rows that are not active."""
        return self._in_scenario(self._network.components[kind].static)

    def _in_scenario(self, table: Any) -> Any:
        if self._scenario is None or "scenario" not in table.index.names:
            return table
        return table[table.index.get_level_values("scenario") == self._scenario].droplevel(0)

    def _with_impedances(self, name: str) -> Any:
        """A new network with the same wiring, and with its types and per-unit values filled in.

        PyPSA cannot copy a network that still holds its solver.
        """
        scratch = sys.modules["pypsa"].Network()
        for kind in _IMPEDANCES:
            scratch.components[kind].static = self.listed(kind).copy()
        try:
            scratch.calculate_dependent_values()
        except ValueError as error:
            raise InputError(f"{name}: {error}") from error
        return scratch

    def _component(self, kind: str) -> Component:
        is_worked_out = kind in _IMPEDANCES
        static = self._worked_out.components[kind].static if is_worked_out else self.listed(kind)
        if "active" in static:
            static = static[static["active"].astype(bool)]
        series = {
            name: self._in_scenario(frame.reindex(self._when).iloc[0])
            for name, frame in self._network.components[kind].dynamic.items()
            if not frame.empty
        }
        exists = np.ones(len(static), bool)
        if self._network.has_periods and "build_year" in static:
            age = self._when[0][0] - static["build_year"]
            exists = ((age >= 0) & (age < static["lifetime"])).to_numpy(bool)
        return Component(kind, static, series, exists, self.listed("Bus").index)

    def _fill_in_slacks(self) -> None:
        """Give a slack what its bus lacks, where `pf` left NaN because it has no p_set."""
        units = self.parts["Generator"]
        lost = np.isnan(units["p"]) & (units.static["control"] == "Slack")
        lacking = -self._balance()[0][units.at()] / units["sign"]
        units.series["p"] = units.static.assign(p=np.where(lost, lacking, units["p"]))["p"]

    def _balance(self) -> tuple[Floats, Floats]:
        """The MW by which each bus is out of balance, and by how many it may be."""
        size = len(self.bus.static)
        surplus, allowed = np.zeros(size), np.zeros(size)
        for part in self.parts.values():
            # The optimiser ignores shunts, and leaves them the results of an earlier flow.
            share = 1.0 if part.kind == "ShuntImpedance" else _UNSTORED_LOSSES
            for _, at, fed in part.ports():
                surplus += node_sums(at, fed, size)
                allowed += share * node_sums(at, np.abs(fed), size)
        return surplus, allowed

    def _unsolved(self) -> str | None:
        """Why the stored results are no solution. PyPSA fills an unsolved snapshot with zeros."""
        if np.isnan(self.bus["p"]).all():
            return "it has no results"
        load = self.parts["Load"]
        if (stale := ~np.isclose(load.get("p", 0.0), load.get("p_set", 0.0), atol=NOISE)).any():
            return f"{load.label(int(stale.argmax()))} does not draw its p_set"
        surplus, allowed = self._balance()
        if (wrong := ~(np.abs(surplus) <= allowed + NOISE)).any():
            row = int(wrong.argmax())
            return f"{self.bus.label(row)} is out of balance by {surplus[row]:.4g} MW"
        for part in self.parts.values():
            if not allowed.any() and (idle := part.exists & (part.get("p_set", 0.0) != 0)).any():
                return f"{part.label(int(idle.argmax()))} is not at its p_set"
            # PyPSA's power flows know no periods.
            power = part.get("p0" if part.kind in LINKS else "p", 0.0)
            if (early := ~part.exists & (np.abs(power) > NOISE)).any():
                return f"{part.label(int(early.argmax()))} runs outside its lifetime"
        return None


def _find(snapshots: Any, wanted: Hashable | None, name: str) -> Any:
    """An index that holds just the wanted snapshot."""
    try:
        rows = np.arange(len(snapshots))
        rows = np.atleast_1d(rows if wanted is None else rows[snapshots.get_loc(wanted)])
    # pandas has several types of error for a key that it cannot look up.
    except Exception:
        rows = np.arange(0)
    if len(rows) != 1:
        got = "" if wanted is None else f", not {wanted!r}"
        raise InputError(
            f"{name} has {counted(len(snapshots), 'snapshot')}: give the snapshot option one of "
            f"{some_of(snapshots, 3)}{got}"
        )
    return snapshots[rows]
