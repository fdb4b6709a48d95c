"""`kopt optimize`."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import kopt_pyomo as kopt

from ..errors import InputError
from ..status import Status
from . import common, plotting

HELP = "Maximise lambda2, or meet floors at the least cost, by redispatch, couplings or new lines."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_case_arguments(parser)
    plotting.add_plot_argument(parser)
    common.add_problem_arguments(parser)
    common.add_objective_arguments(parser.add_argument_group("the objective"))
    add = parser.add_argument_group("solving").add_argument
    add(
        "--method",
        default="auto",
        help="auto (the default: ipopt, or primal-dual on large grids), ipopt, gradient, newton, "
        "barrier, primal-dual, projected-gradient, exact-gradient, slsqp, trust-constr, sdp, or "
        "pyomo:NAME for a Pyomo solver",
    )
    add(
        "--formulation",
        choices=("sparse", "dense"),
        default="sparse",
        help="IPOPT's variables: potentials, or the injections alone",
    )
    add(
        "--hessian",
        choices=("auto", "truncated", "full", "lbfgs"),
        default="auto",
        help="the Hessian that IPOPT gets",
    )
    add(
        "--starts",
        type=int,
        default=1,
        metavar="N",
        help="keep the best of N starts, if not convex",
    )
    add("--seed", type=int, default=0, help="the seed of the random starts")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop after this long (for lines, 20 by default)",
    )
    add("--max-iterations", type=int, metavar="N", help="stop the solver after N iterations")
    add("--plot-damping", action="store_true", help="with --plot: draw the modes, not the grid")
    add("--plot-faults", action="store_true", help="with --plot: draw the clearing times")
    add = parser.add_argument_group("saving").add_argument
    add(
        "--output", "-o", metavar="FILE", help="write the result: .json, .csv, .pp.json, .m or .raw"
    )
    add(
        "--format",
        choices=("json", "csv", "pandapower", "matpower", "raw"),
        help="the output's format, if its suffix does not tell",
    )


def run(arguments: argparse.Namespace) -> int:
    from ..io import holds_work
    from ..optimization import optimize

    if arguments.format and not arguments.output:
        raise InputError("--format needs --output")
    if (arguments.plot_damping or arguments.plot_faults) and not arguments.plot:
        raise InputError(f"--plot-{'damping' if arguments.plot_damping else 'faults'} needs --plot")
    if arguments.plot_damping and arguments.plot_faults:
        raise InputError("--plot draws one picture: give --plot-damping or --plot-faults")
    if arguments.plot_damping:
        arguments.check_damping = True
    network = common.load_network(arguments)
    if arguments.plot_faults and network.machines is None:
        raise InputError("--plot-faults needs --machines")
    sets = common.constraint_sets(arguments, network)
    if arguments.format == "raw":
        _check_raw(network, sets)
    solving = ("method", "formulation", "hessian", "starts", "seed", "time_limit", "max_iterations")
    result = optimize(
        network,
        sets,
        **common.problem_options(arguments, network),
        **{name: getattr(arguments, name) for name in solving},
        progress=True,
    )
    common.emit(arguments, result)
    solved = result.usable
    if solved and result.status != Status.OPTIMAL:
        common.tell(arguments, f"the plan is not proven the best: {result.message}")
    elif not solved:
        common.tell(arguments, f"no solution ({result.status.replace('_', ' ')}): {result.message}")
    if (output := arguments.output) is not None:
        has_record = arguments.format == "json" and result.status != Status.OPTIMAL
        if not holds_work(output, solved) if has_record else solved:
            arguments.outputs.save = partial(result._save, output, arguments.format)
        else:
            common.tell(arguments, f"did not write {output}")
    if solved and arguments.plot_damping:
        plotting.save_plot(arguments, lambda ax: kopt.plots.damping(result, ax))
    elif solved and arguments.plot_faults:
        plotting.save_plot(arguments, lambda ax: kopt.plots.clearing_times(result, ax=ax))
    elif solved:
        plotting.save_plot(arguments, lambda ax: kopt.plots.before_after(result, ax), wide=True)
    elif arguments.plot:
        common.tell(arguments, f"did not write {arguments.plot}")
    return 0 if result.status == Status.OPTIMAL else 1


def _check_raw(network: kopt.Network, sets: list[Any]) -> None:
    """Refuse, before the solve, the levers whose changes a RAW file may be unable to hold."""
    from ..io.psse.write.case import check_moving_nodes, check_new_lines

    moving = [[True] * network.n_nodes for each in sets if isinstance(each, kopt.EuclideanNorm)]
    for region in (each.region(network) for each in sets if isinstance(each, kopt.ConstraintSet)):
        if region.candidates is not None:
            check_new_lines(network.with_branches(region.candidates))
        if region.omega is not None:
            moving.append((region.omega[0] < region.omega[1]).tolist())
    check_moving_nodes(network, list(map(all, zip(*moving, strict=True))))
