"""The damping of a network's electromechanical modes, as a table."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import sizes
from ..detailed.pencil import LOADS, Loads, Pencil, check_loads
from ..detailed.plants import Plants
from ..detailed.records import dynamic_models
from ..errors import check_number, warn
from ..measures.damping.modes import BAND, Band, Modes, check_band, instability
from ..network import Complexes, Network
from ..network.network import check_network
from ..network.power_flow import Circuit

#: A large grid's modes are listed up to this ratio, unless another is given.
_LARGE_GRID_BELOW = 0.1


def damping_ratios(
    network: Network,
    *,
    below: float | None = None,
    band: Band = BAND,
    loads: Loads = LOADS,
    strict: bool = True,
) -> pd.DataFrame:
    """List the electromechanical modes of the detailed model, least damped first.

    The model has the machines, exciters, governors and stabilisers of the DYR file that the network
    was loaded with, at the network's own AC power flow. A mode that grows gives a warning, even if
    it lies outside the band. So does a search that cannot be sure that it has missed no mode.

    Args:
        network: a network from `kopt.load(case, machines="file.dyr")`, or a result's `network`.
        below: list only the modes whose ratio is below this, which is much quicker on a large grid.
            By default all are listed, but above 2,000 states only those below 0.1, with a warning.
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
    return checked_modes(network, below, band, loads, strict)[0].table


def checked_modes(
    network: Network, below: float | None, band: Band, loads: Loads, strict: bool
) -> tuple[ModeList, Modes]:
    """Find the modes for a user's arguments, and give the warnings."""
    network, band, loads = check_network(network), check_band(band), check_loads(loads)
    found, modes = ModeList.with_modes(network, band, loads, strict, check_below(below))
    for message in found.warnings:
        warn(message)
    return found, modes


def check_below(below: object) -> float | None:
    name = "below, a damping ratio where 0.05 is 5%,"
    return None if below is None else check_number(name, below, at_least=0, at_most=1)


@dataclass(frozen=True, eq=False)
class ModeList:
    """The modes at a network's operating point."""

    table: pd.DataFrame
    #: The eigenvalues that grow, of any kind and frequency, fastest first.
    growing: Complexes
    #: How the DYR file's records were taken, and what the table may lack, as sentences.
    cautions: tuple[str, ...]
    #: The least damping ratio, even if the table stops below it. None if the band holds no mode.
    least: float | None

    @classmethod
    def with_modes(
        cls, network: Network, band: Band, loads: Loads, strict: bool, below: float | None
    ) -> tuple[ModeList, Modes]:
        dynamic_models(network)
        state, plants = Circuit(network).solve(network.omega), Plants(network, strict=strict)
        pencil = Pencil(plants, state, loads)
        substituted = plants.substituted(pencil.linearised)
        is_cut = below is None and len(pencil.states) > sizes.LISTED_BAND_STATES
        modes = Modes(pencil, band, _LARGE_GRID_BELOW if is_cut else below)
        cautions = modes.cautions()
        if is_cut:
            cautions.append(
                f"The detailed model has {len(pencil.states):,} states, so apart from the least "
                f"damped mode only those below {_LARGE_GRID_BELOW:.0%} are listed. The option "
                "below of damping_ratios, or --below, sets that ratio."
            )
        table = _table(modes) if below is None else _table(modes)[modes.ratios < below]
        table.attrs["substituted"] = substituted
        least = float(modes.ratios[0]) if len(modes.ratios) else None
        return cls(table, modes.growing, tuple(cautions), least), modes

    @property
    def warnings(self) -> list[str]:
        unstable = (
            [f"The detailed model has {instability(self.growing)}."] if len(self.growing) else []
        )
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
