"""Each mistake is refused at the call, in words that name the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp


def norm(x, args):
    return jnp.sum(x**2)


PLAIN = jp.Problem(norm)
X0 = [1.0, 2.0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.solve(jp.Problem(lambda x, a: x**2), X0), "`objective` must return one scalar"),
        (lambda: jp.Problem(lambda x: x), r"`objective` must take 2 argument"),
        (lambda: jp.Problem(norm, ineq=lambda x: x), r"`ineq` must take 2 argument"),
        (lambda: jp.Problem(norm, eq=[norm, norm]), "`eq` must be one function"),
        (lambda: jp.Problem(norm, lower=lambda x, a: 0.0), "`lower` must take 1 argument"),
        (
            lambda: jp.solve(jp.Problem(norm, ineq=lambda x, a: x >= 0), X0),
            "`ineq` must return real numbers",
        ),
        (lambda: jp.solve(jp.Problem(norm, ineq=lambda x, a: None), X0), "`ineq` returned None"),
        (lambda: jp.solve(jp.Problem(norm, lower=[0.0] * 3), X0), "`lower` has shape"),
        (lambda: jp.solve(jp.Problem(norm, upper={"b": 1.0}), {"a": 1.0}), "`upper` has shape"),
        (
            lambda: jp.solve(jp.Problem(norm, lower=[0.0, 2.0], upper=1.0), X0),
            r"`lower` exceeds `upper` for x\[1\]",
        ),
        (
            lambda: jp.solve_batch(PLAIN, np.ones((3, 2)), np.ones(4), in_axes=0),
            "`x0` has 3, `args` has 4",
        ),
        (
            lambda: jp.solve_batch(PLAIN, X0, {"p": np.ones(4), "q": 1.0}),
            r"`args\['q'\]` has shape \(\)",
        ),
        (lambda: jp.solve_batch(PLAIN, X0, None), "`in_axes` maps no array"),
        (
            lambda: jp.solve(jp.Problem(lambda x, a: np.sin(x).sum()), X0),
            "cannot trace `objective`.*on_host",
        ),
        (
            lambda: jp.solve(jp.Problem(norm, eq=lambda x, a: x if x[0] > 0 else -x), X0),
            "cannot trace `eq`",
        ),
        (lambda: jp.solve(PLAIN, X0, solver="ivfp"), "Did you mean 'ivpf'"),
        (lambda: jp.solve(jp.Problem(norm, eq=norm), X0, solver="complex"), "cannot take `eq`"),
        (lambda: jp.solve(PLAIN, np.ones(1_000_001)), "matrix_free"),
        (lambda: jp.solve(PLAIN, X0, tol=0.0), "`tol` must be a positive"),
        (lambda: jp.solve(PLAIN, X0, max_steps=-1), "`max_steps` must be"),
        (lambda: jp.solve(PLAIN, {"a": "one"}), r"`x0\['a'\]` must be real"),
        (lambda: jp.solve(PLAIN, np.ones(2, np.float16)), "float32 or float64"),
        (lambda: jp.solve(PLAIN, X0, warm_start=X0), "`warm_start` must be an earlier"),
        (
            lambda: jp.solve(PLAIN, [1.0], warm_start=jp.solve(PLAIN, X0)),
            "`warm_start` has variables",
        ),
        (lambda: jp.SUMT(jp.penalties.Exterior(power=1)), "has a kink"),
        (lambda: jp.penalties.IVPF(c0=-1.0), "`c0` of IVPF must be positive"),
        (lambda: jp.penalties.LVPF(shape="best"), "`shape` must be a number or one of"),
        (lambda: jp.problems.get("hs17"), "Did you mean 'hs71'"),
    ],
)
def test_the_error_names_the_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_crossed_bounds_are_a_status_when_traced():
    def status(lower):
        return jp.solve(jp.Problem(norm, lower=lower, upper=1.0), X0).status

    assert jax.vmap(status)(np.array([0.0, 2.0])).tolist() == [
        jp.Status.success,
        jp.Status.invalid_bounds,
    ]
