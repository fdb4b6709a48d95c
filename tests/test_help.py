"""The `help()` of every public name gives its arguments, its result and an example that runs."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import pytest

import kopt_pyomo as kopt
from kopt_pyomo.blocks.swing.data import StabilityBlockData

ROOT = Path(__file__).parents[1]
API = (ROOT / "docs/api.md").read_text("utf-8")
#: These examples start a process or ANDES, or take seconds. Each feature has another, quick test.
SLOW = ("Comparison", "Comparison.to_dict", "MinDamping", "plots.damping", "plots.profile")
pytestmark = pytest.mark.filterwarnings("ignore::kopt_pyomo.KoptWarning")


def api_rows(heading):
    """The names in the first cell of each row of one table in api.md, and the second cell."""
    table = re.search(rf"^\| {heading} \|.*?\n\n", API, re.M | re.S)[0]
    for row in table.strip().splitlines()[2:]:
        first, second = row.split("|")[1:3]
        yield re.findall(r"`(\w+)[`(]", first), second.strip()


def listed_members():
    """The members that the manual offers, each with its class."""
    for names, _ in api_rows("Member of a network"):
        yield from ((kopt.Network, name) for name in names)
    for names, owner in api_rows("Figure"):
        for kind in (kopt.Report, kopt.Result):
            if owner in ("both", kind.__name__.lower()):
                yield from ((kind, name) for name in names)
    for kind in (kopt.Report, kopt.Result, kopt.Comparison, kopt.Simulation):
        yield kind, "to_dict"
    yield from [(kopt.Budget, "record"), (kopt.Budget, "exhausted"), (kopt.Problem, "violation")]
    yield from [(kopt.ConstraintSet, "declare"), (StabilityBlockData, "write_out_outages")]


MEMBERS = {(kind, name): getattr(kind, name, None) for kind, name in listed_members()}
PUBLIC = {
    **{name: getattr(kopt, name) for name in kopt.__all__},
    **{f"plots.{name}": getattr(kopt.plots, name) for name in kopt.plots.__all__},
    **{f"egret.{name}": getattr(kopt.egret, name) for name in kopt.egret.__all__},
    **{
        f"{kind.__name__}.{name}": value
        for (kind, name), value in MEMBERS.items()
        if inspect.isfunction(value) or inspect.ismethod(value)
    },
}


def section(value, title):
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n|\n)+)", f"{inspect.getdoc(value)}\n", re.M)
    return found[1] if found else ""


def entries(value, title):
    return set(re.findall(r"^ {4}\**(\w+):", section(value, title), re.M))


def missing_parts(value):
    is_class = inspect.isclass(value)
    signature = inspect.signature(value.__init__ if is_class else value)
    wanted = set(signature.parameters) - {"self", "block_options"}
    # The options that every Pyomo block takes need no mention.
    given = entries(value, "Args") - {"block_options"}
    missing = [] if ">>> " in section(value, "Example") and value.__doc__ else ["Example"]
    if is_class and not inspect.isfunction(value.__init__):
        return missing
    # Users receive a class that has only attributes, and never build it.
    if not (is_class and section(value, "Attributes") and not section(value, "Args")):
        missing += [f"Args: {name}" for name in sorted(wanted ^ given)]
    if not (is_class or signature.return_annotation == "None" or section(value, "Returns")):
        missing.append("Returns")
    return missing


@pytest.mark.parametrize("name", PUBLIC)
def test_help_has_all_its_parts(name):
    assert missing_parts(PUBLIC[name]) == []


def test_a_docstring_without_the_parts_is_noticed():
    def halve(number, *, rounded=False):
        """Halve a number.

        Args:
            number: any number.
            exact: this argument is gone.
        """

    assert missing_parts(halve) == ["Example", "Args: exact", "Args: rounded", "Returns"]


def test_each_class_describes_the_attributes_that_the_manual_lists():
    undescribed = [
        f"{kind.__name__}.{name}"
        for kind, name in MEMBERS
        if f"{kind.__name__}.{name}" not in PUBLIC and name not in entries(kind, "Attributes")
    ]
    assert undescribed == []


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else [])
        for name in [*PUBLIC, "Network.generators"]
    ],
)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    shutil.copytree(ROOT / "cases", tmp_path / "cases")
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC.get(name, kopt.Network.generators))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert outcome.attempted and not outcome.failed
