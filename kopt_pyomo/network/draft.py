"""A network taken apart into lines, loads and generators, which are edited and put together.

An edit gives what `load(balance="slack")` would give for the edited file, except that several
slacks keep their shares and not their angles. A generator that is committed again starts at its
stored output.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Generic

import numpy as np

from ..errors import InputError, NoSteadyStateError, counted, some_of
from . import graphs
from .ac import AcData
from .arrays import Floats, Ints, Mask
from .data import AnyNetwork
from .fitting import (
    FAILS,
    FAILS_FOR_LIMITS,
    fitted,
    has_power_factor,
    slack_shares,
    tied,
    with_machine_nodes,
)
from .generators import GeneratorTable
from .output_limits import following_outputs
from .parts import bus_part, on_buses
from .power_flow import Circuit, ReactiveLimitError
from .sharing import NOISE, complex_node_sums, node_sums
from .stated import POWER_ROUNDING, VOLTAGE_ROUNDING, at_set_points, is_as_loaded
from .switching_off import taken_up
from .voltage_control import without_reactive_limits


class Draft(Generic[AnyNetwork]):
    """Change `closed`, `running`, `power` and the loads, and then ask for the `network`.

    The `units` are the generators in service, then those that are off, and then those `added`.
    """

    def __init__(self, start: AnyNetwork, added: GeneratorTable | None = None) -> None:
        if start.awaits_lines:
            start.require_connected(start.coupling)
        self._start, table, ac = start, start.generator_table, start.ac
        self._fixed, self._cautions = start.fixed_demand, list[str]()
        self._load = start.demand - self._fixed + 0j
        if ac is not None:
            self._load += 1j * (start.reactive_demand - ac.fixed_reactive)
            # Early results have the stator's resistance only as part of the link's.
            link = ac.resistance[table.link] * table.mva / (start.base_mva * table.tap_step_up**2)
            stator = np.where(table.is_machine, link - table.r_step_up, table.r_stator)
            table = replace(table, r_stator=stator)
        self._load.real[np.abs(self._load.real) < NOISE] = 0.0
        self._ac, self.units = ac, table.followed_by(start.idle_generators)
        self.running = np.arange(len(self.units)) < len(table)
        if added is not None:
            self.units = self.units.followed_by(replace(added, rank=self.units.rank.max() + 1))
            self.running = np.append(self.running, True)
        self._ran = np.arange(len(self.units)) < len(table)
        self.closed, self.power = start.is_line, self.units.power.copy()
        self._first_load, self._stated = self._load, None
        if is_as_loaded(start):
            self._stated = start.stated_generators.followed_by(
                self.units[np.arange(len(table), len(self.units))]
            )

    def set_loads(self, nodes: Ints, power: Floats) -> None:
        """Each load keeps its power factor, and the shares that depend on its voltage."""
        old = self._load
        named = np.isin(np.arange(len(old)), nodes)
        new = np.where(named, node_sums(nodes, power, len(old)), old.real)
        growth = np.divide(new, old.real, out=np.ones(len(old)), where=old.real != 0)
        reactive = np.where(has_power_factor(old), growth, 1.0)
        self._load = new + 1j * reactive * old.imag

        def grown(part: np.ndarray) -> np.ndarray:
            return growth * part.real + 1j * reactive * part.imag

        if ac := self._ac:
            by_impedance = ac.conductance + grown(ac.by_impedance - ac.conductance)
            self._ac = replace(ac, by_current=grown(ac.by_current), by_impedance=by_impedance)

    def network(self, change: str) -> tuple[AnyNetwork, list[str]]:
        """The edited network, whose notes tell of the `change`, and the sentences to warn of."""
        start, inside = self._start, self._largest_island()
        if self._stated is not None and self._ac is not None and self._upsets_solution():
            self.units, self._ac = at_set_points(start, self.units, self._stated, self._ac)
            self._stated = None
        wiring = bus_part(start, inside, self.closed, self._ac)
        load = self._load[inside]
        demand = load.real + self._fixed[inside]
        if not self.units:
            omega, note = graphs.locked(start.generation[inside] - demand, wiring.damping)
            network, parts = replace(wiring, omega=omega, limits=None), dict[str, Any]()
            self._cautions += filter(None, [note])
        else:
            table, idle, ac = self._generators(inside, wiring.ac)
            made = table.power + table.slack_share * (demand.sum() - table.power.sum())
            table, omega = replace(table, power=made), node_sums(table.bus_node, made, len(demand))
            if ac is None:
                network = replace(wiring, omega=omega - demand).with_generators(table)
            else:
                network = self._solved(with_machine_nodes(wiring, table, omega - demand, ac, load))
            network, stated = self._with_limits(network, np.abs(load.real)), GeneratorTable()
            if self._stated is not None:
                stated = on_buses(self._stated[self._rows], inside)
                stated = replace(stated, power=network.stored_generators.power)
            parts = {"idle_generators": idle, "stated_generators": stated}
        notes = (*start.notes, f"Since it was loaded, an edit {change}.", *self._cautions)
        return network.annotated(notes=notes, **parts), self._cautions

    def _upsets_solution(self) -> bool:
        """Whether some bus no longer balances at the stored voltages, as far as loading tells."""
        start, units, size = self._start, self.units, len(self._load)
        assert start.ac is not None
        made = np.where(self.running, self.power + 1j * units.reactive, 0j)
        made -= np.where(self._ran, units.power + 1j * units.reactive, 0j)
        lacking = self._load - self._first_load - complex_node_sums(units.bus_node, made, size)
        lacking.real[units.bus_node[units.slack_share > 0]] = 0.0
        voltage, stiffness = np.resize(start.ac.voltage, start.n_nodes), np.abs(start.coupling)
        lost = (
            (start.is_line & ~self.closed)
            * stiffness
            * np.abs(voltage[start.tail] - voltage[start.head])
        )
        rounding = POWER_ROUNDING + VOLTAGE_ROUNDING * start.around_nodes(stiffness * self.closed)
        return bool((np.abs(lacking) + start.around_nodes(lost)[:size] > rounding[:size]).any())

    def _largest_island(self) -> Mask:
        start = self._start
        island = start.islands(start.coupling * self.closed)[1][: start.n_buses]
        real = ~start.is_star[: start.n_buses]
        inside = island == np.bincount(island, real).argmax()
        if lost := [start.node_ids[bus] for bus in np.flatnonzero(real & ~inside)]:
            made = self.power[self.running & ~inside[self.units.bus_node]].sum() * start.base_mva
            self._cautions.append(
                f"The grid splits, so bus {some_of(lost, 3)} was left out, with {made:,.6g} MW of "
                f"generation and {self._load.real[~inside].sum() * start.base_mva:,.6g} MW of load."
            )
        return inside

    def _generators(
        self, inside: Mask, ac: AcData | None
    ) -> tuple[GeneratorTable, GeneratorTable, AcData | None]:
        """Those that run and those that are off, and the AC data with their voltage control."""
        rows = np.flatnonzero(inside[self.units.bus_node])
        rows = rows[np.argsort(self.units.rank[rows], kind="stable")]
        units = on_buses(replace(self.units, power=self.power)[rows], inside)
        running, ran, self._rows = self.running[rows], self._ran[rows], rows[self.running[rows]]
        table, idle, name = units[running], units[~running], self._start.name
        if not table:
            raise InputError(f"that leaves {name} no generator")
        has_inverters = not table.is_machine.all() or len(self._start.converters)
        if ac is not None and table.is_machine.sum() < (1 if has_inverters else 2):
            raise InputError(f"that leaves {name} {counted(table.is_machine.sum(), 'machine')}")
        slack, shares = table.slack_share > 0, table.slack_share
        if not self._start.stored_generators.slack_share.any():
            shares = taken_up(table, np.zeros(len(table), bool))
        elif not slack.any():
            slack = self._new_slack(table, idle)
            shares = slack_shares(table, slack)
            if ac is not None:
                lets_go = np.where(np.isin(np.arange(len(ac.held)), table.bus_node[slack]), 0, 1)
                ac = replace(ac, lets_go=ac.lets_go * lets_go)
        elif (slack & ~ran[running]).any():
            shares = slack_shares(table, slack)
        if not shares.any():
            raise InputError(f"no generator of {name} is left to take up the mismatch")
        table = replace(table, slack_share=shares / shares.sum())
        if ac is not None:
            table, ac = self._controlled(table, ran[running], ac, inside)
        return table, replace(idle, link=np.minimum(idle.link, 0)), ac

    def _new_slack(self, table: GeneratorTable, idle: GeneratorTable) -> Mask:
        """The others at the slack's bus, or else the largest generator that holds a voltage."""
        if (beside := np.isin(table.bus_node, idle.bus_node[idle.slack_share > 0])).any():
            return beside
        row = np.lexsort((taken_up(table, beside), table.holds >= 0))[-1]
        self._cautions.append(f"The slack is out of service, so bus {table.bus[row]} is the slack.")
        return table.bus_node == table.bus_node[row]

    def _controlled(
        self, table: GeneratorTable, ran: Mask, ac: AcData, inside: Mask
    ) -> tuple[GeneratorTable, AcData]:
        """A voltage that nobody holds any more is let go. A newcomer joins its bus's control."""
        before, holds, held = (
            self.units.holds[self._ran],
            table.holds.copy(),
            ac.held.copy(),
        )
        released = np.isin(np.arange(len(inside)), before)[inside]
        released[np.intersect1d(np.arange(len(held)), holds[ran])] = False
        converters = on_buses(self._start.converters, inside)
        released[converters.holds[converters.holds >= 0]] = False
        held[released] = np.nan
        for row in np.flatnonzero((holds >= 0) & (~ran | np.isnan(held[holds]))):
            for other in np.flatnonzero(
                ran & (holds >= 0) & (table.bus_node == table.bus_node[row])
            ):
                holds[row] = holds[other]
            if np.isnan(held[holds[row]]):
                held[holds[row]] = table.setpoint[row]
        # As on loading, plants share the whole reactive power of a remote voltage.
        afresh = ~ran & np.isin(holds, holds[(holds >= 0) & (holds != table.bus_node)])
        table = replace(table, holds=holds, reactive=np.where(afresh, 0.0, table.reactive))
        return table, replace(ac, held=held, extra=0.0)

    def _solved(self, network: AnyNetwork) -> AnyNetwork:
        nothing = np.zeros(len(network.stored_generators))
        try:
            return tied(fitted(network, Circuit(network).solve(network.omega), nothing))
        except ReactiveLimitError:
            self._cautions.append(FAILS_FOR_LIMITS)
        except NoSteadyStateError:
            self._cautions.append(FAILS)
            return tied(network)
        state = Circuit(without_reactive_limits(network)).solve(network.omega)
        free = fitted(network, state, nothing)
        assert free.ac is not None and network.ac is not None
        limited = replace(free.ac, lets_go=network.ac.lets_go, reactive_limits=True)
        return tied(replace(free, ac=limited))

    def _with_limits(self, network: AnyNetwork, load: Floats) -> AnyNetwork:
        """The limits that follow from an output go with it, as they do on loading."""
        table, before = network.stored_generators, self.units.power[self._rows]
        power, slack, base = table.power, table.slack_share > 0, network.base_mva
        consumes = (power < 0) & ~slack
        table = following_outputs(table, base, load.sum() * base)
        table = replace(table, consumes=consumes, node_load=consumes * load[table.bus_node])
        made, low, high, first = (
            each[slack].sum() for each in (power, table.low, table.high, before)
        )
        if min(max(made - high, low - made), abs(made - first)) > POWER_ROUNDING:
            self._cautions.append(
                f"The slack at bus {some_of(dict.fromkeys(table[slack].bus), 3)} makes "
                f"{made * base:,.6g} MW, outside its limits of {low * base:,.6g} to "
                f"{high * base:,.6g} MW. Give other generators their part with with_dispatch."
            )
        return network.with_generators(table).along_curves(before)
