"""The public surface as plain data. `surface.json` is its value at commit 3250741."""

import argparse
import inspect

import pyomo.environ as pyo

import kopt_pyomo as kopt
from kopt_pyomo import cli

PLOTS = ("network", "before_after", "convergence", "sweep", "outages", "response")
METHODS = {
    "Network": ("from_edges", "from_networkx", "scaled", "stressed", "with_values"),
    "Result": ("save", "to_dict", "to_pandapower"),
    "Problem": ("violation",),
    "Budget": ("record", "exhausted"),
    "ConstraintSet": ("declare",),
}
#: Users receive these, and never build them.
RETURNED = ("Comparison", "Network", "Problem", "Report", "Result", "Simulation")


def arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "by name" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f"at {place}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({each.name}{default}) {where}"


def calls():
    for name in kopt.__all__:
        yield name
        value = getattr(kopt, name)
        if name == "StabilityBlock":
            yield from arguments(name, value.__init__)
        elif not (name in RETURNED or name.endswith(("Error", "Warning"))):
            yield from arguments(name, value)
        for method in METHODS.get(name, ()):
            yield from arguments(f"{name}.{method}", getattr(value, method))
    for name in PLOTS:
        yield from arguments(f"plots.{name}", getattr(kopt.plots, name))


def flags():
    commands = next(a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                yield f"kopt {command} {flag} = {action.default!r}, nargs {action.nargs}"
                yield from (f"kopt {command} {flag} {choice}" for choice in action.choices or ())


def keys(name, value):
    if isinstance(value, list) and value:
        yield from keys(name, value[0])
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield f"{name}[{key}]"
            yield from keys(f"{name}[{key}]", inner)


def outcomes():
    net = kopt.load("rts96")
    result = kopt.optimize(net, kopt.Box(0.1))
    made = {
        "report": kopt.analyze(net),
        "result": result,
        "comparison": kopt.compare(net, kopt.Box(0.1), ["ipopt"]),
        "simulation": kopt.simulate(net),
    }
    for name, value in made.items():
        yield from keys(name, value.to_dict())
    for name, value in (made | {"network": net, "problem": result.problem}).items():
        yield from (f"{name}.{member}" for member in dir(value) if not member.startswith("_"))
    tables = {
        "nodes": result.nodes,
        "edges": result.edges,
        "sweep": kopt.sweep(net, kopt.Box, alpha=[0.1]),
        "screen_outages": kopt.screen_outages(net, [0]),
    }
    for name, table in tables.items():
        yield from (f"{name} column {column}" for column in table)
    sets = [kopt.Box(0.1), kopt.FixedDemand(0.1), kopt.EuclideanNorm(), kopt.TotalCoupling(0.1)]
    model = kopt.build_model(net, sets, outages=[0], respect_limits=True)
    yield from (f"m.{part.name}" for part in model.component_objects((pyo.Var, pyo.Constraint)))


def surface():
    return sorted({*calls(), *flags(), *outcomes()})
