"""The public surface as lines of text: names, arguments, flags, JSON keys, columns, components.

A release's `surface.json` holds those of its lines that must stay.
"""

import argparse
import contextlib
import functools
import inspect
import io
import json
import re
import warnings
from pathlib import Path

import pyomo.environ as pyo

import kopt_pyomo as kopt
from kopt_pyomo import cli

CASES = Path(__file__).parents[2] / "cases"
METHODS = {
    "Network": ("from_edges", "from_networkx", "scaled", "stressed", "with_values"),
    "Result": ("save", "to_dict", "to_pandapower"),
    "Problem": ("violation",),
    "Budget": ("record", "exhausted"),
    "ConstraintSet": ("declare",),
}
#: Users receive these, and never build them.
RETURNED = ("Budget", "Comparison", "Network", "Problem", "Report", "Result", "Simulation")
#: These options are applied after parsing, so only a run shows their defaults.
RUNS = (
    "optimize two-area",
    *(f"optimize two-area --problem {name}" for name in ("fixed-demand", "coupling", "redispatch")),
    "optimize two-area --problem norm --max-iterations 1",
    "optimize two-area --problem lines --budget 1",
    "outages two-area --flow ac",
    "sweep two-area --values 0.1",
)


def arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "by name" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f"at {place}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({each.name}{default}) {where}"


def calls():
    for name in kopt.__all__:
        yield name
        value = getattr(kopt, name)
        if name.endswith("Block"):
            yield from arguments(name, value.__init__)
        elif name.endswith(("Error", "Warning")):
            yield from (f"{name} is a {base.__name__}" for base in value.__bases__)
        elif name not in RETURNED:
            yield from arguments(name, value)
        for method in METHODS.get(name, ()):
            yield from arguments(f"{name}.{method}", getattr(value, method))
    for name in kopt.plots.__all__:
        yield from arguments(f"plots.{name}", getattr(kopt.plots, name))


def flags():
    commands = next(a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                start = f"kopt {command} {flag}"
                yield f"{start} = {action.default!r}, nargs {action.nargs}"
                yield from (f"{start} {choice}" for choice in action.choices or ())
                for stated in re.findall(r"default: ([\d.:]*\d)", action.help or ""):
                    yield f"{start} has the stated default {stated}"


def keys(name, value):
    if isinstance(value, list) and value:
        yield from keys(name, value[0])
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield f"{name}[{key}]"
            yield from keys(f"{name}[{key}]", inner)


def runs():
    for command in RUNS:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            cli.main([*command.split(), "--json"])
        printed = json.loads(output.getvalue())
        if command.startswith("optimize"):
            yield f"kopt {command} solves {printed['constraints']}"
        else:
            yield from keys(f"kopt {command} ", printed)


def members(name, value):
    return (f"{name}.{member}" for member in dir(value) if not member.startswith("_"))


def columns(name, table):
    yield from (f"{name} column {column}" for column in table)
    yield f"{name} is indexed by {table.index.name}"


def outcomes():
    net, machines = kopt.load("rts96"), kopt.load("two-area")
    valley = kopt.load(CASES / "valley.raw", machines=CASES / "valley.dyr")
    result = kopt.optimize(net, kopt.Box(0.1))
    made = {
        "report": kopt.analyze(net),
        "result": result,
        "comparison": kopt.compare(net, kopt.Box(0.1), ["ipopt"]),
        "simulation": kopt.simulate(net),
        "machine report": kopt.analyze(machines),
        "AC report": kopt.analyze(valley, flow="ac"),
        "AC result": kopt.optimize(machines.scaled(1.2), kopt.FixedDemand(0.2), flow="ac"),
        "plan": kopt.optimize(machines, kopt.NewLines(budget=1), outages=[(7, 8)]),
        "machine simulation": kopt.simulate(machines, damping=0.4, duration=1),
    }
    for name, value in made.items():
        yield from keys(name, value.to_dict())
    for name in ("report", "result", "comparison", "simulation"):
        yield from members(name, made[name])
    yield from members("network", net)
    yield from members("limits", net.limits)
    yield from members("problem", result.problem)
    tables = {
        "nodes": result.nodes,
        "edges": result.edges,
        "history": result.history,
        "comparison": made["comparison"].table,
        "sweep": kopt.sweep(net, kopt.Box, alpha=[0.1]),
        "AC sweep": kopt.sweep(machines, kopt.Redispatch, max_mw=[50], flow="ac"),
        "screen_outages": kopt.screen_outages(net, [0]),
        "AC screen_outages": kopt.screen_outages(machines, flow="ac"),
        "lines": made["plan"].lines,
    }
    for name in ("nodes", "edges", "modes", "machines", "broken_limits"):
        tables[f"AC {name}"] = getattr(made["AC result"], name)
    for name in ("buses", "generators", "branches"):
        tables[f"rts96_table({name})"] = kopt.rts96_table(name)
    for name, table in tables.items():
        yield from columns(name, table)


def components():
    net, machines = kopt.load("rts96"), kopt.load("two-area")
    sets = [kopt.Box(0.1), kopt.FixedDemand(0.1), kopt.EuclideanNorm(), kopt.TotalCoupling(0.1)]
    lines = [kopt.Redispatch(100), kopt.NewLines([(215, 310, 10.0)], budget=1)]
    models = {
        "m": kopt.build_model(net, sets, outages=[0], respect_limits=True),
        "plan m": kopt.build_model(net, lines),
        "AC m": kopt.build_model(machines, kopt.Redispatch(100), flow="ac"),
    }
    yield from members("sync", models["m"].sync)
    models["m"].sync.write_out_outages()
    for name, model in models.items():
        yield from (f"{name}.{part.name}" for part in model.component_objects())
    for solver in ("kopt", "kopt.cuts"):
        model = kopt.build_model(machines, kopt.Box(0.1))
        results = pyo.SolverFactory(solver).solve(model)
        yield from (f"{solver} tells {key}" for key in results.solver[0])
    yield from columns("check", kopt.check(model))
    yield f"add_cuts returns {type(kopt.add_cuts(model)).__name__}"


@functools.cache
def surface():
    with warnings.catch_warnings(action="ignore", category=kopt.KoptWarning):
        return {*calls(), *flags(), *runs(), *outcomes(), *components()}
