"""Charts that compare methods: their convergence on one problem, and their speed on many."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter, ScalarFormatter

from ..errors import InputError, check_choice, counted
from ..problem.problem import FEASIBLE
from ..results.result import Result
from ..status import Status
from ..studies.comparison import Comparison
from . import style
from .charts import checked_table, numbers

_MOST_MARKERS = 40
#: A smaller gap is drawn at this one, since the best run ends at zero.
_LEAST_GAP = 1e-10
#: A legend with more entries than this would hide curves, and stands beside the axes.
_MOST_INSIDE, _BESIDE = 5, {"loc": "upper left", "bbox_to_anchor": (1.04, 1)}


@style.telling_typical
def convergence(
    histories: Mapping[str, pd.DataFrame | Result] | Result,
    ax: Axes | None = None,
    *,
    against: str = "iteration",
    gap: bool = True,
) -> Axes:
    """Draw each method's relative gap to the best verified λ₂ against its effort, on a log scale.

    Hollow marks are points that are not feasible, and a gap below 1e-10 is drawn at that level.
    Without a verified optimum, λ₂ itself is drawn.

    Args:
        histories: a `Result`, or results or their histories by name, such as a comparison's.
        ax: the axes to draw on; by default a new figure.
        against: the effort to show, "iteration" or "seconds".
        gap: False draws λ₂ itself.

    Returns:
        The axes.

    Example:
        >>> import kopt_pyomo as kopt
        >>> result = kopt.optimize(kopt.load("two-area"), kopt.Box(0.1))
        >>> kopt.plots.convergence(result).get_xlabel()
        'iteration'
    """
    check_choice("against", against, ("iteration", "seconds"))
    named = {histories.method: histories} if isinstance(histories, Result) else histories
    if not isinstance(named, Mapping):
        raise InputError(f"expected a Result or histories by name, got {type(named).__name__}")
    tables, verified = {}, []
    for name, each in named.items():
        if isinstance(each, Result) and each.status != Status.OPTIMAL:
            name = f"{name} ({each.status.replace('_', ' ')})"
        history = each.history if isinstance(each, Result) else each
        tables[name] = checked_table(history, f"the history of {name!r}", against, "lambda2")
        if isinstance(each, Result):
            is_verified = each.status == Status.OPTIMAL and each.problem.aim is None
            verified.append(each.lambda2 if is_verified else None)
        else:
            verified.append(each.attrs.get("verified_lambda2"))
    best = max(filter(None, verified), default=None) if gap else None
    ax, handles, hollow = style.axes(ax), [], False
    for number, (name, table) in enumerate(tables.items()):
        x, y, look = numbers(table, against), numbers(table, "lambda2"), style.series(number)
        y = np.maximum(np.abs(y / best - 1), _LEAST_GAP) if best else y
        label = str(name) if np.isfinite(y).any() else f"{name} (no iterates)"
        handles += ax.plot(x, y, label=label, **look)
        marked = np.arange(len(x)) >= (0 if len(x) <= _MOST_MARKERS else len(x) - 1)
        outside = numbers(table, "infeasibility") > FEASIBLE
        for chosen, fill in ((marked & ~outside, look["color"]), (marked & outside, "white")):
            ax.plot(x[chosen], y[chosen], "o", ms=3.5, color=look["color"], mfc=fill)
        hollow |= bool((marked & outside).any())
    if hollow:
        look = {"marker": "o", "ms": 3.5, "mfc": "white", "color": style.GREY, "linestyle": ""}
        handles.append(Line2D([], [], label="residual above 1e-6", **look))
    _scale_effort(ax, against, [numbers(table, against) for table in tables.values()])
    style.legend(ax, handles, **(_BESIDE if len(handles) > _MOST_INSIDE else {}))
    if best:
        ax.set_yscale("log")
        return style.label_axes(ax, against, rf"relative gap to $\lambda_2$ = {best:.7g}")
    ax.yaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    return style.label_axes(ax, against, r"$\lambda_2$")


def _scale_effort(ax: Axes, against: str, efforts: list[np.ndarray]) -> None:
    """Make the axis logarithmic if the slowest method would squeeze the fastest into a corner."""
    ends = [effort.max() for effort in efforts if (effort > 0).any()]
    # A direct solver counts as one iteration, which alone is no reason to change the axis.
    if ends and max(ends) > 20 * max(min(ends), 3 if against == "iteration" else 0):
        linear_part = 1 if against == "iteration" else 10 ** np.floor(np.log10(min(ends)))
        ax.set_xscale("symlog", linthresh=linear_part, linscale=0.4)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xlim(left=-0.15 * linear_part)
    elif against == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


@style.telling_typical
def profile(comparison: Comparison, ax: Axes | None = None, *, against: str = "seconds") -> Axes:
    """Draw Dolan and Moré's performance profile, in which only verified optima count.

    At a factor τ, a method's curve is the share of all the cases that it solves with at most τ
    times the effort of the best method on that case.

    Args:
        comparison: what `kopt.compare` returned.
        ax: the axes to draw on; by default a new figure.
        against: the effort: "seconds", "cpu_seconds", "iterations" or "evaluations".

    Returns:
        The axes.

    Example:
        >>> import kopt_pyomo as kopt
        >>> cases = {name: kopt.load(name) for name in ("rts96", "two-area")}
        >>> comparison = kopt.compare(cases, kopt.Box(0.1), ["ipopt", "sdp"], flow="cutset")
        >>> kopt.plots.profile(comparison).get_ylabel()
        'share of the 2 cases solved'
    """
    check_choice("against", against, ("seconds", "cpu_seconds", "iterations", "evaluations"))
    if not isinstance(comparison, Comparison):
        raise InputError(f"expected a Comparison from compare, got {type(comparison).__name__}")
    table = comparison.table
    table = table if table.index.nlevels > 1 else pd.concat({"": table}, names=["case"])
    # A count of 0 has no ratio, so it stands for 1.
    effort = np.maximum(numbers(table, against), 1e-9 if "seconds" in against else 1)
    solved = pd.Series(effort, table.index).where(table["status"] == Status.OPTIMAL)
    ratios = solved / solved.groupby(level="case").transform("min")
    count, end = len(table.index.unique("case")), 1.5 * np.fmax(ratios.max(), 1.5)
    ax, handles = style.axes(ax), []
    for number, (name, own) in enumerate(ratios.groupby(level="method", sort=False)):
        steps = np.unique([1.0, *own.dropna(), end])
        shares = [(own <= step).sum() / count for step in steps]
        label = str(name) if own.notna().any() else f"{name} (none solved)"
        handles += ax.step(steps, shares, where="post", label=label, **style.series(number))
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, end), ylim=(-0.03, 1.03))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(ax, handles, **(_BESIDE if len(handles) > _MOST_INSIDE else {}))
    across = f"{against.replace('cpu_', 'processor ')}, as a multiple of the best method's"
    return style.label_axes(ax, across, f"share of the {counted(count, 'case')} solved")
