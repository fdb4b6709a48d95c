"""Charts of the tables that studies return."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter, ScalarFormatter

from ..errors import InputError, check_count
from ..measures.registry import MEASURES
from ..measures.swing import Swing
from ..network import Floats, Ints
from ..status import Status
from ..studies.simulate import Simulation
from . import style

_LAMBDA2 = r"$\lambda_2$"
_SWEPT = {"alpha": r"range $\alpha$", "stress": "stress (largest loading at the start)"}
_BACKING = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}


@style.telling_typical
def sweep(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the optimum, the start and the no-load λ₂ over a sweep.

    A cross marks each point that failed. A sweep over `max_mw` shows the gain against the MW moved.

    Args:
        table: a table from `kopt.sweep`.
        ax: the axes to draw on; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> import kopt_pyomo as kopt
        >>> table = kopt.sweep(kopt.load("two-area"), kopt.Redispatch, max_mw=[50, 100])
        >>> kopt.plots.sweep(table).get_xlabel()
        'MW moved'
    """
    table = checked_table(table, "the sweep table", "lambda2")
    swept = table.columns[0]
    if swept == "max_mw":
        return _gain_by_power(table.sort_values(swept), style.axes(ax))
    if swept not in _SWEPT:
        raise InputError(
            f"a sweep table starts with the column alpha, stress or max_mw, not {swept!r}"
        )
    table = table.sort_values(swept)
    x, optimum = numbers(table, swept), numbers(table, "lambda2")
    if "status" in table:
        optimum = np.where(table["status"] == Status.OPTIMAL, optimum, np.nan)
    ax = style.axes(ax)
    handles = ax.plot(x, optimum, marker="o", ms=4, label="optimum", zorder=3, **style.series(0))
    for column, label, look in (
        ("lambda2_initial", "start", style.series(1)),
        ("lambda2_graph", "no load", {"color": style.GREY, "linestyle": ":"}),
    ):
        if np.isfinite(values := numbers(table, column)).any():
            handles += ax.plot(x, values, marker=".", ms=4, label=label, **look)
    if (failed := np.isnan(optimum)).any():
        handles += _crosses(ax, x[failed])
    ax.yaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    style.legend(ax, handles)
    return style.label_axes(ax, _SWEPT[swept], _LAMBDA2)


def _gain_by_power(table: pd.DataFrame, ax: Axes) -> Axes:
    """Draw the gain against the MW moved.

    Without a steady state at the start there is no gain, and λ₂ itself is shown.
    """
    moved, optimum, start = (numbers(table, c) for c in ("moved_mw", "lambda2", "lambda2_initial"))
    known = np.isfinite(start).any()
    gain = 100 * (optimum - start) / np.abs(start) if known else optimum
    handles = ax.plot(moved, gain, marker="o", ms=4, label="optimum", **style.series(0))
    if (failed := np.isnan(optimum)).any():
        handles += _crosses(ax, numbers(table, "max_mw")[failed])
    style.legend(ax, handles)
    return style.label_axes(ax, "MW moved", f"gain in {_LAMBDA2}, %" if known else _LAMBDA2)


def _crosses(ax: Axes, x: Floats) -> list[Any]:
    on_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    return ax.plot(x, np.zeros(len(x)), "kx", label="no solution", **on_axis)


@style.telling_typical
def outages(table: pd.DataFrame, ax: Axes | None = None, *, most: int = 15) -> Axes:
    """Draw a bar for the measure after each of the worst outages.

    The title counts the outages that leave it no value.

    Args:
        table: a table from `kopt.screen_outages`.
        ax: the axes to draw on; by default a new figure.
        most: the number of outages to show.

    Returns:
        The axes.

    Example:
        >>> import kopt_pyomo as kopt
        >>> table = kopt.screen_outages(kopt.load("rts96"))
        >>> len(kopt.plots.outages(table, most=5).patches)
        5
    """
    table = checked_table(table, "the outage table", "from", "to")
    measure = next((each for each in MEASURES.values() if each.column in table), Swing())
    checked_table(table, "the outage table", column := measure.column)
    title, shown = (
        _LAMBDA2 if column == "lambda2" else measure.title,
        partial(measure.shown, plain="#.4g"),
    )
    most = check_count("most", most)
    values = numbers(table, column)
    finite = np.flatnonzero(np.isfinite(values))
    worst = finite[np.argsort(values[finite], kind="stable")][:most]
    ax, rows = style.axes(ax), np.arange(len(worst))
    bars = ax.barh(rows, values[worst], height=0.7, color=style.BLUE)
    ax.bar_label(bars, fmt=shown, padding=3, fontsize="small", bbox=_BACKING)
    ends, what = table.iloc[worst], title + " after the outage"
    labels = _outage_labels(table, worst)
    if np.isfinite(intact := numbers(table, f"{column}_intact")).any():
        ax.axvline(intact[0], color=style.GREY, linestyle=":")
        what += f" (dotted: intact, {shown(intact[0])})"
    if "%" in measure.style:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_yticks(rows, labels, **style.LITERAL)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.margins(x=0.12)
    title = f"The {len(worst)} lowest of {len(finite):,} outages"
    if lost := len(table) - len(finite):
        causes = table["status"] if "status" in table else pd.Series("no λ₂", table.index)
        counts = causes[~np.isfinite(values)].astype(str).str.replace("_", " ").value_counts()
        listed = ", ".join(f"{cause}: {count:,}" for cause, count in counts.items())
        title += "\n" + textwrap.fill(f"and {lost:,} more without a value ({listed})", 48)
    ax.set_title(title, fontsize="medium", **style.LITERAL)
    style.label_axes(ax, what, "outage" if ends["from"].isna().any() else "branch lost")
    # Long names leave the bars less room than these two need.
    for text in (ax.title, ax.xaxis.label):
        text.set(x=1, ha="right")
    return ax


def _outage_labels(table: pd.DataFrame, rows: Ints) -> list[str]:
    """The ends of each branch, with the circuit of one that has a twin, and the buses' names."""
    pairs = zip(table["from"], table["to"], strict=True)
    twins, labels = Counter(frozenset(map(str, pair)) for pair in pairs), []
    for given in table.iloc[rows].astype(object).to_dict("records"):
        row = {
            key: value for key, value in given.items() if pd.isna(value) is not True and value != ""
        }
        if "from" not in row:
            labels.append(str(row.get("name")))
            continue
        label = f"{row['from']}–{row['to']}"
        if twins[frozenset((str(row["from"]), str(row["to"])))] > 1:
            name = f" ({row['name']})" if "name" in row else ""
            label += f"/{row['circuit']}" if "circuit" in row else name
        if "from_name" in row or "to_name" in row:
            label += f" ({row.get('from_name', row['from'])}–{row.get('to_name', row['to'])})"
        labels.append(label)
    return labels


@style.telling_typical
def response(simulations: Simulation | Mapping[str, Simulation], ax: Axes | None = None) -> Axes:
    """Draw the deviation ε(t) on a logarithmic axis, with each fitted rate in the legend.

    Args:
        simulations: a `Simulation`, or several of them by name.
        ax: the axes to draw on; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> import kopt_pyomo as kopt
        >>> run = kopt.simulate(kopt.Network.from_edges([("a", "b")]))
        >>> kopt.plots.response(run).get_yscale()
        'log'
    """
    named = {"": simulations} if isinstance(simulations, Simulation) else simulations
    if not isinstance(named, Mapping) or not all(isinstance(s, Simulation) for s in named.values()):
        raise InputError("expected a Simulation, or a mapping of names to simulations")
    runs = []
    for name, run in named.items():
        pair = [("start", run.initial), ("optimum", run)] if run.initial else []
        runs += [(f"{name} {side}".strip(), each) for side, each in pair] or [(str(name), run)]
    ax, handles = style.axes(ax), []
    # The last run, which is the optimum of a pair, gets the solid line.
    for number, (name, run) in zip(reversed(range(len(runs))), runs, strict=True):
        outcome = "no rate fitted" if run.status == Status.COMPLETED else Status(run.status).words
        if run.decay_rate is not None:
            outcome = f"decay rate {run.decay_rate:#.4g}"
        look = style.series(number)
        look["label"] = f"{name}: {outcome}" if name else outcome
        if run.status != Status.COMPLETED:
            look |= {"marker": "x", "markevery": [-1] if len(run.time) else None}
        handles += ax.plot(run.time, np.where(run.epsilon > 0, run.epsilon, np.nan), **look)
    if any(run.epsilon.any() for _, run in runs):
        ax.set_yscale("log")
    style.legend(ax, handles)
    return style.label_axes(ax, "time", r"deviation $\varepsilon$ (rad)")


def checked_table(table: object, what: str, *columns: str) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{what} must be a DataFrame, got {type(table).__name__}")
    if missing := [column for column in columns if column not in table]:
        raise InputError(f"{what} has no column {', '.join(missing)}")
    return table


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    """The column as floats, or all NaN if the table lacks it."""
    if column not in table:
        return np.full(len(table), np.nan)
    try:
        return table[column].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"the column {column} must hold numbers: {error}") from error
