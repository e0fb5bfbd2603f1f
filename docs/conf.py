"""Sphinx settings. The build needs no network, and runs every tutorial."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

import feynkac

DOCS = Path(__file__).parent
SUBMODULES = [name for name in feynkac.__all__ if type(getattr(feynkac, name)) is type(feynkac)]

project, release = "feynkac", feynkac.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme, html_title, html_show_copyright = "furo", "feynkac", False
html_static_path, html_css_files = ["_static"], ["feynkac.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 600, True
nb_merge_streams = True
os.environ.pop("MPLBACKEND", None)  # under any backend but the notebooks' own, no plot is shown

nitpicky, default_role = True, "py:obj"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_google_docstring, napoleon_use_param, napoleon_use_rtype = False, False, False
napoleon_custom_sections = [("Attributes", "params_style")]

shutil.rmtree(DOCS / "tutorials", ignore_errors=True)
(DOCS / "tutorials").mkdir()
for notebook in (DOCS.parent / "tutorials").glob("*.ipynb"):
    shutil.copy(notebook, DOCS / "tutorials")


def resolve(app: Any, env: Any, node: Any, content: Any) -> Any:
    """Link a short public name. Arguments and other libraries' names stay as plain code.

    A name that starts with ``feynkac`` has to exist, and is left for Sphinx to report.
    """
    target = node["reftarget"]
    if node.get("refdomain") != "py" or target.startswith("feynkac"):
        return None
    for prefix in ["feynkac", *(f"feynkac.{name}" for name in SUBMODULES)]:
        is_argument = prefix != "feynkac" and target.islower() and "_" not in target
        link = env.domains["py"].resolve_xref(
            env, node["refdoc"], app.builder, "obj", f"{prefix}.{target}", node, content
        )
        if link is not None and not is_argument and target not in SUBMODULES:
            return link
    return content


def keep_colons(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Stop napoleon from reading the words before a colon as an attribute's type."""
    if what in ("property", "attribute") and lines:
        lines[0] = f": {lines[0]}"


def shorten_classes(*arguments: Any) -> tuple[str | None, str | None]:
    """Show a class that is a default value by its name alone."""
    signature, annotation = arguments[-2:]
    return signature and re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", signature), annotation


def setup(app: Any) -> None:
    app.connect("missing-reference", resolve)
    app.connect("autodoc-process-docstring", keep_colons, priority=100)
    app.connect("autodoc-process-signature", shorten_classes)
