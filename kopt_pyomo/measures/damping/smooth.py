"""The detailed model as a solver needs it: a fixed list of outputs that vary smoothly."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from ...detailed.pencil import Loads, Pencil
from ...detailed.plants import AT_LIMIT, Plants
from ...network import Floats, Network
from ...network.power_flow import Circuit, PowerFlow
from .modes import Band, Modes
from .sensitivity import Sensitivity

#: One ratio would do for a floor, but a solver that sees the next ones can pass where they cross.
_MOST_MODES = 12
#: Limits are left out if they are this many times further away than the rated values reach.
_OUT_OF_REACH = 2.0
#: A solution stays this far inside the limits of the controls, as a share of a margin's scale.
_CLEARANCE = 1e-5


class SmoothDamping:
    """The least damping ratios in per cent, and then the scaled margins of the controls' limits.

    No limit acts, so the outputs go on smoothly beyond one. They are those of the true model
    wherever the margins are at least `least_margins`.
    """

    def __init__(
        self, network: Network, band: Band, ceiling: float, loads: Loads, strict: bool
    ) -> None:
        self._plants = Plants(network, strict=strict)
        self._band, self._ceiling, self._loads = band, ceiling, loads
        start = self.modes(Circuit(network).solve(network.omega))
        margins, scales = start.pencil.linearised.margins, Sensitivity(start, 0).margin_scales
        movable = scales > 1e-6
        # A solver can mend a start beyond a limit only if the dispatch moves its margin.
        if (margins[~movable] < -AT_LIMIT).any():
            self._plants.substituted(start.pencil.linearised)
        self._limits = np.flatnonzero(movable & (margins < _OUT_OF_REACH * scales))
        self._scales, margins = scales[self._limits], margins[self._limits]
        # A control that starts at its limit, or at one that is widened, may have to stay there.
        to_mend = (margins < -AT_LIMIT) & bool(strict)
        staying = np.where(to_mend, np.inf, (margins - AT_LIMIT / 20) / self._scales)
        self.least_margins: Floats = np.minimum(_CLEARANCE, staying)
        self.n_modes = min(_MOST_MODES, len(self._plants.rotors))
        self.at_start = self.outputs(start)

    def modes(self, state: PowerFlow) -> Modes:
        return Modes(Pencil(self._plants, state, self._loads), self._band)

    def outputs(self, modes: Modes) -> Floats:
        """A ratio is at most the ceiling, so a well-damped mode can leave the band with no jump."""
        ratios, least = np.full(self.n_modes, self._ceiling), self._below_ceiling(modes)
        ratios[: len(least)] = least
        margins = modes.pencil.linearised.margins
        return np.append(100 * ratios, margins[self._limits] / self._scales)

    def changes(self, modes: Modes, nearby: Iterable[PowerFlow]) -> Floats:
        """The first-order change of the outputs, with a row for each of these power flows."""
        count = len(self._below_ceiling(modes))
        sensitivity, rows = Sensitivity(modes, count), []
        for state in nearby:
            ratios, margins = sensitivity.change(state)
            ratios = np.pad(100 * ratios, (0, self.n_modes - count))
            rows.append(np.append(ratios, margins[self._limits] / self._scales))
        return np.reshape(rows, (len(rows), len(self.at_start)))

    def _below_ceiling(self, modes: Modes) -> Floats:
        return modes.ratios[modes.ratios < self._ceiling][: self.n_modes]


#: One solve builds several models of its problem, which share the work at its start.
smooth_damping = lru_cache(maxsize=4)(SmoothDamping)
