"""Seeded random convex problems, each with a planted solution."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxpen as jp

N, INEQ, EQ, COUNT = 5, 6, 2, 60


def _rows(x, a, kind):
    move = x * a["unit"] - a["centre"]
    bend = a["bend"] * jnp.sum(move**2) if kind == "ineq" else 0
    return a[f"{kind}_scale"] * (a[f"{kind}_value"] + a[f"{kind}_slope"] @ move - bend)


def _objective(x, a):
    move = x * a["unit"] - a["centre"]
    return a["scale"] * (a["gradient"] @ move + jnp.sum((a["root"] @ move) ** 2) + jnp.sum(move**4))


PROBLEM = jp.Problem(
    _objective,
    lambda x, a: _rows(x, a, "ineq"),
    lambda x, a: _rows(x, a, "eq"),
    lower=lambda a: a["lower"] / a["unit"],
)


def planted(seed, repeat_rows=False):
    """Problems whose KKT conditions hold at `centre`: two rows and one bound are active."""
    random = np.random.default_rng(seed)
    a = {"centre": random.normal(size=(COUNT, N)), "root": random.normal(size=(COUNT, N, N))}
    a |= {
        "ineq_slope": random.normal(size=(COUNT, INEQ, N)),
        "eq_slope": random.normal(size=(COUNT, EQ, N)),
    }
    a |= {"bend": random.uniform(0, 1, (COUNT, INEQ)), "eq_value": np.zeros((COUNT, EQ))}
    active, held = np.arange(INEQ) < 2, np.arange(N) < 1
    a["ineq_value"] = ~active * random.uniform(0.1, 2, (COUNT, INEQ))
    a["lower"] = a["centre"] - ~held * random.uniform(0.1, 3, (COUNT, N))
    if repeat_rows:
        for name in ("ineq_slope", "ineq_value", "bend", "eq_slope"):
            a[name][:, 1] = a[name][:, 0]
    y, v = active * random.uniform(0.1, 2, (COUNT, INEQ)), random.normal(size=(COUNT, EQ))
    a["gradient"] = (
        np.einsum("ki,kij->kj", y, a["ineq_slope"])
        + np.einsum("ki,kij->kj", v, a["eq_slope"])
        + held
    )
    ones = {"scale": (), "unit": (N,), "ineq_scale": (INEQ,), "eq_scale": (EQ,)}
    return (
        a | {name: np.ones((COUNT, *shape)) for name, shape in ones.items()},
        y,
        3 * random.normal(size=(COUNT, N)),
    )


def solved(a, x0, **options):
    return jp.solve_batch(PROBLEM, x0 / a["unit"], a, in_axes=0, **options)


@pytest.mark.parametrize("seed", range(3))
def test_the_planted_solution_and_its_multipliers_are_found(seed):
    a, y, x0 = planted(seed)
    sol = solved(a, x0)
    assert sol.success.all()
    close(sol.x, a["centre"], 1e-5)
    assert np.median(np.abs(sol.multipliers.ineq - y)) < 1e-7


@pytest.mark.parametrize("change", ["scale", "ineq_scale", "eq_scale", "unit", "order", "repeat"])
def test_rescaling_permuting_or_repeating_changes_nothing(change):
    a, _, x0 = planted(7, repeat_rows=change == "repeat")
    random = np.random.default_rng(1)
    if change == "order":
        order = random.permutation(INEQ)
        a |= {name: a[name][:, order] for name in ("ineq_slope", "ineq_value", "bend")}
    elif change != "repeat":
        a[change] = 10 ** random.uniform(-6, 6, a[change].shape)
    sol = solved(a, x0)
    assert sol.success.all()
    close(sol.x * a["unit"], a["centre"], 1e-5)


def test_success_implies_the_kkt_conditions_on_nonconvex_and_infeasible_problems():
    a, _, x0 = planted(11)
    random = np.random.default_rng(2)
    a["bend"] = random.uniform(-0.5, 1, a["bend"].shape)
    a["ineq_value"] += random.normal(size=a["ineq_value"].shape)
    sol = solved(a, x0)
    good, y = np.asarray(sol.success), sol.multipliers
    assert 10 < good.sum() < COUNT
    assert np.all(sol.status[~good] == jp.Status.infeasible)
    move = np.asarray(sol.x) - a["centre"]
    gradient = (
        a["gradient"] + 2 * np.einsum("kij,kil,kl->kj", a["root"], a["root"], move) + 4 * move**3
    )
    slopes = a["ineq_slope"] - 2 * a["bend"][..., None] * move[:, None]
    force = (
        gradient
        - np.einsum("ki,kij->kj", y.ineq, slopes)
        - np.einsum("ki,kij->kj", y.eq, a["eq_slope"])
        - y.lower
    )
    size = 1 + np.abs(gradient).max(1, keepdims=True)
    for residual in (
        force / size,
        y.ineq * sol.ineq / size,
        np.minimum(sol.ineq, 0),
        np.minimum(y.ineq, 0),
        sol.eq,
    ):
        close(residual[good], 0, 1e-6)
