"""The manual's examples and the scripts in models/ run as a user would run them."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from quoted_figures import blocks, misquoted

import kopt_pyomo as kopt
from kopt_pyomo.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# The paper's figures have a test of their own.
SCRIPTS = sorted(set((ROOT / "models").glob("*.py")) - {ROOT / "models" / "paper_figures.py"})
#: The pages, commands and scripts whose names start like this take more than a few seconds.
SLOW = (
    "tutorial.md",
    "methods.md",
    "dispatch.md",
    "damping.md",
    "optimize cases/two_area.raw",
    "least_redispatch_for_damping.py",
    "compare ",
    "outages case1354pegase",
    "simulate two-area",
    "faults.md",
    "basin_stability.py",
    "cost_front.py",
    "strength_commitment.py",
    "egret_",
    "euclidean_norm.py",
    "pglib_profile.py",
    "problem2_fixed_demand.py",
    "unit_commitment.py",
)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("kopt ")]


def marks(name):
    return [pytest.mark.slow] if name.removeprefix("kopt ").startswith(SLOW) else []


def case(value, name):
    return pytest.param(value, id=name, marks=marks(name))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "cases", tmp_path / "cases")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [case(p, p.name) for p in PAGES if blocks(p, "python")])
def test_python_examples(page):
    if page.name == "pypsa.md":
        pytest.importorskip("pypsa", reason=".ci/check-install runs this page")
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        assert misquoted(block, names, page.name) == []
    assert names["kopt"] is kopt


@pytest.mark.parametrize(
    ("block", "right"),
    [
        ("print(0.53152, -2)  # 0.5315 Hz and −2", True),
        ("print('λ₂ of bus7', 1234.6, 3.1e-7)  # λ₂ is 1,235, within 3e-7", True),
        ("print(0.53152)  # 0.5316", False),
        ("print(1, 2)  # 2 and 1", False),
        ("print(\n    1,\n)  # 2", False),
        ("for x in (1, 2):\n    print(x)  # 1, then 3", False),
        ("if False:\n    print(1)  # 1", False),
    ],
)
def test_quoted_figures_are_compared(block, right):
    assert (misquoted(block, {}, "page") == []) == right


@pytest.mark.parametrize(
    "words", [case(words, " ".join(words)) for page in PAGES for words in commands(page)]
)
def test_commands(words):
    assert main(words) == 0


@pytest.mark.parametrize(
    ("page", "excerpt"),
    [
        pytest.param(page, excerpt, id=excerpt.splitlines()[0], marks=marks(excerpt))
        for page in PAGES
        for excerpt in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.M)[1:]
    ],
)
def test_the_pages_show_real_reports(page, excerpt, capsys):
    command, *shown = excerpt.strip().splitlines()
    assert main(shlex.split(command)[1:]) == 0
    printed = capsys.readouterr().out.splitlines()
    assert [line for line in printed if line in shown] == shown
    if page.name == "README.md":
        assert f"\t$(BIN)/{command}\n" in (ROOT / "Makefile").read_text("utf-8")
        assert not any("this point breaks" in line for line in printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
        if not path.exists() or (anchor and anchor not in anchors):
            broken.append(f"{target}#{anchor}")
    assert not broken


def test_every_picture_is_shown_and_can_be_redrawn():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    pictures = {path.name for path in (ROOT / "docs" / "images").iterdir()}
    assert pictures == set(re.findall(r"images/(\w+\.png)", text))
    paper = {f"figure{number}.png" for number in range(1, 9)}
    assert pictures - paper <= set(re.findall(r'savefig\("(.*?)"', text))


def test_the_api_page_lists_exactly_the_public_names():
    tables = re.findall(
        r"^\| Name \|.*?\n\n", (ROOT / "docs/api.md").read_text("utf-8") + "\n", re.M | re.S
    )
    cells = [row.split("|")[1] for table in tables for row in table.strip().splitlines()[2:]]
    listed = {name for cell in cells for name in re.findall(r"`(\w+)[`(]", cell)}
    assert listed == {*kopt.__all__, "plots", "egret"}
    assert all(getattr(kopt, name) is not None for name in listed)


@pytest.fixture
def statuses(monkeypatch):
    """The status of each call that a script makes to `optimize` or to a Pyomo solver."""
    found, optimize, factory = [], kopt.optimize, pyo.SolverFactory

    def recorded(solve, status_of):
        def call(*arguments, **options):
            # Solves inside this one are its own business.
            count = len(found)
            outcome = solve(*arguments, **options)
            found[count:] = [str(status_of(outcome))]
            return outcome

        return call

    def solver(*arguments, **options):
        made = factory(*arguments, **options)
        made.solve = recorded(made.solve, lambda results: results.solver.termination_condition)
        return made

    monkeypatch.setitem(vars(kopt), "optimize", recorded(optimize, lambda result: result.status))
    monkeypatch.setattr(pyo, "SolverFactory", solver)
    return found


@pytest.mark.parametrize("script", [case(script, script.name) for script in SCRIPTS])
def test_scripts(script, statuses, monkeypatch):
    hours = ["2"] if script.stem in ("unit_commitment", "strength_commitment") else []
    monkeypatch.setattr(sys, "argv", [str(script), *hours])
    monkeypatch.syspath_prepend(script.parent)
    names = runpy.run_path(str(script), run_name="__main__")
    if script.stem == "pglib_profile":
        # Its solves run in other processes.
        statuses += list(names["comparison"].table["status"])
    if script.stem == "cost_front":
        # It asks for a floor out of reach once, to learn the best λ₂.
        statuses.remove("infeasible")
    assert set(statuses) == {"optimal"}
