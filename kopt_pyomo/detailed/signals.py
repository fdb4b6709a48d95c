"""Arithmetic that linearises itself, which is known as forward differentiation."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..network import Mask

#: A `Signal`, or a constant: a number, or an array with an entry for each plant.
Value = Any
Slopes = dict[tuple[Hashable, int], Any]


class Signal:
    """A real or complex quantity in several plants: its value at rest, and its small changes.

    `slopes` holds its derivatives by variable and order. Order 1 stands for the variable's rate.
    """

    #: This makes NumPy leave `array * signal` to us.
    __array_ufunc__ = None

    def __init__(self, rest: Any, slopes: Slopes) -> None:
        self.rest, self.slopes = rest, slopes

    def __add__(self, other: Value) -> Signal:
        if not isinstance(other, Signal):
            return Signal(self.rest + other, self.slopes)
        return Signal(self.rest + other.rest, _summed(self.slopes, other.slopes))

    def __mul__(self, other: Value) -> Signal:
        if not isinstance(other, Signal):
            return Signal(self.rest * other, self._scaled(other))
        slopes = _summed(self._scaled(other.rest), other._scaled(self.rest))
        return Signal(self.rest * other.rest, slopes)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Signal:
        return self * -1

    def __sub__(self, other: Value) -> Signal:
        return self + -other

    def __rsub__(self, other: Value) -> Signal:
        return -self + other

    def __truediv__(self, other: Value) -> Signal:
        return self * other**-1.0

    def __rtruediv__(self, other: Value) -> Signal:
        return self**-1.0 * other

    def __pow__(self, power: Any) -> Signal:
        return Signal(self.rest**power, self._scaled(power * self.rest ** (power - 1)))

    def __abs__(self) -> Signal:
        return (self * np.exp(-1j * np.angle(self.rest))).real

    def exp(self) -> Signal:
        return Signal(np.exp(self.rest), self._scaled(np.exp(self.rest)))

    @property
    def real(self) -> Signal:
        return Signal(np.real(self.rest), {key: np.real(s) for key, s in self.slopes.items()})

    @property
    def imag(self) -> Signal:
        return (-1j * self).real

    @property
    def rate(self) -> Signal:
        """The derivative in time. Only a signal that holds no rate has one."""
        return Signal(0.0, {(name, order + 1): s for (name, order), s in self.slopes.items()})

    @property
    def moves(self) -> Mask:
        """The plants in which it is not constant, as it is behind a gain of 0."""
        return np.asarray(sum(slope != 0 for slope in self.slopes.values())) > 0

    def at(self, rest: Any) -> Signal:
        """The signal plus the set point that makes it rest at this value."""
        return Signal(rest, self.slopes)

    def _scaled(self, outer: Any) -> Slopes:
        """The chain rule, for a result with this derivative in the signal."""
        return {key: outer * inner for key, inner in self.slopes.items()}


def where(chosen: Any, one: Value, other: Value) -> Signal:
    """As `np.where`. What is not chosen may be NaN."""
    if getattr(one, "slopes", None) and np.all(chosen):
        return Signal(one.rest, one.slopes)
    first, second = (getattr(each, "slopes", {}) for each in (one, other))
    slopes = {k: np.where(chosen, first.get(k, 0), second.get(k, 0)) for k in first | second}
    return Signal(np.where(chosen, _rest(one), _rest(other)), slopes)


def clip(signal: Signal, low: Any = -np.inf, high: Any = np.inf) -> Signal:
    """A limit at which a signal may rest by design. There it passes no change."""
    inside = (signal.rest > low) & (signal.rest <= high)
    return where(inside, signal, np.clip(signal.rest, low, high))


def _rest(value: Value) -> Any:
    return value.rest if isinstance(value, Signal) else value


def _summed(one: Slopes, other: Slopes) -> Slopes:
    return one | {key: one[key] + slope if key in one else slope for key, slope in other.items()}
