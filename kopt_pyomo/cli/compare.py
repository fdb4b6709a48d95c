"""`kopt compare`."""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from functools import partial
from typing import Any

from ..errors import InputError, KoptError
from ..status import Status
from . import common, plotting, study
from .outputs import path_of

HELP = "Solve a problem by several methods, on one case or many, and compare them."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_case_arguments(parser, several=True)
    common.add_problem_arguments(parser, default="box")
    add = parser.add_argument_group("solving").add_argument
    add(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help="such as newton, ipopt/lbfgs, ipopt/dense/full or pyomo:highs (default: all of ours)",
    )
    add(
        "--repeats",
        type=int,
        default=1,
        metavar="N",
        help="run each method N times, and show the median time (default: 1)",
    )
    add(
        "--time-limit",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="the limit for each run (default: 60)",
    )
    add("--max-iterations", type=int, metavar="N", help="stop each method after N iterations")
    study.add_study_arguments(parser)
    parser.epilog = (
        "--plot draws the convergence on one case, and the performance profile of several. "
        f"{parser.epilog}"
    )


def run(arguments: argparse.Namespace) -> int:
    from ..io.files import write_together
    from ..studies.compare import run_methods

    cases, unread = _cases(arguments)
    path = None if arguments.output is None else path_of(arguments.output)
    earlier = {path: path.read_bytes() if path.exists() else None} if path else {}

    def keep(table: Any, key: Any) -> None:
        write_together(dict.fromkeys(earlier, study.table_text(table)))
        print(_line(key, table.loc[key]), file=sys.stderr, flush=True)

    given = cases if len(cases) > 1 else next(iter(cases.values()))
    effort = arguments.repeats, arguments.time_limit, arguments.max_iterations, arguments.jobs
    comparison = run_methods(given, arguments.methods, *effort, on_row=keep)
    study.report(arguments, comparison.table, comparison.to_dict(), str(comparison))
    if arguments.plot and comparison.histories:
        from .. import plots

        draw = partial(plots.convergence, comparison.histories)
        draw = partial(plots.profile, comparison) if len(cases) > 1 else draw
        plotting.save_plot(arguments, draw, wide=True)
    elif arguments.plot:
        common.tell(arguments, f"did not write {arguments.plot}: no method has a history")
    if unread:
        common.tell(arguments, f"could not read {', '.join(unread)}")
    statuses = set(comparison.table["status"])
    if Status.OPTIMAL in statuses:
        return 2 if unread else 0
    # A run that fails replaces no file, so the earlier table comes back.
    write_together(earlier)
    arguments.outputs.failed = True
    unfit = statuses == {Status.UNSUITABLE}
    common.tell(
        arguments, "no method fits this problem" if unfit else "no method reached an optimum"
    )
    return 2 if unfit or unread else 1


def _cases(arguments: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """The cases by name, and those that could not be read. A bad flag, which spoils all, raises."""
    from ..problem.problem import Problem
    from ..studies.runs import Run

    cases, unread, errors = dict[str, Any](), list[str](), list[KoptError]()
    files = Counter(path_of(case).name for case in arguments.case)
    for case in arguments.case:
        name = path_of(case).name if files[path_of(case).name] == 1 else case
        if name in cases:
            raise InputError(f"the case {case} is given twice; to run it twice, use --repeats")
        network = None
        try:
            network = common.load_network(arguments, case)
            sets = common.constraint_sets(arguments, network)
            cases[name] = Problem.checked(
                network, sets, **common.problem_options(arguments, network)
            )
        except KoptError as error:
            status = Status.FAILED if network is None else Status.UNSUITABLE
            cases[name] = Run.without_result(status, str(error))
            unread += [case] if network is None else []
            errors.append(error)
    if len(errors) == len(cases):
        raise type(errors[0])("\n".join(dict.fromkeys(map(str, errors))))
    return cases, unread


def _line(key: Any, row: Any) -> str:
    known = row.dropna()
    figures = [f"λ₂ = {known['lambda2']:#.8g}"] if "lambda2" in known else []
    figures += [f"{known['seconds']:.3f} s"] if "seconds" in known else []
    name = key if isinstance(key, str) else ", ".join(key)
    return f"{name}: {', '.join([row['status'], *figures])}"
