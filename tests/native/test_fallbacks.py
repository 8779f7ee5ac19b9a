"""Whatever JAX allows, the native back end gets right or hands back."""

import subprocess
import sys
import textwrap

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from native import random_programs

import jaxpen as jp
from jaxpen.jit import resources
from jaxpen.modelling.tracing import form_of


def test_random_programs_agree_with_xla():
    paths = [random_programs.check_values(seed) for seed in range(20)]
    assert {"compiled", "interpreted", "arrays"} == set(paths) and paths.count("arrays") < 9


@pytest.mark.slow
def test_random_programs_agree_when_rolled():
    paths = [random_programs.check_values(seed, rolled=True) for seed in range(12)]
    assert paths.count("arrays") < 6


@pytest.mark.slow
def test_patterns_of_random_programs_miss_nothing():
    assert sum(map(random_programs.check_pattern, range(15))) > 30


def nearest(target):
    return jp.Problem(lambda x, a: jnp.sum((x - target(a)) ** 2))


STAMPS = np.array([3 * 10**12, -5 * 10**12])


@pytest.mark.parametrize(
    ("target", "args", "expected", "reason"),
    [
        (jnp.abs, np.complex64([8 + 6j]), 10, "complex64"),
        (lambda a: a / np.float32(2**63), np.uint64([2**63 + 2**62]), 1.5, "uint64"),
        (lambda a: a.astype(np.float32), np.float16([0.25]), 0.25, "float16"),
        (lambda a: 1.0 * jax.random.key_data(a)[1], jax.random.key(7), 7, "key"),
        (lambda a: jnp.asarray(STAMPS)[a].astype(np.float32) / 1e12, np.int32(1), -5, ""),
        (lambda a: (a.astype(np.int64) + a).astype(np.float32) / 2**30, np.int32(2**30), 2, ""),
        (lambda a: a.astype(np.int64).astype(np.float32) / 2**32, np.float32(2**33), 2, ""),
        (lambda a: jnp.asarray(np.uint8([3, 200]))[a] * np.float32(0.01), np.int32(1), 2, ""),
        (lambda a: a.at[0].apply(lambda v: v), np.float32([3]), 3, "apply"),
        (lambda a: lax.top_k(a, 1)[0], np.float32([1, -np.nan, 2]), 2, ""),
    ],
)
def test_types_and_primitives_in_a_float32_solve(target, args, expected, reason):
    call = nearest(target), np.zeros(1, np.float32), args
    (route,) = jp.explain(jp.solve, *call)
    assert reason in route.reason and (route.path == "arrays") == bool(reason)
    close(jp.solve(*call).x, expected, 1e-4)


@pytest.mark.parametrize(
    "kinds",
    [
        lambda: jnp.asarray(np.arange(30, dtype=np.uint64) % 3),
        lambda: jax.random.randint(jax.random.key(0), (30,), 0, 3),
    ],
)
@pytest.mark.slow
def test_a_pattern_keeps_what_an_opaque_mask_may_choose(kinds):
    def rows(x, a):
        return jnp.where((kind := kinds()) == 0, x, jnp.where(kind == 1, x + jnp.roll(x, 1), 0)) - a

    matrix = jax.jacfwd(rows)(np.zeros(30), 0.0)
    used = np.asarray(matrix.any(1))
    sol = jp.solve(jp.Problem(lambda x, a: x @ x, eq=rows), np.zeros(30), 1.0 * used)
    close(sol.x, np.linalg.pinv(matrix) @ used)


def _named(name, function):
    function.__name__ = name
    return jax.jit(function)


KNOTS = np.array([0.0, 1, 2])


@pytest.mark.parametrize(
    ("function", "kinks"),
    [
        (lambda x: jnp.hypot(x, 1.0), 3),
        (lambda x: jax.vmap(jnp.hypot)(x, x[::-1]), 3),
        (lambda x: jax.vmap(jnp.interp, (0, None, None))(x, KNOTS, KNOTS**2), 9),
        (lambda x: _named("hypot", lambda a, b: a * b)(x, x), 0),
        (lambda x: _named("hypot_3d", lambda a, b, c: a + b * c)(*x), 0),
        (lambda x: _named("interp", lambda a, b, t: a + t * (b - a))(x, 2 * x, x), 0),
        (lambda x: 2 / jnp.linalg.norm(x) + jnp.log(jnp.abs(x)) + (3 * jnp.abs(x)) ** -6, 0),
        (lambda x: 1 / (1 + jnp.abs(x)) + x / jnp.linalg.norm(x), 4),
        (lambda x: jax.jit(lambda x: x ** jnp.array([0.5, 1, 2]))(x), 0),
    ],
)
def test_functions_are_not_known_by_their_names(function, kinks):
    assert form_of(jp.Problem(lambda x, a: function(x).sum()), np.ones(3), None).kinks == kinks


def test_tables_that_vmap_has_stacked_are_not_one_table():
    tables = np.array([[4.0, 1, 3], [2, 0, 5], [9, 7, 8]])
    lookup = jax.vmap(jnp.interp, (0, None, 0))
    problem = jp.Problem(lambda x, a: jnp.sum((x - 3) ** 2 + lookup(x, KNOTS, tables) + abs(x)))
    close(jp.solve(problem, np.full(3, 4.0)).x, 2.5)


def test_a_primitive_is_not_known_by_its_name():
    double = Primitive("neg")
    double.def_abstract_eval(lambda x: x)
    mlir.register_lowering(double, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))
    ad.deflinear(double, lambda t: [double.bind(t)])
    batching.defvectorized(double)
    close(jp.solve(nearest(double.bind), np.zeros(1), np.ones(1)).x, 2)


@pytest.mark.slow
def test_a_callback_in_a_branch_that_is_not_taken_is_not_called():
    def decayed(x, end):
        term, solver = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.Euler()
        return diffrax.diffeqsolve(term, solver, 0.0, end, 0.5, 1.0, x[0], max_steps=4).ys[0]

    def objective(x, end):
        x = eqx.error_if(x, jnp.any(x > 1e6), "too large")
        return (decayed(x, end) - 0.25) ** 2 + jnp.sum((x[1:] - 1) ** 2)

    close(jp.solve(jp.Problem(objective), np.zeros(24), 1.0).x, 1, 1e-6)


def test_debugging_switches():
    problem = nearest(lambda a: 2 * a)
    with jax.disable_jit():
        close(jax.grad(lambda a: jp.solve(problem, np.zeros(1), a).x[0])(1.0), 2)
        close(jp.solve_batch(problem, 0.0, np.ones(2)).x, 2)
    with jax.debug_nans(True):
        close(jax.jit(lambda a: jp.solve(problem, np.zeros(1), a).x)(1.0), 2)
        with pytest.raises(FloatingPointError):  # A history is padded with NaN.
            jp.solve(problem, np.zeros(1), 1.0, history=True)


def test_a_long_loop_stays_a_loop():
    def objective(x, a):
        return (lax.fori_loop(0, 40_000, lambda i, y: y + x / 40_000, 0.0) - 1) ** 2

    (route,) = jp.explain(jp.solve, jp.Problem(objective), 0.0)
    assert route.rolled and route.operations < 10_000
    close(jp.solve(jp.Problem(objective), 0.0).x, 1)


def in_a_process(code):
    head = (
        "import os, pickle, signal, threading, jax, jax.numpy as jnp, numpy as np, jaxpen as jp\n"
    )
    command = [sys.executable, "-c", head + textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines(), done.stderr


@pytest.mark.slow
def test_a_signal_ends_a_solve_that_would_never_end():
    lines, _ = in_a_process("""
        def objective(x, a):
            return (x - jax.lax.while_loop(lambda v: v < a, jnp.sin, 1.0)) ** 2

        def too_late(*_):
            raise TimeoutError

        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGUSR1, too_late)
        solve = jax.jit(lambda a: jp.solve_batch(jp.Problem(objective), 0.0, a).x)
        for number, count in (signal.SIGINT, 1), (signal.SIGUSR1, 1), (signal.SIGINT, 200):
            solve(np.zeros(count)).block_until_ready()
            threading.Timer(0.3, os.kill, (os.getpid(), number)).start()
            try:
                solve(np.where(np.arange(count) == count - 1, 2.0, 0.0)).block_until_ready()
            except (KeyboardInterrupt, TimeoutError) as error:
                print(type(error).__name__, solve(np.zeros(count))[0].round(3), flush=True)
    """)
    assert lines == ["KeyboardInterrupt 1.0", "TimeoutError 1.0", "KeyboardInterrupt 1.0"]


@pytest.mark.slow
def test_an_executable_from_another_process_runs_or_raises(tmp_path):
    head = f"""
        from jax.experimental import serialize_executable as saved
        from pathlib import Path
        path, functions = Path({str(tmp_path / "solves")!r}), (jnp.arctan, jax.lax.digamma)
        def solve(function):
            return lambda a: jp.solve(jp.Problem(lambda x, a: (x - function(a)) ** 2), 0.0, a).x
    """
    in_a_process(f"""{head}
        compiled = [jax.jit(solve(function)).lower(1.0).compile() for function in functions]
        path.write_bytes(pickle.dumps(list(map(saved.serialize, compiled))))
    """)
    lines, _ = in_a_process(f"""{head}
        solve(jnp.sin)(1.0)
        for parts in pickle.loads(path.read_bytes()):
            try:
                print(f"{{saved.deserialize_and_load(*parts)(1.0):.4f}}")
            except jax.errors.JaxRuntimeError as error:
                print("another process" in str(error))
    """)
    assert lines == ["0.7854", "True"]


@pytest.mark.slow
def test_an_interface_that_xla_refuses_ends_in_arrays():
    lines, warnings = in_a_process("""
        from jaxpen.native.runtime import process
        process.INTERFACE_VERSION = 999
        problem = jp.Problem(lambda x, a: (x - 2) ** 2)
        print(jp.explain(jp.solve, problem, 0.0)[0].path, f"{jp.solve(problem, 0.0).x:.3f}")
    """)
    assert lines == ["arrays 2.000"] and "native back end is off" in warnings


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000\n", "memory.max": "4096\n"}, (2.5, 4096)),
        ("0::/job/step", {"job/cpu.max": "100 100", "job/step/cpu.max": "max 100"}, (1, np.inf)),
        (
            "4:memory:/hidden\n1:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": "8192",
                "cpu,cpuacct/cpu.cfs_quota_us": "50",
                "cpu,cpuacct/cpu.cfs_period_us": "100",
            },
            (0.5, 8192),
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "9"}, (np.inf, np.inf)),
        ("nonsense\n0::/", {"cpu.max": "1 0", "memory.max": "é"}, (np.inf, np.inf)),
    ],
)
def test_the_quotas_of_a_container(tmp_path, groups, files, expected):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert resources.quotas(tmp_path) == expected


def test_cores_and_memory_keep_within_the_quotas(monkeypatch):
    monkeypatch.setattr(resources, "quotas", lambda: (0.5, 1e6))
    assert resources.usable_cores() == 1
    with pytest.raises(ValueError, match="too many for a dense solver"):
        jp.solve(jp.Problem(lambda x, a: jnp.sum(x**2) ** 2), np.ones(200))
