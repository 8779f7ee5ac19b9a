"""Penalty functions against their formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from jaxpen import penalties


def derivatives(phi, c):
    return [float(f(c)) for f in (phi, jax.grad(phi), jax.grad(jax.grad(phi)))]


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("c", [-0.3, 0.05, 0.2, 0.7])
def test_variable_penalties(p, c):
    c0, shape, t = 0.2, 0.4, c / 0.2 - 1
    kind = {1: penalties.LVPF, 2: penalties.IVPF}.get(p)
    phi = kind(c0=c0, shape=shape) if kind else penalties.VariablePenalty(c0, shape, order=p)

    def barrier(c):
        return -np.log(c) if p == 1 else c ** (1 - p) / (p - 1)

    below = (
        barrier(c0) + c0 ** (1 - p) * (shape * t**3 + p * t**2 / 2 - t),
        c0**-p * (3 * shape * t**2 + p * t - 1),
        c0 ** (-p - 1) * (6 * shape * t + p),
    )
    close(
        derivatives(phi, c), below if c < c0 else [barrier(c), -(c**-p), p * c ** (-p - 1)], 1e-12
    )


@pytest.mark.parametrize(
    ("rule", "inverse", "log"),
    [
        ("zero_error", 1, 2 / 3),
        ("positive_definite", 1 / 3, 1 / 6),
        ("safeguarded", 1 / 6, 1 / 12),
        ("minimax", (4 + 20**0.5) / 6, (3 + 10**0.5) / 6),
        ("smallest", 1, 2 / 3),
    ],
)
def test_shape_rules_at_feasible_points(rule, inverse, log):
    c = jnp.array([1.0, 2.0])
    close(
        [kind(shape=rule).fitted(c).shape for kind in (penalties.IVPF, penalties.LVPF)],
        [inverse, log],
    )


@pytest.mark.parametrize("kind", [penalties.IVPF, penalties.LVPF])
def test_each_rule_meets_its_aim(kind):
    c = jnp.array([-0.4, -0.1, 0.02, 3.0])

    def fitted(rule):
        return kind(c0=0.1, shape=rule).fitted(c)

    close(fitted("zero_error").error_term(c)[0], 0)
    close(fitted("zero_sum").error_term(c)[:3].sum(), 0)
    close(derivatives(fitted("positive_definite"), -0.4)[2], 0)
    errors = fitted("minimax").error_term(jnp.linspace(-0.4, 0.1, 2001))
    close(errors.max(), -errors.min(), 1e-5)
    assert fitted("safeguarded").admits(jnp.array([-0.4, -50.0])).tolist() == [True, False]


def test_generalised_barrier_has_the_papers_coefficients():
    c, t = 0.05, -0.5
    lvpf = penalties.LVPF(0.1, 2 / 3)(c)
    values = [penalties.GLBV(0.1, "zero_error", degree)(c) for degree in (2, 3, 4, 5)]
    close(values, lvpf + np.array([-2 / 3 * t**3, 0, t**4 / 6, t**4 / 6 - t**5 / 15]), 1e-12)


@pytest.mark.parametrize("late", [False, True])
def test_generalised_barrier_at_a_violated_point(late):
    t, b, added = -3.0, 0.2, 0.0
    for k in range(4, 11):
        w = 0.5 if k % 2 == 0 else 1
        b = 1 / (k * (k - 1) * w * 3.0 ** (k - 2)) if late else b / (k * w * 3.0 ** (k - 1))
        added += (-1) ** k * w * b * t**k
    close(
        penalties.GLBV(0.1, 0.2, 10, late=late)(-0.2) - penalties.LVPF(0.1, 0.2)(-0.2), added, 1e-10
    )


@pytest.mark.parametrize(
    ("phi", "expected"),
    [
        (penalties.InverseBarrier(), [np.inf, np.inf, 0.5]),
        (penalties.LogBarrier(), [np.inf, np.inf, -np.log(2)]),
        (penalties.LinearExtended(0.5), [8, 4, 0.5]),
        (penalties.QuadraticExtended(0.5), [26, 6, 0.5]),
        (penalties.ExtendedInverse(0.5, degree=3), [80, 8, 0.5]),
        (penalties.Exterior(power=3), [1, 0, 0]),
        (penalties.ExactL1(), [1, 0, 0]),
        (penalties.ModifiedLog(), [np.log(2) + 1.5, 0, -np.log(3)]),
    ],
)
def test_the_other_penalties(phi, expected):
    close(phi(jnp.array([-1.0, 0.0, 2.0])), expected)
