"""Imports run one way."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "kopt_pyomo"
LAYERS = [
    {"errors", "laplacian", "limits", "graphs", "network"},
    {"numerics", "io"},
    {"modeling"},
    {"solvers"},
    {"tables", "text", "analysis", "certificate", "result", "optimization"},
    {"studies"},
    {"cli", "plots", "registration", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
FILES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    """The package's own modules that this one imports, and the outside packages."""
    own, outside = set(), set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            outside |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            outside.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for name in (alias.name for alias in node.names):
                choices = [(*base, name), (*base, name, "__init__"), base, (*base, "__init__")]
                own |= set([choice for choice in choices if choice in FILES][:1])
    return own, outside


IMPORTS = {module: imports(module) for module in FILES}


@pytest.mark.parametrize("part", sorted(LEVEL))
def test_a_layer_uses_only_those_below(part):
    found = [IMPORTS[module] for module in FILES if module[0] == part]
    used = {other[0] for own, _ in found for other in own}
    assert found
    assert not {other for other in used if LEVEL[other] > LEVEL[part]}
    if LEVEL[part] <= 1:
        assert not used & LAYERS[1] - {part}
        assert not any("pyomo" in outside for _, outside in found)


def test_there_are_no_import_cycles():
    order = graphlib.TopologicalSorter({module: own for module, (own, _) in IMPORTS.items()})
    assert {module[0] for module in order.static_order()} == set(LEVEL)
