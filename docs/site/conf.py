"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so that the links which work on a Git host work on the
site too. What only Sphinx would understand is added to the pages here, as they are read.
"""

import inspect
import re
import shutil

from docutils import nodes
from latex2mathml.converter import convert

import kopt_pyomo as kopt

project, release = "kopt_pyomo", kopt.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
UNLISTED = ["cases/README", "kopt_pyomo/data/README"]
include_patterns = ["*.md", "docs/**.md", *(f"{page}.md" for page in UNLISTED)]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"
add_module_names = False

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
html_math_renderer = "mathml"


def sidebar(readme):
    """One list of pages for each table in the README's section "Manual"."""
    manual = readme.partition("\n## Manual\n")[2].partition("\n## ")[0]
    for caption, rows in re.findall(r"^\| (.*?) \|.*\n((?:\|.*\n)+)", manual, re.M):
        pages = re.findall(r"\]\((\S+?)\.md\)", rows)
        if "docs/api" in pages:
            pages.insert(pages.index("docs/api") + 1, "docs/site/docstrings")
        yield "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"])


def docstrings():
    plots = [f"plots.{name}" for name in kopt.plots.__all__]
    egret = [f"egret.{name}" for name in kopt.egret.__all__]
    for name in [*sorted(kopt.__all__, key=str.lower), *egret, *plots]:
        if inspect.isclass(getattr(kopt, name, None)):
            directive = f".. autoclass:: kopt_pyomo.{name}\n   :members:"
        else:
            directive = f".. autofunction:: kopt_pyomo::{name}"
        yield f"```{{eval-rst}}\n{directive}\n```"


def complete_page(app, name, source):
    if name == root_doc:
        source[0] = "\n\n".join([source[0], *sidebar(source[0])])
    elif name == "docs/site/docstrings":
        source[0] = "\n\n".join([source[0], *docstrings()])
    elif name in UNLISTED:
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def is_internal(app, kind, name, member, skip, options):
    """Of a class's members, exactly the public ones have an example."""
    return skip or "Example:" not in (member.__doc__ or "")


def hide_internal_constructor(app, kind, name, member, options, signature, returns):
    """Users receive a class that has only attributes, and never build it."""
    if kind == "class" and "Attributes:" in member.__doc__ and "Args:" not in member.__doc__:
        return "", None
    return None


def keep_bars_and_stars(app, kind, name, member, options, lines):
    """In our docstrings |x| is a magnitude and *index an argument, and neither is markup."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = in_example or line == "Example:"
        if not in_example and not re.match(r" +\*+\w+:", line):
            lines[number] = re.sub(r"(`.*?`)|[|*]", lambda found: found[1] or f"\\{found[0]}", line)


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def write_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("autodoc-skip-member", is_internal)
    # This must run before Napoleon, whose priority is 500, writes markup of its own.
    app.connect("autodoc-process-docstring", keep_bars_and_stars, priority=400)
    app.connect("autodoc-process-signature", hide_internal_constructor)
    app.connect("build-finished", write_index)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
