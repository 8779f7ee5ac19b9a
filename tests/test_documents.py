"""The notebooks, and the examples in the README and the docs, run as written."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxpen as jp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
@pytest.mark.slow_for("derivatives")
def test_examples_and_links(path, tmp_path, monkeypatch, capsys):
    """A page's Python blocks run in order, and `print(...)  # text` must print that text."""
    monkeypatch.chdir(tmp_path)
    text, names = path.read_text(), {}
    if "import torch" in text:
        pytest.importorskip("torch")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
        printed = capsys.readouterr().out
        for promised in re.findall(r"^print\(.*\)  # (.*)$", block, re.MULTILINE):
            assert promised in printed
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (path.parent / target).exists()


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in (jp, jp.penalties, jp.solvers, jp.inner, jp.lab, jp.plot, jp.problems):
        assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", reference)] == []
