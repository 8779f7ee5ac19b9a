"""Models of up to a few dozen variables, whose derivatives are dense."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp

from .registry import MODELS, Model, between, model


def _built_in(name):
    """A workload of `jaxpen.problems`, with its parameters in a row."""
    case = jp.problems.get(name)

    def of_row(function):
        return function and (lambda x, row: function(x, dict(zip(case.ranges, row, strict=True))))

    stated = case.problem
    functions = map(of_row, (stated.objective, stated.ineq, stated.eq))
    problem = jp.Problem(*functions, stated.lower, stated.upper)
    return Model(problem, case.x0, between(*zip(*case.ranges.values(), strict=True)))


MODELS |= {
    name: functools.partial(_built_in, name) for name in ("hs71", "ten_bar_truss", "pendulum")
}


@model
def arm():
    """Seven joints, turning about z and y by turns, put a hand on a point from near their rest."""
    rest, links = np.array([0, 0.5, 0, -1.2, 0, 0.8, 0]), [0.34, 0, 0.4, 0, 0.4, 0, 0.13]

    def miss(angles, target):
        x, y, z = 0.0, 0.0, 0.0
        for k in reversed(range(7)):
            cos, sin, z = jnp.cos(angles[k]), jnp.sin(angles[k]), z + links[k]
            if k % 2:
                x, z = cos * x + sin * z, cos * z - sin * x
            else:
                x, y = cos * x - sin * y, sin * x + cos * y
        return jnp.array([x, y, z]) - target

    problem = jp.Problem(
        lambda angles, _: jnp.sum((angles - rest) ** 2), eq=miss, lower=-2, upper=2
    )
    return Model(problem, rest, between([-0.4, -0.3, 0.7], [0, 0.3, 1]))


@model
def gibbs():
    """The equilibrium of ten species of H, N and O (White, Johnson and Dantzig, 1958)."""
    species = {"H": -6.089, "HH": -17.164, "HHO": -34.054, "N": -5.914, "NN": -24.721}
    species |= {"NH": -14.986, "NO": -24.1, "O": -10.708, "OO": -26.662, "OH": -22.179}
    atoms = np.array([[name.count(element) for name in species] for element in "HNO"], float)

    def energy(moles, p):
        return moles @ (np.array(list(species.values())) + p[3] + jnp.log(moles / moles.sum()))

    problem = jp.Problem(energy, eq=lambda moles, p: atoms @ moles - p[:3], lower=1e-12)
    return Model(problem, np.full(10, 0.1), between([1, 0.5, 0.5, -2], [3, 2, 2, 2]))


@model
def curve_fit(points=200):
    """A fast and a slow decay and a floor, fitted to each problem's own noisy record."""
    times = np.linspace(0, 5, points)

    def record(x):
        return x[0] * jnp.exp(-x[1] * times) + x[2] * jnp.exp(-x[3] * times) + x[4]

    def draw(random, count):
        truth = between([1, 2, 0.5, 0.2, 0], [2, 4, 1, 0.6, 0.2])(random, count)
        return np.asarray(jax.vmap(record)(truth)) + random.normal(0, 0.02, (count, points))

    problem = jp.Problem(
        lambda x, seen: jnp.sum((record(x) - seen) ** 2), lambda x, _: x[1] - 2 * x[3], lower=0
    )
    return Model(problem, np.array([1, 3, 1, 0.5, 0.1]), draw)


@model
def surrogate(width=32):
    """The design nearest to a wish that both outputs of a small network allow."""
    random = np.random.default_rng(2)
    layers = [
        random.normal(0, shape[1] ** -0.5, shape)
        for shape in ((width, 8), (width, width), (2, width))
    ]

    def margins(x, _):
        for weights in layers[:-1]:
            x = jnp.tanh(weights @ x)
        return layers[-1] @ x - 0.1

    problem = jp.Problem(lambda x, wish: jnp.sum((x - wish) ** 2), margins, lower=-2, upper=2)
    return Model(problem, np.zeros(8), between([-1] * 8, [1] * 8))


@model
def rollout(steps=50):
    """Single shooting through `scan`: steer a Duffing oscillator to rest, with a limit on speed."""

    def states(forces, start):
        def euler(state, force):
            place, speed = state
            state += 0.1 * jnp.array([speed, force - place - 0.3 * place**3 - 0.2 * speed])
            return state, state

        return jax.lax.scan(euler, start, forces)[1]

    problem = jp.Problem(
        lambda u, start: 0.1 * jnp.sum(states(u, start) ** 2) + 0.01 * u @ u,
        lambda u, start: states(u, start)[:, 1] + 0.6,
        lower=-1,
        upper=1,
    )
    return Model(problem, np.zeros(steps), between([0.2, -0.3], [1, 0.3]))


@model
def portfolio(assets=50):
    """The highest return within a limit on risk, under a five-factor covariance."""
    random = np.random.default_rng(1)
    factors = random.normal(0, 0.08, (assets, 5))
    risk = factors @ factors.T + np.diag(random.uniform(0.01, 0.05, assets))
    problem = jp.Problem(
        lambda w, returns: -returns @ w,
        lambda w, _: 0.004 - w @ risk @ w,
        lambda w, _: w.sum() - 1,
        0,
        0.2,
    )
    return Model(problem, np.full(assets, 1 / assets), between([0] * assets, [0.15] * assets))
