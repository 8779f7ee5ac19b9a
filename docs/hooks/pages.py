"""MkDocs hooks, which add the pages that are not Markdown files in `docs`, and set formulas.

The sources link to one another as they lie in the repository, so that they read well there too.
"""

import importlib
import inspect
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
# Pages of the site, by their place in the repository.
_OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md", "LICENSE": "licence.md"}
_MODULES = [
    "",
    "solvers",
    "solvers.stops",
    "inner",
    "hessians",
    "penalties",
    "lab",
    "plot",
    "problems",
]
# Users call these classes' methods. Those of solvers and minimisers are internal.
_WITH_MEMBERS = {"AbstractPenalty", "HessianComparison", "Reference", "Solution", "Status", "Study"}
_WITH_MEMBERS |= {"ImportedModel", "Named"}


def _place(source: str) -> str:
    """From a path in the repository to one in the site."""
    return _OUTSIDE.get(source, source.removeprefix("docs/").replace(".ipynb", ".md"))


def _relinked(text: str, source: str) -> str:
    def moved(link: re.Match) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        return "](" + posixpath.relpath(_place(target), posixpath.dirname(_place(source)) or ".")

    return re.sub(r"\]\((?!https?:|#)([^)#]+)", moved, text)


def _notebook(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """Its page and pictures, from the stored outputs. The tests run it."""
    resources = {"output_files_dir": path.stem}
    text, resources = MarkdownExporter().from_notebook_node(nbformat.read(path, 4), resources)
    source = f"notebooks/{path.name}"
    yield _place(source), _relinked(text, source) + f"\n\n[Download this notebook](./{path.name})\n"
    yield source, path.read_bytes()
    yield from ((f"notebooks/{name}", data) for name, data in resources["outputs"].items())


def _reference(name: str) -> str:
    """A page with an entry for each of the module's public names."""
    module, entries = importlib.import_module(name), []
    for member in module.__all__:
        if not inspect.ismodule(getattr(module, member)):
            option = "show_if_no_docstring: true" if member in _WITH_MEMBERS else "members: false"
            entries.append(f"::: {name}.{member}\n    options: {{{option}}}")
    return "\n\n".join([f"# {name}", inspect.getdoc(module) or "", *entries])


def _generated() -> Iterator[tuple[str, str | bytes]]:
    for source, place in _OUTSIDE.items():
        text = _relinked((ROOT / source).read_text(), source)
        yield place, "# Licence\n\n" * (source == "LICENSE") + text
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        yield from _notebook(path)
    for module in _MODULES:
        name = f"jaxpen.{module}".rstrip(".")
        yield f"reference/{name}.md", _reference(name)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for place, content in _generated():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if not page.file.generated_by:
        markdown = _relinked(markdown, f"docs/{page.file.src_uri}")

    # Browsers draw MathML themselves, so the site needs no script from elsewhere.
    def formula(found: re.Match) -> str:
        return f'<div class="formula">{convert(found[1], display="block")}</div>'

    return re.sub(r"^\$\$(.+?)\$\$$", formula, markdown, flags=re.MULTILINE | re.DOTALL)
