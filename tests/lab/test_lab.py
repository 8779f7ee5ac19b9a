"""The Hessian laboratory and its pictures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy.linalg import null_space

import jaxpen as jp
from jaxpen import lab, penalties, plot, solvers

ROSEN_SUZUKI, HALFPLANE = map(jp.problems.get, ("rosen_suzuki", "ellipse_halfplane"))
CURVED = jp.Problem(
    lambda x, a: jnp.sum(x**4) + x[0] * x[1],
    lambda x, a: jnp.array([1 - jnp.sum(x**2), jnp.sin(x[0]) + x[2] ** 2]),
    lambda x, a: jnp.array([x[0] * x[2] - 0.3]),
)
X, R = jnp.array([0.9, -0.5, 0.4]), 0.05


@pytest.mark.parametrize(
    "phi", [penalties.IVPF(0.1, 0.05), penalties.LVPF(0.1), penalties.GLBV(0.1, degree=6)]
)
def test_both_matrices_against_their_formulas(phi):
    def penalised(x):
        return (
            CURVED.objective(x, None)
            + R * jnp.sum(phi(CURVED.ineq(x, None)))
            + jnp.sum(CURVED.eq(x, None) ** 2) / R
        )

    @jax.jit
    def formulas(x):
        c, h = CURVED.ineq(x, None), CURVED.eq(x, None)
        slope, bend = (
            jax.vmap(f)(c) for f in (jax.grad(phi.fitted(c)), jax.grad(jax.grad(phi.fitted(c))))
        )
        jc, jh, hc, hh = (
            d(f)(x, None) for d in (jax.jacobian, jax.hessian) for f in (CURVED.ineq, CURVED.eq)
        )
        kept = (
            jax.hessian(CURVED.objective)(x, None)
            + R * jc.T @ (bend[:, None] * jc)
            + 2 / R * jh.T @ jh
        )
        return (
            jax.hessian(penalised)(x),
            kept,
            R * jnp.tensordot(slope, hc, 1) + 2 / R * jnp.tensordot(h, hh, 1),
        )

    exact, kept, dropped = formulas(X)
    found = jax.jit(lambda x: jp.compare_hessians(CURVED, x, penalty=phi, r=R))(X)
    close(found.exact, exact, 1e-10)
    close(found.approximate, kept, 1e-10)
    close(found.exact - found.approximate, dropped, 1e-10)
    close(
        [found.relative_error, found.spectral_error],
        [np.linalg.norm(dropped, o) / np.linalg.norm(exact, o) for o in ("fro", 2)],
    )
    close(found.shares["ineq"].sum() + found.shares["eq"].sum(), 1)


def test_linear_constraints_lose_nothing_and_have_closed_form_eigenvalues():
    mu = np.array([1.0, 10.0, 1e3])
    found = jax.jit(
        jax.vmap(
            lambda mu: jp.compare_hessians(
                HALFPLANE.problem, [0.3, 0.2], penalty=penalties.Exterior(), r=1 / mu
            )
        )
    )(mu)
    close([found.relative_error, found.tangent_error, found.angle, found.rate], 0, 1e-9)
    root = np.sqrt(4 * mu**2 + 1)
    close(found.exact_eigenvalues.T, [3 + 2 * mu - root, 3 + 2 * mu + root], 1e-10)


def test_it_maps_over_the_cut_off_and_the_shape():
    def error(c0, shape):
        return jp.compare_hessians(CURVED, X, penalty=penalties.IVPF(c0, shape), r=R).relative_error

    close(
        jax.jit(jax.vmap(error))(np.array([0.1, 0.2]), np.array([0.0, 0.1]))[1],
        jax.jit(error)(0.2, 0.1),
    )


@jax.custom_jvp
def _slope(x):
    return 2 * x


@_slope.defjvp
def _no_second_derivative(primals, tangents):
    raise AssertionError("differentiated twice")


@jax.custom_jvp
def square(x):
    return x**2


square.defjvp(lambda primals, tangents: (square(*primals), _slope(*primals) * tangents[0]))


@pytest.mark.slow
def test_no_constraint_is_differentiated_twice():
    problem = jp.Problem(lambda x, a: jnp.sum((x - 2) ** 2), lambda x, a: 2 - jnp.sum(square(x)))
    for solver in ("ivpf", jp.PrimalDual(jp.hessians.Prasad())):
        close(jp.solve(problem, [0.0, 0.5], solver=solver).x, 1, 1e-6)
    close(
        lab.approximate_hessian(problem, [0.5, 0.0], penalty=penalties.LogBarrier(), r=1.0),
        np.diag([2 + 1 / 1.75**2, 2]),
    )
    with pytest.raises(AssertionError, match="twice"):
        jp.solve(problem, [0.0, 0.5])


def test_the_predicted_rate_is_the_observed_one():
    phi, r, problem = penalties.LogBarrier(), 3.0, ROSEN_SUZUKI.problem

    def penalised(x):
        return problem.objective(x, None) + r * jnp.sum(phi(jnp.array(problem.ineq(x, None))))

    @jax.jit
    def step(x, length):
        return x - length * jnp.linalg.solve(
            lab.approximate_hessian(problem, x, penalty=phi, r=r), jax.grad(penalised)(x)
        )

    solver = jp.SUMT(
        phi,
        schedule=solvers.Schedule(r),
        stop=solvers.stops.PenaltyGap(1e9),
        stage_tol=1e-20,
        scaling=False,
    )
    minimiser = jp.solve(problem, ROSEN_SUZUKI.x0, solver=solver).x
    predicted = jax.jit(lambda x: jp.compare_hessians(problem, x, penalty=phi, r=r))(minimiser)
    x, errors = minimiser + 1e-5, []
    for _ in range(40):
        x = step(x, 1.0)
        errors.append(np.linalg.norm(x - minimiser) / 1e-5)
        x = minimiser + (x - minimiser) / errors[-1]
    close(errors[-1], predicted.rate, 1e-2)


def test_along_a_run_the_error_fades_but_not_on_the_tangent_space():
    sol, found = lab.compare_along(
        ROSEN_SUZUKI.problem, ROSEN_SUZUKI.x0, penalty=penalties.LVPF(0.1), r0=0.1
    )
    last = int(sol.stats.iterations)
    assert sol.success
    assert found.relative_error[last] < 1e-4
    # At the solution: the active normals, and the Hessians that the multipliers (1, 0, 2) give.
    tangent = null_space(np.array([[1.0, 1, 5, -3], [2, 1, 4, -1]]))
    dropped, exact = (
        np.linalg.norm(tangent.T @ np.diag(d) @ tangent) for d in ([10, 6, 6, 2], [12, 8, 10, 4])
    )
    last_stage_end = np.flatnonzero(np.diff(sol.history.stage) > 0)[-1]
    close(found.tangent_error[last_stage_end], dropped / exact, 0.02)
    for draw, count in ((plot.hessian_error, 3), (plot.conditioning, 2)):
        assert len(draw(found).lines) == count
    close(plot.convergence(sol).lines[0].get_ydata()[-1], sol.kkt.stationarity)


def test_the_study_has_a_row_per_setting():
    table = lab.hessian_study(
        ["hs22_parabola"], penalties={"lvpf": penalties.LVPF()}, r0=[0.01, 0.1], ratio=[20.0, 50.0]
    )
    assert table["hessian"].tolist() == ["exact"] * 4 + ["prasad"] * 4
    assert table["sr1"].tolist() == [False] * 4 + [True] * 4
    assert set(table["status"]) == {"success"}
    assert table["objective_error"].max() < 1e-6
    assert table["hessian_error"].max() < 1e-3


def test_the_study_names_any_minimiser():
    alone = {"alone": jp.Newton(jp.hessians.Prasad(), secant=False)}
    table = lab.hessian_study(
        ["hs22_parabola"], penalties={"lvpf": penalties.LVPF()}, minimisers=alone
    )
    assert (table["hessian"].tolist(), table["sr1"].tolist()) == (["alone"], [False])
    assert table["objective_error"] < 1e-6
    with pytest.raises(ValueError, match="both have the name 'alone'"):
        lab.hessian_study(
            ["hs22_parabola"], hessians={"alone": jp.hessians.Exact()}, minimisers=alone
        )


@pytest.mark.parametrize("as_bound", [True, False])
def test_a_vertex_has_no_tangent_error_however_a_limit_is_written(as_bound):
    def rows(x, _):
        return [1 - x @ x] + [x[0] + 0.6] * (not as_bound)

    problem = jp.Problem(lambda x, _: x[0] + x[1], rows, lower=[-0.6, -9.0] if as_bound else None)
    compare = jax.jit(
        lambda x: jp.compare_hessians(problem, x, penalty=penalties.LVPF(1e-4), r=1e-4)
    )
    assert compare(np.array([-0.6, -0.8])).tangent_error == 0


def test_the_tangent_error_of_a_large_sparse_solution():
    """Each pair is drawn to (2, 0), and stops on its unit circle with a multiplier 1."""
    problem = jp.Problem(
        lambda x, _: jnp.sum((x - np.array([[2.0, 0]])) ** 2), lambda x, _: 1 - jnp.sum(x**2, 1)
    )
    sol = jp.solve(problem, np.zeros((100, 2)))
    error, dimension = jax.jit(lambda sol: lab.tangent_error(problem, sol))(sol)
    close([error, dimension], [0.5, 100], 1e-6)
    with pytest.raises(ValueError, match="at most 5,000 variables"):
        jp.compare_hessians(problem, np.zeros((2501, 2)), penalty=penalties.LVPF(), r=1.0)
    alone = jax.eval_shape(
        lambda x: lab.approximate_hessian(problem, x, penalty=penalties.LVPF(), r=1.0),
        np.zeros((2501, 2)),
    )
    assert alone.shape == (5002, 5002)


def test_penalty_pictures_draw_the_functions_on_the_given_axes():
    ax = plot.penalty(penalties.IVPF(0.1), [0.0, 1.0])
    close(ax.lines[0].get_ydata()[0], 70)
    assert plot.error_term(penalties.IVPF(0.1), [1.0], ax=ax) is ax
    close(ax.lines[-1].get_ydata()[0], 7)


def test_the_landscape_ends_at_the_solution():
    sol = jp.solve(HALFPLANE.problem, HALFPLANE.x0, solver="exterior", history=True)
    close(plot.landscape(HALFPLANE.problem, sol).lines[-1].get_xydata()[0], HALFPLANE.x, 1e-6)
