"""Least squares against SciPy and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import linalg, optimize

import jaxpen as jp
from jaxpen.hessians import GaussNewton

TIMES = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=(64, 30))


def decays(p, t=TIMES):
    return p[::2] @ jnp.exp(-jnp.outer(p[1::2], t))


DECAYS = jp.Problem.least_squares(lambda p, y: decays(p) - y)


def by_minpack(y, start):
    model = jax.jit(lambda p: decays(p) - y)
    options = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    return optimize.least_squares(model, start, jax.jit(jax.jacfwd(model)), method="lm", **options)


def test_a_batch_from_poor_starts_has_scipys_fits_and_errors():
    true = np.array([3, 0.4, 5, 3.0])
    data, starts = decays(true)[None] + 0.01 * NOISE, true[None] * 2 ** np.sin(9 * NOISE[:, :4])
    found = jp.solve_batch(DECAYS, starts, data, in_axes=0)
    matrices = jp.covariance(DECAYS, found, data)
    assert found.success.all() and found.objective.max() < 0.01
    for k in range(2):
        theirs = by_minpack(data[k], true)
        close(found.x[k], theirs.x)
        wanted = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / 26
        np.testing.assert_allclose(matrices[k], wanted, 1e-6)


def test_three_close_decays():
    """The valley is long and flat, so a small gradient is no sign of its end."""
    true = np.array([0.1, 1, 0.9, 3, 1.5, 5])
    data = decays(true) + 1e-7 * NOISE[0]
    found = jp.solve(DECAYS, np.array([1, 0.4, 4, 5, 6, 8.0]), data)
    assert found.success and found.stats.iterations < 70
    close(found.x, by_minpack(data, true).x, 1e-6)


def test_equal_rates_are_a_saddle_and_large_residuals_converge():
    true = np.array([3, 0.4, 5, 3.0])
    assert jp.solve(DECAYS, np.ones(4), decays(true)).objective < 1e-20
    t = np.arange(1, 21) / 5  # Brown and Dennis's function (More, Garbow and Hillstrom 1981).
    problem = jp.Problem.least_squares(
        lambda x, _: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    )
    found = jp.solve(problem, [25.0, 5, -5, -1])
    assert found.success and found.stats.iterations < 60
    close(found.objective, 85822.2, 1e-6)


@pytest.mark.parametrize("solver", [jp.PrimalDual(), jp.PrimalDual(GaussNewton()), "lvpf"])
def test_a_sparse_fit_with_constraints_is_the_plain_sum(solver):
    def residuals(x, a):
        return {"bend": 3 * (x[1:] - x[:-1] ** 2), "pull": x - a}

    limits = {"ineq": lambda x, a: 0.5 - x[::7] ** 2, "upper": 0.8}
    fit, start = jp.Problem.least_squares(residuals, **limits), np.zeros(40)
    found = jp.solve(fit, start, 1.0, solver=solver)
    assert found.success
    close(
        found.x,
        jp.solve(jp.Problem(lambda x, a: fit.objective(x, a), **limits), start, 1.0).x,
        1e-5,
    )


def test_covariance_on_a_face_and_of_what_the_data_do_not_determine():
    basis = np.vander(TIMES, 4) * np.array([[1e-6, 1, 1e5, 1]])
    data = basis @ [1e6, 2, 1e-5, -1] + 0.1 * NOISE[0]
    problem = jp.Problem.least_squares(
        lambda p, y: basis @ p - y,
        ineq=lambda p, y: [2.5 - 1e-6 * p[0] - p[1], 100 - p[1]],
        lower=[None, None, None, 0],
    )
    found, along = (
        jp.solve(problem, np.ones(4), data),
        np.array([[1e6, -1, 0, 0], [0, 0, 1e-5, 0]]).T,
    )
    assert found.x[3] < 1e-8 and found.ineq[0] < 1e-8
    wanted = along @ np.linalg.inv((basis @ along).T @ (basis @ along)) @ along.T
    np.testing.assert_allclose(
        jp.covariance(problem, found, data), wanted * found.objective / 28, 1e-6
    )

    product = jp.Problem.least_squares(lambda p, _: p["a"] * p["b"] * TIMES + p["c"] - data)
    found = jp.solve(product, dict.fromkeys("abc", 1.0))
    with pytest.warns(RuntimeWarning, match="do not determine a, b, so"):
        matrix = jp.covariance(product, found, absolute=True)
    line = np.vander(TIMES, 2)
    close(np.diag(matrix), [np.inf, np.inf, np.linalg.inv(line.T @ line)[1, 1]])
    assert np.isnan(
        jp.covariance(product, jp.solve(product, dict.fromkeys("abc", 1.0), max_steps=1))
    ).all()
    with pytest.raises(TypeError, match="least_squares"):
        jp.covariance(jp.Problem(lambda p, _: p["a"]), found)


@pytest.mark.slow
def test_gauss_and_newtons_matrix_in_the_lab():
    p, y, options = np.array([3, 0.4, 5, 3.0]), NOISE[0], {"penalty": jp.penalties.IVPF(), "r": 1.0}
    found, jacobian = (
        jp.compare_hessians(DECAYS, p, y, **options, hessian=GaussNewton()),
        jax.jacfwd(decays)(p),
    )
    close(found.approximate, 2 * jacobian.T @ jacobian)
    close(found.exact, jax.hessian(DECAYS.objective)(p, y))
    with pytest.raises(ValueError, match="least_squares"):
        jp.solve(jp.Problem(lambda x, a: x @ x), p, solver=jp.PrimalDual(GaussNewton()))


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.slow
def test_a_diffrax_model_runs_natively_and_fails_on_its_own_lane(adaptive):
    def rates(k):
        return jnp.array([[-k[0], 0], [k[0], -k[1]]])

    def residuals(k, a):
        steps = {"stepsize_controller": diffrax.PIDController(1e-9, 1e-9)} if adaptive else {}
        term, saved = diffrax.ODETerm(lambda t, y, _: rates(k) @ y), diffrax.SaveAt(ts=a["t"])
        start = jnp.array([a["dose"], 0])
        flow = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, a["t"][-1], 0.05, start, saveat=saved, max_steps=200, **steps
        )
        return flow.ys[:, 1] - data

    times = TIMES[::6]
    data = np.array([linalg.expm(rates([2, 0.5]) * t)[1, 0] for t in times])
    args = {"t": np.outer([1, 1e4], times), "dose": np.ones(2)}
    found = jp.solve_batch(
        jp.Problem.least_squares(residuals), np.array([1.5, 0.3]), args, backend="native"
    )
    assert found.status.tolist() == [jp.Status.success, jp.Status.nonfinite]
    close(found.x[0], [2, 0.5], 1e-6)
