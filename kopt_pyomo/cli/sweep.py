"""`kopt sweep`."""

from __future__ import annotations

import argparse
import math
from typing import Any

from ..errors import InputError
from ..status import Status
from . import common, plotting, study

HELP = "Optimise at each of several values of alpha, of the stress, or of the MW moved."
_MOST_POINTS = 10_000
_SHOWN = {
    "status": ("Status", ""),
    "lambda2_initial": ("λ₂, start", "#.7g"),
    "lambda2": ("λ₂, optimum", "#.7g"),
    "lambda2_exact": ("λ₂, exact flow", "#.7g"),
    "lambda2_graph": ("λ₂, no load", "#.7g"),
    "certificate": ("Proof", ""),
}
_HERTZ = {"frequency_hz": ("Hz", ".4f")}
_MOVED = {"moved_mw": ("MW moved", ",.1f")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_case_arguments(parser)
    add = parser.add_argument_group("the sweep").add_argument
    add(
        "--over",
        choices=("alpha", "stress", "max-mw"),
        metavar="WHAT",
        help="stress, max-mw for a redispatch, or alpha, which is the default with --problem",
    )
    add(
        "--values",
        nargs="+",
        type=_values,
        metavar="V",
        help="numbers, or FIRST:LAST:COUNT for evenly spaced ones (default: 0.1:0.9:9)",
    )
    common.add_problem_arguments(parser)
    common.add_objective_arguments(parser.add_argument_group("the objective"))
    add = parser.add_argument_group("solving").add_argument
    add("--method", default="auto", help="any method of kopt optimize")
    add("--time-limit", type=float, metavar="SECONDS", help="stop each solve after this long")
    add("--max-iterations", type=int, metavar="N", help="stop each solve after N iterations")
    study.add_study_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from ..io import table_records
    from ..numerics.flow_models import flow_model
    from ..studies import rows
    from ..studies.sweep import sweep

    if not (arguments.over or arguments.problem):
        raise InputError(
            "say what to sweep: --over max-mw or --over stress for a redispatch, or --problem box "
            "for the paper's alpha, which sheds load"
        )
    over = (arguments.over or "alpha").replace("-", "_")
    if over == "alpha":
        arguments.default_problem = "box"
    if over == "max_mw" and not arguments.values:
        raise InputError("a sweep over max-mw needs --values in MW, such as 0:500:6")
    for flag in ("stress", "scale") if over == "stress" else (over,):
        if getattr(arguments, flag) is not None:
            flag = flag.replace("_", "-")
            raise InputError(f"--{flag} does not go with a sweep over {over}; use --values")
    if over == "alpha" and not set(arguments.problem or ["box"]) & {
        "box",
        "fixed-demand",
        "coupling",
    }:
        other = "max-mw" if "redispatch" in arguments.problem else "stress"
        raise InputError(f"--problem {arguments.problem[0]} has no alpha; use --over {other}")
    network = common.load_network(arguments)

    def sets(value: float | None) -> Any:
        return common.constraint_sets(
            argparse.Namespace(**vars(arguments) | {over: value}), network
        )

    values: Any = [value for group in arguments.values or [_values("0.1:0.9:9")] for value in group]
    table = sweep(
        network,
        sets(None) if over == "stress" else sets,
        **{over: values},
        **common.problem_options(arguments, network),
        **{
            key: getattr(arguments, key)
            for key in ("method", "time_limit", "max_iterations", "jobs")
        },
        progress=True,
    )
    problems, flow = common.problem_names(arguments, network), flow_model(arguments.flow, network)
    about = {
        "over": over,
        "problem": problems,
        "method": arguments.method,
        "flow_model": flow.name,
    }
    remarks = [
        f"{over} {at:g}: {said}"
        for at, said in zip(table[over], table["message"], strict=True)
        if said
    ]
    shown = {over: (over, "g"), **_SHOWN}
    if not flow.lossless:
        # These two are figures of the lossless model.
        del shown["lambda2_exact"], shown["lambda2_graph"]
    shown |= (_HERTZ if network.machines else {}) | (
        _MOVED if over == "max_mw" or arguments.objective != "lambda2" else {}
    )
    if "damping_ratio" in table:
        shown["damping_ratio"] = ("Damping", ".2%")
    if "clearing_time" in table:
        shown["clearing_time"] = ("Clearing, s", ".4f")
    if "cost" in table:
        shown["cost"] = ("Cost per hour", ",.2f")
    by = "" if arguments.method == "auto" else f", by {arguments.method}"
    text = rows.describe(
        network,
        f"{' + '.join(problems)} over {over}{by}",
        rows.layout(table, shown),
        "\n".join(remarks),
    )
    study.report(
        arguments, table, rows.heading(network) | about | {"rows": table_records(table)}, text
    )
    if arguments.plot:
        from .. import plots

        plotting.save_plot(arguments, lambda ax: plots.sweep(table, ax))
    if unsolved := int((table["status"] != Status.OPTIMAL).sum()):
        common.tell(arguments, f"no solution at {unsolved} of {len(table)} points")
    arguments.outputs.failed = unsolved == len(table)
    return 1 if unsolved else 0


def _values(word: str) -> list[float]:
    try:
        if ":" not in word:
            return [float(word)]
        first, last, count = (float(part) for part in word.split(":"))
        if count.is_integer() and 2 <= count <= _MOST_POINTS and math.isfinite(last - first):
            # Rounded, so that the table says 0.3 and not 0.30000000000000004.
            steps = (first + (last - first) * i / (count - 1) for i in range(int(count)))
            return [float(f"{value:.12g}") for value in steps]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{word!r} is neither a number nor FIRST:LAST:COUNT with a COUNT from 2 to {_MOST_POINTS:,}"
    )
