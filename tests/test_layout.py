"""Rules on the source that import-linter cannot state."""

import ast
import functools
import re
from pathlib import Path

import kopt_pyomo as kopt

PACKAGE = Path(__file__).parents[1] / "kopt_pyomo"
INTERNALS = {
    ("pyomo_tools", "internals"),
    ("io", "pandapower", "internal"),
}
FILES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


@functools.cache
def all_nodes():
    trees = ((module, ast.parse(path.read_text("utf-8"))) for module, path in FILES.items())
    return [(module, node) for module, tree in trees for node in ast.walk(tree)]


def nodes(kind):
    return [(module, node) for module, node in all_nodes() if isinstance(node, kind)]


def test_private_parts_of_a_library_are_used_in_one_file():
    # These are public members of a named tuple.
    ours = {"_fields", "_asdict", "_replace"}
    ours |= {node.name for _, node in nodes(ast.FunctionDef)}
    ours |= {n.target.id for _, n in nodes(ast.AnnAssign) if isinstance(n.target, ast.Name)}
    found = [
        (module, node) for module, node in nodes(ast.Attribute) if re.match("_[^_]", node.attr)
    ]
    found = [each for each in found if each[0] not in INTERNALS]
    ours |= {node.attr for _, node in found if isinstance(node.ctx, ast.Store) and is_own(node)}
    assert not {(module, node.attr) for module, node in found if node.attr not in ours}


def is_own(attribute):
    return getattr(attribute.value, "id", None) == "self"


def test_only_the_entry_points_know_the_names_of_flow_models():
    for module, node in nodes(ast.Compare):
        sides = (getattr(side, "value", None) for side in (node.left, *node.comparators))
        assert not {"cutset", "exact", "ac"} & set(filter(str.__instancecheck__, sides)) or (
            "hessian_approximation" in ast.unparse(node)
        ), module


def test_the_models_use_public_names_only():
    found = []
    for script in (PACKAGE.parent / "models").rglob("*.py"):
        text = script.read_text(encoding="utf-8")
        found += re.findall(r"(?:from|import) kopt_pyomo\.\S+", text)
        found += set(re.findall(r"\bkopt\.(\w+)", text)) - {*kopt.__all__, "plots", "egret", "cuts"}
    assert not found
