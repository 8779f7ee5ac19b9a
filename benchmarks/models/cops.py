"""Models from COPS 3.0 (Dolan, More and Munson). As published, their parameter is 1."""

import jax.numpy as jnp
import numpy as np

import jaxpen as jp

from .registry import Model, between, model


def _trapezoid(states, rates, step):
    return states[1:] - states[:-1] - step * (rates[1:] + rates[:-1]) / 2


@model
def electrons(count=50):
    """Charges that repel each other on a sphere, over its radius."""
    first, second = np.triu_indices(count, 1)
    start = np.random.default_rng(0).normal(size=(count, 3))
    problem = jp.Problem(
        lambda x, _: jnp.sum(1 / jnp.linalg.norm(x[first] - x[second], axis=1)),
        eq=lambda x, radius: jnp.sum(x**2, 1) - radius[0] ** 2,
    )
    return Model(problem, start / np.linalg.norm(start, axis=1)[:, None], between(0.95, 1.05))


@model
def chain(links=400):
    """The shape of a hanging chain, over a factor on its length."""
    t = np.linspace(0, 1, links + 1)

    def arc(x):
        return jnp.sqrt(1 + x["slope"] ** 2)

    def shape(x, factor):
        ends = x["height"][::links] - np.array([1, 3])
        return (
            _trapezoid(x["height"], x["slope"], 1 / links),
            ends,
            jnp.trapezoid(arc(x), t) - 4 * factor,
        )

    problem = jp.Problem(lambda x, _: jnp.trapezoid(x["height"] * arc(x), t), eq=shape)
    return Model(
        problem, {"height": 4 * t**2 - 2 * t + 1, "slope": 8 * t - 2}, between(0.975, 1.025)
    )


@model
def robot(steps=200):
    """The quickest swing of a sliding arm, over a factor on its torque."""
    t, first = np.linspace(0, 1, steps + 1)[:, None], np.array([4.5, 0, np.pi / 4])
    turn = np.array([0, 2 * np.pi / 3, 0])

    def motion(x, factor):
        reach, _, tilt = x["pose"].T
        moment = ((5 - reach) ** 3 + reach**3) / 3
        inertia = jnp.stack([5 + 0 * reach, moment * jnp.sin(tilt) ** 2, moment], 1)
        return (
            _trapezoid(x["pose"], x["speed"], x["time"] / steps),
            _trapezoid(x["speed"], factor[0] * x["force"] / inertia, x["time"] / steps),
            x["pose"][::steps] - np.stack([first, first + turn]),
            x["speed"][::steps],
        )

    lower = {"pose": np.array([0, -np.pi, 0]), "speed": None, "force": -1, "time": 0}
    upper = {"pose": np.array([5, np.pi, np.pi]), "speed": None, "force": 1, "time": None}
    x0 = {"pose": first + turn * t**2, "speed": 2 * turn * t, "force": 0 * turn * t, "time": 1.0}
    return Model(
        jp.Problem(lambda x, _: x["time"], None, motion, lower, upper), x0, between(0.95, 1.05)
    )


@model
def steering(steps=200):
    """The quickest way for a particle to reach a height and a speed, over a factor on thrust."""

    def motion(x, factor):
        thrust = 100 * factor[0] * jnp.stack([jnp.cos(x["angle"]), jnp.sin(x["angle"])], 1)
        rates = jnp.concatenate([x["state"][:, 2:], thrust], 1)
        ends = x["state"][0], x["state"][-1, 1:] - np.array([5, 45, 0])
        return _trapezoid(x["state"], rates, x["time"] / steps), ends

    lower, upper = (
        {"state": None, "angle": -np.pi / 2, "time": 0},
        {"state": None, "angle": np.pi / 2, "time": None},
    )
    x0 = {
        "state": np.linspace(0, [0, 5, 45, 0], steps + 1),
        "angle": np.zeros(steps + 1),
        "time": 1.0,
    }
    return Model(
        jp.Problem(lambda x, _: x["time"], None, motion, lower, upper), x0, between(0.95, 1.05)
    )


@model
def gasoil(steps=100):
    """Rate constants for the cracking of gas oil, by Gauss collocation, over a factor on time."""
    times = np.r_[0:250:25, 250:550:50, 550:951:100] / 1000
    oil = [10000, 8105, 6208, 5258, 4345, 3903, 3342, 3034, 2735, 2405, 2283]
    oil += [2071, 1669, 1530, 1339, 1265, 1200, 990, 870, 770, 690]
    gas = [0, 2000, 2886, 3010, 3215, 3123, 2716, 2551, 2258, 1959, 1789]
    gas += [1457, 1198, 909, 719, 561, 460, 280, 190, 140, 100]
    seen, width = np.array([oil, gas]).T / 1e4, times[-1] / steps
    nodes, orders = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2, np.arange(1, 5)
    factorials, interval = np.cumprod(orders), np.minimum(times // width, steps - 1).astype(int)

    def rise(shares):
        return width * shares[:, None] ** orders / factorials

    def misfit(x, _):
        inside = jnp.einsum("tk,tks->ts", rise(times / width - interval), x["slopes"][interval])
        return jnp.sum((x["starts"][interval] + inside - seen) ** 2)

    def kinetics(x, factor):
        oil, gas = jnp.moveaxis(x["starts"][:, None] + rise(nodes) @ x["slopes"], -1, 0)
        cracking, burning, coking = factor * x["rates"]
        rates = jnp.stack([-(cracking + coking) * oil**2, cracking * oil**2 - burning * gas], -1)
        ends = x["starts"] + (rise(np.ones(1)) @ x["slopes"])[:, 0]
        slopes = nodes[:, None] ** (orders - 1) * orders / factorials @ x["slopes"]
        return slopes - rates, ends[:-1] - x["starts"][1:], x["starts"][0] - seen[0]

    starts = seen[np.minimum(np.searchsorted(interval, np.arange(steps)), len(seen) - 1)]
    x0 = {"starts": starts, "slopes": np.zeros((steps, 4, 2)), "rates": np.zeros(3)}
    lower = {"starts": None, "slopes": None, "rates": 0}
    return Model(jp.Problem(misfit, eq=kinetics, lower=lower), x0, between(0.95, 1.05))


@model
def rocket(steps=400):
    """Goddard's rocket, which climbs as high as it can, over a factor on drag."""
    t = np.linspace(0, 1, steps + 1)

    def motion(x, factor):
        height, speed, mass = x["state"].T
        drag = 310 * factor[0] * speed**2 * jnp.exp(500 * (1 - height))
        rates = jnp.stack([speed, (x["thrust"] - drag) / mass - height**-2, -2 * x["thrust"]], 1)
        ends = x["state"][0] - np.array([1, 0, 1]), mass[-1] - 0.6
        return _trapezoid(x["state"], rates, x["step"]), ends

    each = np.ones((steps + 1, 1))
    lower = {"state": each * [1, 0, 0.6], "thrust": 0, "step": 0}
    upper = {"state": each * [np.inf, np.inf, 1], "thrust": 3.5, "step": None}
    state = np.stack([1 + 0 * t, t * (1 - t), 1 - 0.4 * t], 1)
    x0 = {"state": state, "thrust": 1.75 + 0 * t, "step": 1 / steps}
    problem = jp.Problem(lambda x, _: -x["state"][-1, 0], None, motion, lower, upper)
    return Model(problem, x0, between(0.97, 1.03))


@model
def catmix(steps=200):
    """The best mix of two catalysts along a reactor, over a factor on the reverse rate."""

    def reactions(x, factor):
        (first, second), mix = x["amounts"].T, x["mix"]
        forward = mix * (first - 10 * factor[0] * second)
        rates = jnp.stack([-forward, forward - (1 - mix) * second], 1)
        return _trapezoid(x["amounts"], rates, 1 / steps), x["amounts"][0] - np.array([1, 0])

    lower, upper = {"amounts": None, "mix": 0}, {"amounts": None, "mix": 1}
    problem = jp.Problem(lambda x, _: x["amounts"][-1].sum() - 1, None, reactions, lower, upper)
    x0 = {"amounts": np.tile([1.0, 0], (steps + 1, 1)), "mix": np.zeros(steps + 1)}
    return Model(problem, x0, between(0.9, 1.1))
