"""The `.nl` reader, and AMPL's protocol."""

import gzip
import re
import struct
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import jaxpen as jp
from jaxpen.cli import main

DATA = Path(__file__).parent.parent / "data"
# The most of `x + y - (x y - 2)^2`, on `x^2 + y^2 = 4` and `1 <= x - y <= 3`. It defines `x y`.
TEXT = (DATA / "circle.nl").read_bytes()


def one_row(body):
    """A file whose objective is this expression, in two variables."""
    header = "g3 1 1 0\n2 0 1 0 0\n0 1\n0 0\n0 2 0\n0 0 0 1\n0 0 0 0 0\n0 0\n0 0\n0 0 0 0 0\n"
    return header + "O0 0\n" + "\n".join(body.split()) + "\nb\n3\n3\n"


@pytest.mark.parametrize(
    ("body", "value", "slopes"),
    [
        ("o4 v0 v1", 1.25, [1, 1]),
        ("o6 v0 v1", 4.25, [1, -1]),
        ("o11 3 v0 v1 n0", -1.5, [0, 1]),
        ("o12 3 v0 v1 s2", 2.75, [1, 0]),
        ("o55 v0 v1", -1, [0, 0]),
        ("o57 v1 n0", -2, [0, 0]),
        ("o58 v0 l1", 2.7, [0, 0]),
        ("o48 v1 n1.5", -np.pi / 4, [0, 1 / 3]),
        ("o59 3 o28 v0 v1 o29 v1 v0 o30 v0 v1", 2, [0, 0]),
        ("o35 o20 o22 v0 v1 o34 o24 v0 v1 o77 v1 o39 v1", 2.25, [0, -3]),
        ("o35 o73 o70 2 n1 v0 o71 2 n0 n0 o43 v1 o76 v0 n2", 7.5625, [5.5, 0]),
        ("o64 3 n-1 n-2 n3 n1 n5 v0", 11.75, [5, 0]),
        ("o64 3 n-1 n-1 n3 n1 n5 v1", -2.5, [0, -1]),
    ],
)
def test_operations_that_only_ampl_writes(body, value, slopes, tmp_path):
    (path := tmp_path / "m.nl").write_text(one_row(body))
    found = jax.value_and_grad(jp.read_nl(path).problem.objective)(np.array([2.75, -1.5]), {})
    assert_allclose(np.append(*found), [value, *slopes])


def test_text_binary_and_gzip_are_one_model(tmp_path):
    """The binary file was written from the text by AMPL's own library."""
    (tmp_path / "packed.nl.gz").write_bytes(gzip.compress(TEXT))
    (tmp_path / "windows.nl").write_bytes(b"\xef\xbb\xbf" + TEXT.replace(b"\n", b"\r\n"))
    (tmp_path / "plain.nl").write_bytes(TEXT)
    paths = [
        *(tmp_path / name for name in ("plain.nl", "packed.nl.gz", "windows.nl")),
        DATA / "circle_binary.nl",
    ]
    for model in map(jp.read_nl, paths):
        found = jp.solve(model.problem, model.x0, model.args)
        assert_allclose(found.x, (np.sqrt(7) + np.array([1, -1])) / 2)
        assert_allclose(model.sense * found.objective, np.sqrt(7) - 0.25)
        assert_allclose(model.suffixes["variables"]["priority"], [0, 7])
        assert_allclose(model.suffixes["constraints"]["scale"], [0.5, 0])


def test_names_come_from_the_files_beside_it(tmp_path):
    (tmp_path / "m.nl").write_bytes(TEXT)
    (tmp_path / "m.col").write_text("at['far end']\nat['near']\n")
    (tmp_path / "m.row").write_text("ring\ngap\ngain\n")
    model = jp.read_nl(tmp_path / "m.nl")
    assert model.x0["at['far end']"] == 2
    assert model.problem.ineq(model.x0, {}).keys() == ["gap.lower", "gap.upper"]
    (tmp_path / "m.col").write_text("a\n")
    with pytest.warns(UserWarning, match="1 names for 2"):
        jp.read_nl(tmp_path / "m.nl")


@pytest.mark.parametrize("name", ["circle.nl", "circle_binary.nl"])
@pytest.mark.slow_for("circle_binary.nl")
def test_every_cut_is_refused_and_damage_never_crashes(name, tmp_path):
    whole, path, random = (DATA / name).read_bytes(), tmp_path / "m.nl", np.random.default_rng(0)
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"m\.nl, (line|byte) \d+"):
            jp.read_nl(path)
    words = [
        b"-1",
        b"9999999999",
        b"1e999",
        b"nan",
        b"\n",
        b"o54\n",
        b"\xff",
        struct.pack("<i", 2**31 - 1),
    ]
    refused = 0
    for _ in range(1500):
        at, word = random.integers(len(whole)), random.bytes(1)
        word = words[random.integers(len(words))] if random.random() < 0.5 else word
        path.write_bytes(whole[:at] + word + whole[at + random.integers(4) :])
        try:
            jp.read_nl(path)
        except ValueError as error:
            assert re.search(r"line \d|byte \d|integer|limits|objective|no free", str(error))
            refused += 1
    assert refused > 500


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b" 2 2 1 1 1", b" 2000000000 2 1 1 1", "line 2: it has 2,000,000,000 variables"),
        (b" 0 0 0 0 0\t# discrete", b" 0 1 0 0 0\t# discrete", "integer variables.*relax"),
        (b" 1 1 0 0 0 0", b" 1 1 1 0 0 0", "line 3: it has complementarity"),
        (b" 0 0 0 1\t", b" 0 1 0 1\t", "imported functions"),
        (b"priority", b"sosno", "special ordered sets"),
        (b"\nv2\n", b"\nv3\n", r"line \d+: there is no variable 3"),
        (b"\nn-2\n", b"\nn-2,5\n", r"line \d+: expected a number, but found '-2,5'"),
    ],
)
def test_refusals_name_their_cause(old, new, words, tmp_path):
    (tmp_path / "m.nl").write_bytes(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=words):
        jp.read_nl(tmp_path / "m.nl")


def test_a_packed_file_past_the_limit_is_refused(tmp_path):
    (tmp_path / "m.nl.gz").write_bytes(gzip.compress(bytes(2**24), 1) * 17)
    with pytest.raises(ValueError, match="more than 256 MiB"):
        jp.read_nl(tmp_path / "m.nl.gz")


@pytest.mark.slow
def test_pyomo_calls_the_command_as_it_calls_any_ampl_solver(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    command, m = str(Path(sys.executable).with_name("jaxpen")), pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.gain = pyo.Objective(expr=3 * m.x + m.y, sense=pyo.maximize)
    m.ring = pyo.Constraint(expr=m.x**2 + m.y**2 <= 5)
    m.dual, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solver = pyo.SolverFactory("asl", executable=command)
    solver.options.update({"solver": command, "max_iter": 50})
    pyo.assert_optimal_termination(solver.solve(m))
    assert_allclose([m.y.value, m.dual[m.ring], m.ipopt_zU_out[m.x]], [2, 0.25, 2.5], atol=1e-7)
    program = "import sys, jaxpen_command as c; c.main(); print('jax' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", program, "-v"], text=True)
    assert printed.split() == ["jaxpen", jp.__version__, "False"]


def test_the_command_solves_files_and_sweeps_modellers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setenv("jaxpen_options", "max_iter 1 linear_solver=ma27")
    Path("m.nl").write_bytes(TEXT)
    assert main(["m", "-AMPL"]) == 0 and "objno 0 400" in Path("m.sol").read_text()
    assert "ignores these options: linear_solver" in capsys.readouterr().err
    assert main(["solve", "m.nl"]) == 0 and "own objective is 2.39575" in capsys.readouterr().out
    for source in (
        "import casadi\no = casadi.Opti()\nx, goal = o.variable(), o.parameter(2)\n"
        "o.minimize((x - goal[0] - goal[1]) ** 2)\no.set_value(goal, 0)",
        "import casadi\nx, q = casadi.SX.sym('x'), casadi.SX.sym('goal', 2)\n"
        "nlp = dict(x=x, p=q, f=(x - q[0] - q[1]) ** 2)",
        "import pyomo.environ as o\nm = o.ConcreteModel()\nm.x = o.Var()\n"
        "m.goal = o.Param([0, 1], default=0, mutable=True)\n"
        "m.f = o.Objective(expr=(m.x - m.goal[0] - m.goal[1]) ** 2)",
    ):
        Path("m.py").write_text(source)
        assert (
            main(
                ["sweep", "m.py", "--set", "goal[0]=10", "--grid", "goal[1]=1,2", "--out", "s.npz"]
            )
            == 0
        )
        assert_allclose(np.ravel(jp.load("s.npz").solution.x), [11, 12])
