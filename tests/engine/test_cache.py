"""Programs on disk: used when nothing has changed, and never otherwise."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxpen as jp
from jaxpen.jaxprs.fingerprint import fingerprint
from jaxpen.jit import store
from jaxpen.lanes import programs
from jaxpen.solvers import PrimalDual

TARGETS = np.array([0.5, 2.0, 4.0])


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """The store's folder, and a list of each step that is traced and each program that is built."""
    done, step, build = [], PrimalDual.step, programs.build
    monkeypatch.setattr(PrimalDual, "step", lambda *a: done.append("trace") or step(*a))
    monkeypatch.setattr(programs, "build", lambda *a: done.append("build") or build(*a))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with store.kept_by_default():
        yield tmp_path / "jaxpen" / "programs", done


def nearest(limit=3.0, of=lambda x: x, **options):
    """A new problem each time, so that nothing in memory serves it."""
    problem = jp.Problem(lambda x, p: jnp.cosh(of(x) - p), lambda x, p: np.array([limit]) - x)
    return jp.solve_batch(problem, 0.0, TARGETS, **options).x


def test_a_stored_program_needs_no_trace_and_a_damaged_one_is_built_again(kept):
    folder, done = kept
    first = nearest()
    close(first, [0.5, 2, 3])
    np.testing.assert_array_equal(nearest(), first)
    assert done == ["trace", "build"]
    largest = max(folder.iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-9])
    np.testing.assert_array_equal(nearest(), first)
    np.testing.assert_array_equal(nearest(), first)
    assert sorted(done) == ["build", "build", "trace", "trace"]


def test_a_changed_constant_setting_or_rule_is_another_program(kept):
    def with_slope(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(lambda tangent, _, x: slope * tangent)
        return identity

    _, done = kept
    close(nearest(of=with_slope(1.0)), [0.5, 2, 3])
    close(nearest(of=with_slope(1.0)), [0.5, 2, 3])
    assert done.count("build") == 1
    close(nearest(1.0, of=with_slope(1.0)), [0.5, 1, 1])
    nearest(of=with_slope(0.5))
    nearest(of=with_slope(1.0), solver=PrimalDual(bound_push=0.2))
    assert done.count("build") == 4


def test_derivatives_are_stored_too(kept):
    def slopes():
        problem = jp.Problem(lambda x, p: jnp.cosh(x - p), upper=3.0)
        return jax.grad(lambda p: jp.solve_batch(problem, 0.0, p).x.sum())(TARGETS)

    close(slopes(), [1, 1, 0])
    kept[1].clear()
    close(slopes(), [1, 1, 0])
    assert kept[1] == []


def test_nothing_is_stored_unless_it_is_asked_for():
    assert store.program_store() is None


def test_an_entry_is_read_only_whole_and_under_its_own_key(tmp_path, monkeypatch):
    own, random = store.Store(tmp_path), np.random.default_rng(0)
    own.write(b"other", b"other")
    (other,) = tmp_path.iterdir()
    assert own.write(b"key", content := random.bytes(200)) and own.read(b"key") == content
    (path,) = set(tmp_path.iterdir()) - {other}
    whole = path.read_bytes()
    flipped = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole))]
    for damaged in (*flipped, *(whole[:k] for k in range(len(whole))), other.read_bytes()):
        path.write_bytes(damaged)
        assert own.read(b"key") is None
    path.write_bytes(whole)
    assert own.read(b"key") == content
    monkeypatch.setattr(store, "_SOURCE", [b"another release"])
    assert own.read(b"key") is None


def test_the_oldest_entries_make_room_and_a_failed_write_is_no_error(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 2500)
    own = store.Store(tmp_path)
    (notes := tmp_path / "notes").write_text("Not an entry.")
    for age, key in enumerate([b"a", b"b", b"c"]):
        own.write(key, bytes(1000))
        os.utime(own._path(key), (age, age))
    assert [own.read(key) is not None for key in (b"a", b"b", b"c")] == [False, True, True]
    assert not store.Store(notes).write(b"a", b"") and notes.read_text() == "Not an entry."


def test_fingerprints_tell_functions_apart_and_refuse_code():
    table = np.arange(2000.0)
    changed = np.where(table == 1000, 0, table)
    functions = [
        lambda x: x * 2,
        lambda x: x * 2.0000000000000004,
        lambda x: x - 2,
        lambda x: 2 - x,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x + table,
        lambda x: x + changed,
        lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x),
        lambda x: jax.lax.cond(x > 0, jnp.cos, jnp.sin, x),
        lambda x: jax.lax.scan(lambda c, a: (c * a, c), x, table)[0],
        lambda x: jax.lax.scan(lambda c, a: (c * a, c), x, table, reverse=True)[0],
    ]

    def of(function):
        return fingerprint(jax.make_jaxpr(lambda x: function(x))(1.0))

    found = list(map(of, functions))
    assert len(set(found) - {None}) == len(functions) and found == list(map(of, functions))
    assert of(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x)) is None

    class Own(PrimalDual):
        pass

    assert fingerprint(PrimalDual()) and fingerprint(Own()) is None


def test_models_of_one_shape_share_the_solvers_trace(monkeypatch):
    nearest()
    monkeypatch.setattr(PrimalDual, "_advance", None)
    close(nearest(1.0, of=lambda x: 2 * x), [0.25, 1, 1])


def test_a_model_with_only_a_reverse_rule_solves_with_the_store_on(kept):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    close(nearest(of=identity), [0.5, 2, 3])


def test_so_does_one_whose_rule_has_no_derivative(kept):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda tangent, _, x: tangent * jnp.nextafter(1 + 0 * x, 2))
    close(nearest(of=identity, solver="powell"), [0.5, 2, 3], 1e-3)
