"""The damping of a network's electromechanical modes, as a table."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..detailed.pencil import LOADS, Loads, Pencil, check_loads
from ..detailed.plants import Plants
from ..detailed.records import dynamic_models
from ..errors import counted, some_of, warn
from ..measures.damping.modes import BAND, Band, Modes, check_band
from ..network import Complexes, Network
from ..network.network import check_network
from ..network.power_flow import Circuit


def damping_ratios(
    network: Network, *, band: Band = BAND, loads: Loads = LOADS, strict: bool = True
) -> pd.DataFrame:
    """List the electromechanical modes of the detailed model, least damped first.

    The model has the machines, exciters, governors and stabilisers of the DYR file that the network
    was loaded with, at the network's own AC power flow. A mode that grows gives a warning, even if
    it lies outside the band.

    Args:
        network: a network from `kopt.load(case, machines="file.dyr")`, or a result's `network`.
        band: the lowest and the highest frequency to list, in hertz.
        loads: the exponents of the loads' P and Q in the voltage. 2 is a constant admittance, 1 a
            constant current, and 0 a constant power.
        strict: with False, an unknown control holds its output, and a limit that the operating
            point breaks is widened. One warning counts these, and the table's
            `attrs["substituted"]` lists each.

    Returns:
        A DataFrame with a row for each mode. Its columns are `frequency_hz`, `damping_ratio` (0.05
        is 5%), `machine` (the one with the largest part in the mode) and `against` (the one with
        the largest part among those that swing the other way, if there is any).

    Raises:
        InputError: the network has no detailed models, or a record that we cannot read.
        NoSteadyStateError: there is no power flow, or the controls cannot hold it.

    Example:
        >>> import kopt_pyomo as kopt
        >>> grid = kopt.load("cases/two_area.raw", machines="cases/two_area.dyr")
        >>> least = kopt.damping_ratios(grid).iloc[0]
        >>> print(f"{least.damping_ratio:.1%} at {least.frequency_hz:.2f} Hz")
        5.4% at 0.56 Hz
    """
    found = Damping.of(check_network(network), check_band(band), check_loads(loads), strict)
    for message in found.warnings:
        warn(message)
    return found.table


@dataclass(frozen=True, eq=False)
class Damping:
    """The modes at a network's operating point."""

    table: pd.DataFrame
    #: The eigenvalues that grow, of any kind and frequency, fastest first.
    growing: Complexes
    #: How the DYR file's records were taken, as sentences.
    cautions: tuple[str, ...]

    @classmethod
    def of(cls, network: Network, band: Band, loads: Loads, strict: bool) -> Damping:
        dynamic_models(network)
        state, plants = Circuit(network).solve(network.omega), Plants(network, strict=strict)
        pencil = Pencil(plants, state, loads)
        cautions = plants.cautions(pencil.linearised)
        if substituted := plants.substituted(pencil.linearised):
            count = counted(len(substituted), "substitution")
            cautions.append(f"The detailed model has {count}. The first is at {substituted[0]}.")
        table = _table(modes := Modes(pencil, band))
        table.attrs["substituted"] = substituted
        return cls(table, modes.growing, tuple(cautions))

    @property
    def least(self) -> float | None:
        """The least damping ratio, or None if the band holds no mode."""
        return float(self.table["damping_ratio"].iloc[0]) if len(self.table) else None

    @property
    def instability(self) -> str:
        """The modes that grow, in words."""
        each = (
            f"at {value.real:.3g}/s "
            + (f"and {value.imag / math.tau:.3f} Hz" if value.imag else "without swinging")
            for value in self.growing
        )
        return f"{counted(len(self.growing), 'unstable mode')}, growing {some_of(each, 3)}"

    @property
    def warnings(self) -> list[str]:
        unstable = [f"The detailed model has {self.instability}."] if len(self.growing) else []
        return [*self.cautions, *unstable]


def _table(modes: Modes) -> pd.DataFrame:
    plants, columns = modes.pencil.plants, np.arange(len(modes.ratios))
    names = [plants.network.node_ids[node] for node in plants.table.node[plants.rotors]]
    leader, swings = modes.shares.argmax(axis=0), modes.speeds
    opposing = modes.shares * ((swings * swings[leader, columns].conj()).real < 0)
    return pd.DataFrame(
        {
            "frequency_hz": modes.eigenvalues.imag / math.tau,
            "damping_ratio": modes.ratios,
            "machine": [names[row] for row in leader],
            "against": [names[each.argmax()] if each.any() else None for each in opposing.T],
        },
        index=pd.Index(columns + 1, name="mode"),
    )
