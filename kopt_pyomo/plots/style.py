"""The look that the pictures share, set on each artist so that no global setting changes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec

from matplotlib.axes import Axes

from ..errors import InputError
from ..network import Network

#: Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, RED, GREEN, PINK, ORANGE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
GREY = "#666666"
#: A scale of colours that darkens steadily, so it reads in black and white too.
DARKENING = ("#cfcfcf", "#eda63a", "#c8401a", "#3d0a24")
#: A figure's size in inches, for one panel and for two side by side.
SIZE, WIDE = (6.0, 4.2), (9.6, 4.6)
#: For text that holds a user's words, where $ and _ are plain characters.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, SKY, "black")
_DASHES = ("-", "--", "-.", ":")
_Arguments = ParamSpec("_Arguments")


def telling_typical(draw: Callable[_Arguments, Axes]) -> Callable[_Arguments, Axes]:
    """Make a picture say so, along its edge, if it rests on typical machine data."""

    @wraps(draw)
    def drawn(*subjects: _Arguments.args, **options: _Arguments.kwargs) -> Axes:
        ax = draw(*subjects, **options)
        if any(map(_is_typical, (*subjects, *options.values()))):
            place: dict[str, Any] = {"transform": ax.transAxes, "rotation": 90, "va": "center"}
            # A picture of the grid has no axis on its left, and its scale on its right.
            ax.text(
                1.01 if ax.axison else -0.03,
                0.5,
                "typical machine data",
                color=GREY,
                fontsize="small",
                **place,
            )
        return ax

    return drawn


def _is_typical(subject: Any) -> bool:
    if isinstance(subject, Mapping):
        return any(map(_is_typical, subject.values()))
    if isinstance(network := getattr(subject, "network", subject), Network):
        return bool(network.stored_generators.typical.any())
    return bool(getattr(getattr(subject, "table", subject), "attrs", {}).get("typical_machines"))


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None:
        # Only here is pyplot needed; it picks a backend, which the command line can do without.
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    return ax


def zoom(n_nodes: int) -> float:
    """The factor by which marks shrink as the grid grows, to leave room for each other."""
    return min(max(float((80 / n_nodes) ** 0.4), 0.15), 1.3)


def series(number: int) -> dict[str, Any]:
    """The colour and dashes of a curve, so that curves also differ in black and white."""
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def label_axes(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, handles: Sequence[Any], **placement: Any) -> None:
    """Add a legend with the labels as they are. matplotlib would drop "_a" and parse "$x$"."""
    if not handles:
        return
    box = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small", **placement)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **LITERAL)
