"""`kopt analyze`."""

from __future__ import annotations

import argparse

import kopt_pyomo as kopt

from . import common, plotting

HELP = "Report lambda2, the weak cut, and where to act."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_case_arguments(parser)
    common.add_flow_argument(parser)
    plotting.add_plot_argument(parser)
    add = parser.add_argument
    add("--inertia", type=float, metavar="M", help="also report the slowest second-order mode")
    add(
        "--damping",
        type=float,
        default=1.0,
        metavar="D",
        help="the damping that goes with M (default: 1)",
    )


def run(arguments: argparse.Namespace) -> int:
    from ..results.report import analyze

    plotting.check_plot(arguments)
    network = common.load_network(arguments)
    report = analyze(
        network, flow=arguments.flow, inertia=arguments.inertia, damping=arguments.damping
    )
    common.emit(arguments, report)
    plotting.save_plot(arguments, lambda ax: kopt.plots.network(report, ax))
    return 0
