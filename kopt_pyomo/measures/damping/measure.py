"""The least damping ratio of the detailed model as a measure."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import ClassVar, Self

import numpy as np

from ...detailed.pencil import LOADS, Loads, Pencil
from ...detailed.plants import AT_LIMIT, ControlsError, Plants
from ...detailed.records import dynamic_models
from ...errors import NoSteadyStateError
from ...network import Floats, Ints, Network
from ...network.power_flow import Circuit, PowerFlow
from ...network.switching_off import without_generators
from ...numerics.ac.sensitivity import Gradient
from ...numerics.flow import FlowModel
from ...outages import State
from ...status import Status
from ..measure import Measure, Reading
from .modes import BAND, Band, Modes, instability
from .sensitivity import Sensitivity

#: The most modes that a reading holds.
_MOST_MODES = 12
#: A control's limit is followed once it is this near, as a share of what the rated values move.
_NEAR_LIMIT = 0.2
_Names = tuple[tuple[Hashable, str], ...]


@dataclass(frozen=True)
class Damping(Measure):
    """Its margins are the modes that grow outside the band, and then the controls' limits."""

    band: Band = BAND
    loads: Loads = LOADS
    strict: bool = True
    #: The network that a study starts from, whose records are read once.
    start: Network | None = field(default=None, repr=False)
    name: ClassVar[str] = "damping"
    column: ClassVar[str] = "damping_ratio"
    title: ClassVar[str] = "damping ratio"
    style: ClassVar[str] = ".2%"
    scale: ClassVar[float] = 0.05

    def for_study(self, network: Network, flow: FlowModel) -> Self:
        dynamic_models(network)
        measure = replace(self, start=network)
        measure._controls(network)
        return measure

    def read(
        self,
        network: Network,
        omega: Floats,
        lost: State = None,
        below: float = -np.inf,
        near: Reading | None = None,
    ) -> Reading:
        reading = super().read(network, omega, lost, below, near)
        if self.strict or lost is None or reading.value is None:
            return reading
        # The limits that an outage breaks are widened too, however far.
        return replace(reading, margins=reading.margins[: reading.details["unstable_outside"]])

    def at(self, network: Network, omega: Floats, below: float, near: Reading | None) -> Reading:
        controls, earlier = self._controls(network), near.hint if near else None
        state = Circuit(network).solve(omega, earlier.pencil.state if earlier else None)
        modes = controls.modes(state, max(below, 0.0), earlier)
        count = min(len(modes.ratios), _MOST_MODES)
        growing = _outside(modes)
        if len(growing) and controls.starts_unstable:
            growing = growing[:0]
        limits, scales, margins = controls.margins(modes, follow=below > -np.inf)

        def gradient() -> Gradient:
            rows = np.r_[
                :count, count + growing, count + len(modes.growing) + np.arange(len(limits))
            ]
            factors = np.r_[np.ones(count), -np.ones(len(growing)), 1 / scales][:, None]
            found = Sensitivity(modes, count).gradients(limits)
            return Gradient(*(factors * part[rows] for part in found))

        status, message, notes = Status.OK, "", []
        if len(modes.growing):
            status, message = Status.UNSTABLE, f"it has {instability(modes.growing)}"
        try:
            notes = modes.cautions()
            if margins.min(initial=0.0) < 0:
                message = "a control passes its limit by more than it does at the start"
        except ControlsError as error:
            status, message = Status.NO_STEADY_STATE, str(error)
        hertz = modes.eigenvalues[0].imag / (2 * np.pi) if count else np.nan
        return Reading(
            modes.ratios[:count],
            gradient,
            np.append(-modes.growing[growing].real, margins),
            status,
            message,
            {"frequency_hz": hertz, "unstable_outside": len(growing)},
            tuple(notes),
            modes,
        )

    def details(self, network: Network) -> tuple[str, ...]:
        return ("frequency_hz",)

    def _controls(self, network: Network) -> _Controls:
        table = network.stored_generators
        return _controls(self, tuple(zip(table.bus, table.ids, strict=True)), network.base_mva)


class _Controls:
    """The plants of the start that are among these generators, and their limits."""

    def __init__(self, measure: Damping, running: _Names, base_mva: float) -> None:
        start = measure.start
        assert start is not None
        if base_mva != start.base_mva:
            start = start.rebased(base_mva / start.base_mva)
        table, known = start.stored_generators, set(running)
        off = np.array([name not in known for name in zip(table.bus, table.ids, strict=True)])
        self._measure, self._start = measure, without_generators(start, off) if off.any() else start
        self.plants = Plants(self._start, strict=measure.strict)
        self._scales: Floats | None = None

    def modes(self, state: PowerFlow, below: float, near: Modes | None = None) -> Modes:
        pencil = Pencil(self.plants, state, self._measure.loads)
        near = near if near and near.pencil.plants is self.plants else None
        return Modes(pencil, self._measure.band, below, near=near)

    def margins(self, modes: Modes, *, follow: bool) -> tuple[Ints, Floats, Floats]:
        """The places, the scales and the scaled margins of the limits that are broken.

        To `follow` them, also of those that are near, if the dispatch moves them at all.
        """
        margins = modes.pencil.linearised.margins - self._widened + AT_LIMIT / (1 + follow)
        if follow and self._scales is None:
            self._scales = Sensitivity(modes, 0).margin_scales
        scales = self._scales if follow and self._scales is not None else np.zeros(len(margins))
        limits = np.flatnonzero(margins < _NEAR_LIMIT * scales * (scales > 1e-6))
        scales = np.where(scales > 1e-6, scales, 1.0)[limits]
        return limits, scales, margins[limits] / scales

    @cached_property
    def starts_unstable(self) -> bool:
        """Whether a mode outside the band grows at the start, so that no answer is to blame."""
        with suppress(NoSteadyStateError):
            return bool(len(_outside(self.modes(self._start_flow(), 0.0))))
        return False

    @cached_property
    def _widened(self) -> Floats | float:
        if not self._measure.strict:
            with suppress(NoSteadyStateError):
                pencil = Pencil(self.plants, self._start_flow(), self._measure.loads)
                return np.minimum(pencil.linearised.margins, 0.0)
        return 0.0

    def _start_flow(self) -> PowerFlow:
        return Circuit(self._start).solve(self._start.omega)


_controls = lru_cache(maxsize=32)(_Controls)


def _outside(modes: Modes) -> Ints:
    """The places in `growing` of the modes that the band does not list."""
    return np.flatnonzero(~np.isclose(modes.growing[:, None], modes.eigenvalues).any(axis=1))
