"""The flags that commands share, and what they turn into."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..errors import InputError, check_number
from .outputs import path_of
from .plotting import plot_paths

if TYPE_CHECKING:
    from ..network import Network

PROBLEMS = (
    "box",
    "fixed-demand",
    "norm",
    "unconstrained",
    "coupling",
    "redispatch",
    "lines",
    "voltages",
)
_DEFAULT_ALPHA, _DEFAULT_VOLTAGE_CHANGE = 0.1, 0.02
_LOADS = (2.0, 2.0)
OUTAGES = (
    "all, generators, a branch (FROM-TO[/CIRCUIT], a name or a row), a generator (BUS/ID), or "
    "several that are lost together, joined by +"
)
_LOAD_OPTIONS = (
    "nodes",
    "balance",
    "island",
    "negative",
    "taps",
    "voltages",
    "encoding",
    "decimal",
    "machines",
    "frequency",
    "reactive_limits",
)


def add_case_arguments(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """Add CASE, the flags that say how to read and scale it, and --json."""
    parser.add_argument(
        "case",
        metavar="CASE",
        nargs="+" if several else None,
        help="rts96, two-area, a pandapower case name, or a .m, .mat, .raw, .json, .xlsx or "
        ".csv file",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a report")
    level = parser.add_mutually_exclusive_group()
    level.add_argument(
        "--stress",
        type=float,
        metavar="S",
        help="scale the injections until the largest loading is S",
    )
    level.add_argument("--scale", type=float, metavar="F", help="multiply the injections by F")
    group = parser.add_argument_group("reading the case", argument_default=argparse.SUPPRESS)
    add = group.add_argument
    add(
        "--machines",
        metavar="FILE",
        help="a .dyr file, a table, or the word typical: gives lambda2 in hertz",
    )
    add("--frequency", type=float, metavar="HZ", help="the grid's, if the case does not state it")
    add(
        "--no-reactive-limits",
        dest="reactive_limits",
        action="store_false",
        help="in the AC flow, hold each voltage whatever reactive power that takes",
    )
    add("--nodes", metavar="FILE", help="the node table that goes with a CSV edge table")
    add("--balance", choices=("generation", "slack", "mean"), help="what takes up a mismatch")
    add("--island", metavar="BUS", help="take the island with this bus, not the largest")
    add("--negative", choices=("signed", "abs"), help="keep negative reactances, or take |x|")
    add("--taps", action=argparse.BooleanOptionalAction, help="use or ignore transformer taps")
    add("--voltages", action="store_true", help="multiply couplings by the stored voltages")
    add("--encoding", help="a code page other than Windows-1252, such as cp1250")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a CSV file's decimal mark")


def load_network(arguments: argparse.Namespace, case: str | None = None) -> Network:
    """Load the case, or this one of several, and refuse unwritable outputs before any long work."""
    from ..io import check_output, load
    from ..io.files import check_writable

    names = [getattr(arguments, flag, None) for flag in ("nodes", "machines", "candidates")]
    names += [arguments.case] if case is None else arguments.case
    inputs, paths = [path_of(name) for name in names if name], plot_paths(arguments)
    # An --output is one table, unless it is a result, whose files depend on the case.
    output, is_result = getattr(arguments, "output", None), "format" in arguments
    if output is not None and not is_result:
        if not output.lower().endswith(".csv"):
            raise InputError(f"cannot write the table {output!r}: end its name in .csv")
        paths.append(path_of(output))
    check_writable(paths, inputs)
    options = {name: getattr(arguments, name) for name in _LOAD_OPTIONS if name in arguments}
    network = load(arguments.case if case is None else case, **options)
    if output is not None and is_result:
        arguments.format = check_output(output, network, arguments.format, inputs, paths)
    if arguments.stress is not None:
        return network.stressed(arguments.stress)
    return network if arguments.scale is None else network.scaled(arguments.scale)


def add_flow_argument(parser: Any) -> None:
    parser.add_argument(
        "--flow",
        choices=("cutset", "exact", "ac"),
        help="the flow model (default: ac with machines, else cutset)",
    )


def add_faults_argument(parser: Any, purpose: str) -> None:
    parser.add_argument(
        "--faults",
        nargs="+",
        metavar="FAULT",
        help=f"{purpose}: BUS, or BUS@BRANCH if opening that branch clears it (default: both ends "
        "of each branch)",
    )


def add_model_arguments(parser: Any) -> None:
    """The options of the detailed model, which `damping_ratios` and `MinDamping` take."""
    parser.add_argument(
        "--loads",
        type=float,
        nargs=2,
        default=_LOADS,
        metavar=("P", "Q"),
        help="the exponents of the loads' P and Q in the voltage: 2 is an admittance, 1 a current "
        "and 0 a power (default: 2 2)",
    )
    parser.add_argument(
        "--no-strict",
        dest="strict",
        action="store_false",
        help="let an unknown control hold its output, and widen a limit that the start breaks",
    )


def add_problem_arguments(parser: argparse.ArgumentParser, default: str = "redispatch") -> None:
    """Add the flags that choose the constraint sets and define the problem."""
    group = parser.add_argument_group("the problem")
    add = group.add_argument
    parser.set_defaults(default_problem=default)
    add(
        "--problem",
        choices=PROBLEMS,
        action="append",
        help=f"what may change (default: {default}; with --alpha, box); repeat it to change "
        "several things together",
    )
    add(
        "--alpha",
        type=float,
        help=f"the relative range, in (0, 1] (default: {_DEFAULT_ALPHA}; for coupling, no range)",
    )
    add("--fraction", type=float, help="the share of the squared norm to keep (default: 0.99)")
    add("--max-mw", type=float, metavar="MW", help="for redispatch: the most power to move")
    add(
        "--max-voltage-change",
        type=float,
        metavar="PU",
        help=f"for voltages: the most that a set point moves (default: {_DEFAULT_VOLTAGE_CHANGE})",
    )
    add("--budget", type=float, help="for lines: the most to spend; a line costs 1 by default")
    add(
        "--candidates",
        metavar="FILE",
        help="for lines: a CSV of from, to, coupling and cost (default: a second circuit beside "
        "each branch)",
    )
    add(
        "--branches",
        nargs="+",
        metavar="BRANCH",
        help="tune only these couplings: FROM-TO[/CIRCUIT], a name or a row",
    )
    add(
        "--outages",
        nargs="+",
        metavar="OUTAGE",
        help=f"keep the limits and the floors after these, and maximise the worst case: {OUTAGES}",
    )
    add(
        "--max-loading",
        type=float,
        metavar="L",
        help="the limit on each branch's loading (default: 0.99)",
    )
    add(
        "--respect-limits",
        action=argparse.BooleanOptionalAction,
        help="also mend the limits that the start breaks, or ignore the case's limits (default: "
        "break none that the start keeps). A redispatch always meets ratings and generator limits",
    )
    add("--min-lambda2", type=float, metavar="VALUE", help="keep lambda2 at or above this")
    add("--min-frequency", type=float, metavar="HZ", help="the same floor, on the slowest swing")
    add("--min-strength", type=float, metavar="GSCR", help="keep this system strength")
    add(
        "--min-damping",
        type=float,
        metavar="RATIO",
        help="keep this damping ratio in the DYR file's models, such as 0.05",
    )
    add_model_arguments(group)
    add("--min-clearing-time", type=float, metavar="SECONDS", help="survive each fault this long")
    add_faults_argument(group, "for --min-clearing-time")
    add_flow_argument(group)


def add_objective_arguments(parser: Any) -> None:
    add = parser.add_argument
    add(
        "--objective",
        choices=("lambda2", "least-change", "least-cost"),
        default="lambda2",
        help="maximise lambda2 (the default), or meet the floors with the least redispatch or the "
        "cheapest lines, or at the least cost of generation",
    )
    add(
        "--check-damping",
        action=argparse.BooleanOptionalAction,
        help="insist on a check of the DYR file's damping, or leave it out (default: check it and "
        "do it no harm, where the data allow)",
    )
    add(
        "--check-faults",
        action=argparse.BooleanOptionalAction,
        help="insist on a check of the clearing times, or leave it out (default: with the AC flow, "
        "check them and do them no harm)",
    )


def problem_names(arguments: argparse.Namespace, network: Network) -> list[str]:
    """The problems that were named. No load is shed unless the user has asked for a box."""
    if arguments.problem:
        return list(dict.fromkeys(arguments.problem))
    name = "box" if arguments.alpha is not None else arguments.default_problem
    if name == "redispatch" and network.limits is None:
        raise InputError(
            f"{network.name} has no generators to redispatch: say what may change, as in "
            "--problem coupling, --problem lines or --problem box"
        )
    return [name]


def constraint_sets(arguments: argparse.Namespace, network: Network) -> list[Any]:
    from ..problem import constraints
    from ..problem.lines import NewLines

    names = problem_names(arguments, network)
    for flag, users in (
        ("alpha", ("box", "fixed-demand", "coupling")),
        ("fraction", ("norm",)),
        ("branches", ("coupling",)),
        ("max_mw", ("redispatch",)),
        ("max_voltage_change", ("voltages",)),
        ("budget", ("lines",)),
        ("candidates", ("lines",)),
    ):
        if getattr(arguments, flag) is not None and not set(names) & set(users):
            flag = flag.replace("_", "-")
            raise InputError(f"--{flag} applies to --problem {', '.join(users)}, not {names[0]}")
    if "lines" in names and arguments.budget is None:
        raise InputError("--problem lines needs --budget, such as --budget 3 for three lines")
    alpha = _DEFAULT_ALPHA if arguments.alpha is None else arguments.alpha
    fraction = [] if arguments.fraction is None else [arguments.fraction]
    branches = arguments.branches and parse_branches(arguments.branches, network)
    change = arguments.max_voltage_change
    change = _DEFAULT_VOLTAGE_CHANGE if change is None else change
    makers = {
        "box": lambda: constraints.Box(alpha),
        "fixed-demand": lambda: constraints.FixedDemand(alpha),
        "norm": lambda: constraints.EuclideanNorm(*fraction),
        "unconstrained": constraints.Unconstrained,
        "coupling": lambda: constraints.TotalCoupling(arguments.alpha, branches),
        "redispatch": lambda: constraints.Redispatch(arguments.max_mw),
        "voltages": lambda: constraints.Voltages(change),
        "lines": lambda: NewLines(arguments.candidates, arguments.budget),
    }
    return [*(makers[name]() for name in names), *_floors(arguments, network)]


def _floors(arguments: argparse.Namespace, network: Network) -> list[Any]:
    """Each floor holds after the outages of --outages too, except that faults open their own."""
    from ..blocks.floors.floor import MinClearingTime, MinDamping, MinLambda2, MinStrength

    outages, floors = parse_outages(arguments.outages, network), list[Any]()
    if arguments.min_lambda2 is not None:
        floors.append(MinLambda2(arguments.min_lambda2, outages))
    if (hertz := arguments.min_frequency) is not None:
        if network.machines is None:
            raise InputError(
                "--min-frequency needs --machines, which may be typical; without them, use "
                "--min-lambda2"
            )
        hertz = check_number("--min-frequency", hertz, at_least=0)
        floors.append(MinLambda2((math.tau * hertz) ** 2, outages))
    if arguments.min_strength is not None:
        floors.append(MinStrength(arguments.min_strength, outages))
    if arguments.min_damping is not None:
        floors.append(
            MinDamping(arguments.min_damping, outages=outages, **model_options(arguments))
        )
    elif model_options(arguments):
        raise InputError("--loads and --no-strict apply to --min-damping, which may be 0")
    if arguments.min_clearing_time is not None:
        faults = parse_faults(arguments.faults, network)
        floors.append(MinClearingTime(arguments.min_clearing_time, faults))
    elif arguments.faults:
        raise InputError("--faults applies to --min-clearing-time")
    return floors


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """What `add_model_arguments` sets, unless that is the default."""
    options = {"loads": arguments.loads, "strict": arguments.strict}
    return {} if options == {"loads": _LOADS, "strict": True} else options


def problem_options(arguments: argparse.Namespace, network: Network) -> dict[str, Any]:
    """The keyword arguments of `optimize` that the flags of the problem and the objective set."""
    names = ("flow", "max_loading", "respect_limits", "objective", "check_damping", "check_faults")
    options = {name: getattr(arguments, name) for name in names if name in arguments}
    return options | {"outages": parse_outages(arguments.outages, network)}


def parse_outages(words: list[str] | None, network: Network) -> list[Any] | None:
    """Turn the words that `OUTAGES` describes into the names that `outages=` takes."""
    from ..outages import Outage

    units, outages = network.stored_generators.written_names, list[Any]()
    for word in words or ():
        parts = [word] if word in units or word in network.edge_names else word.split("+")
        branches = parse_branches((part for part in parts if part not in units), network)
        generators = [units[part] for part in parts if part in units]
        outages += [Outage(branches, generators)] if generators or parts[1:] else branches
    return outages or None


def parse_faults(words: list[str] | None, network: Network) -> list[Any] | None:
    """Turn BUS and BUS@BRANCH into pairs. A bus's own id may hold an @."""
    ids, faults = {str(node): node for node in network.position}, list[Any]()
    for word in words or ():
        marks = [i for i, mark in enumerate(word + "@") if mark == "@"]
        end = next((i for i in marks if word[:i] in ids), marks[0])
        branch = parse_branches([word[end + 1 :]], network)[0] if end < len(word) else None
        faults.append((ids.get(word[:end], word[:end]), branch))
    return faults or None


def parse_branches(words: Iterable[str], network: Network) -> list[Any]:
    """Read branches as typed: a name, FROM-TO[/CIRCUIT] (ids may hold dashes too), or a row."""
    ids = {str(node): node for node in network.position}
    branches: list[Any] = []
    for word in words:
        ends, _, circuit = word.rpartition("/")
        pairs = _pairs(word, ids) or [(*pair, circuit) for pair in _pairs(ends, ids)]
        if len(pairs) > 1:
            raise InputError(
                f"branch {word!r} can be read as {pairs[0]} or {pairs[1]}: use FROM:TO"
            )
        if word in network.edge_names or not (pairs or word.isdecimal()):
            branches.append(word)
        else:
            branches.append(pairs[0] if pairs else int(word))
    return branches


def _pairs(word: str, ids: dict[str, Any]) -> list[tuple[Any, ...]]:
    splits = [(word[:i], word[i + 1 :]) for i, mark in enumerate(word) if mark in "-–,:"]
    return [(ids[a], ids[b]) for a, b in splits if a in ids and b in ids]


def emit(arguments: argparse.Namespace, outcome: Any) -> None:
    """Report the outcome, or with --json its `to_dict()`."""
    text = json.dumps(outcome.to_dict(), allow_nan=False) if arguments.json else str(outcome)
    arguments.outputs.report = text


def tell(arguments: argparse.Namespace, message: str) -> None:
    arguments.outputs.remarks.append(message)
