"""The command line."""

import io
from pathlib import Path

import pandas as pd
import pytest
from helpers import close

import jaxpen as jp
from jaxpen.cli import main

MODEL = str(Path(__file__).parents[1] / "data" / "model.py")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("cases.csv").write_bytes("Fields\nsite;Length\nÅs;8,0\n=x;16\n".encode("cp1252"))
    Path("typo.csv").write_text("lenght,sides\n8,2\n")
    Path("broken.py").write_text(
        "import jaxpen\nproblem = jaxpen.Problem(lambda x, a: x * a['k'])\nx0 = 1.0\nargs = {}\n"
    )
    Path("empty.py").write_text("")

    def call(command):
        words = [MODEL if word == "MODEL" else word for word in command.split()]
        code = main(words + ["--no-cache"] * (words[0] != "problems"))
        return code, *capsys.readouterr()

    return call


def test_problems(run):
    code, out, _ = run("problems")
    assert code == 0
    assert [line.split()[0] for line in out.splitlines()[1:]] == jp.problems.names()


def test_solve(run):
    code, out, _ = run("solve MODEL --set length=20 --plot run.svg")
    assert (code, "w = 5" in out) == (0, True)
    assert "<svg" in Path("run.svg").read_text()
    assert run("solve unbounded_parabola")[0] == 1


def test_sweep_a_table(run):
    code, out, _ = run("sweep MODEL --table cases.csv --out results.csv --plot results.png")
    assert (code, "2 of 2 cases solved" in out) == (0, True)
    results = pd.read_csv("results.csv")
    assert results["site"].tolist() == ["Ås", "'=x"]
    close(results["w"], [2, 4])
    assert Path("results.png").read_bytes().startswith(b"\x89PNG")


def test_sweep_a_grid_with_a_failure(run):
    code, out, _ = run("sweep MODEL --grid length=-4:8:2 --grid sides=1,2 --out s.npz")
    assert (code, "2 infeasible" in out) == (1, True)
    close(jp.load("s.npz").solution.x["w"][2:], [4, 2])


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve hs17", "Did you mean 'hs71'"),
        ("solve missing.py", "No such file"),
        ("solve empty.py", "has no `problem`"),
        ("solve broken.py", "broken.py, line 2: KeyError"),
        ("solve hs71 --solver newton", "Unknown `solver` preset"),
        ("solve hs71 --set produkt=3", "Did you mean 'product'"),
        ("sweep hs71 --grid product=1:2", "FIRST:LAST:COUNT"),
        ("sweep hexagon --grid a=1", "no parameters"),
        ("sweep MODEL --table typo.csv", "Did you mean 'length'"),
        ("sweep MODEL --table none.csv", "No such file"),
        ("sweep MODEL --table cases.csv --out ./cases.csv", "already an input"),
        ("sweep MODEL --table cases.csv --out nowhere/out.csv", "does not exist"),
        ("sweep MODEL --table cases.csv --plot out.doc", "picture format"),
    ],
)
def test_a_mistake_gets_one_line(run, command, words):
    code, _, err = run(command)
    assert code == 2
    assert words in err
    assert err.count("\n") == 1


def test_a_workbook_in_and_any_format_out(run):
    with pd.ExcelWriter("cases.xlsx") as book:
        for name, lengths in (("old", [4]), ("new", [8, 16])):
            pd.DataFrame({"Length": lengths}).to_excel(book, sheet_name=name, index=False)
    for name, read in (("out.xlsx", pd.read_excel), ("out.parquet", pd.read_parquet)):
        code, out, _ = run(f"sweep MODEL --table cases.xlsx --sheet new --polish --out {name}")
        assert (code, "0 cases improved" in out) == (0, True)
        close(read(name)["w"], [2, 4])
    code, _, err = run("sweep MODEL --grid length=1:2:2000000 --out big.xlsx")
    assert (code, "at most 1,048,575 cases" in err) == (2, True)


def test_a_label_that_the_terminal_cannot_show(run, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", terminal)
    assert run("sweep MODEL --table cases.csv")[0] == 0
    assert rb"\xc5s" in terminal.buffer.getvalue()
