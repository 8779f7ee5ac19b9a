"""The models as the peers want them: CasADi's `nlp`, and its solver's start and limits.

Most are translated from the jaxpen model. These few are written by hand, which is quicker for
the peers.
"""

import casadi as ca
import models
import numpy as np

from jaxpen.problems import workloads

from .translation import as_nlp, expressions


def _hs71():
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p", 2)
    f = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    ineq, eq = x[0] * x[1] * x[2] * x[3] - p[0], ca.sumsqr(x) - p[1]
    return x, p, f, ineq, eq, [1, 5, 5, 1], [1] * 4, [5] * 4


def _ten_bar_truss():
    x, p = ca.SX.sym("x", 10), ca.SX.sym("p", 2)
    stretch = ca.sparsify(ca.DM(workloads.STRETCH))
    stiffness = ca.DM(workloads.MODULUS / workloads.BAR_LENGTHS)
    matrix = stretch.T @ ca.diag(stiffness * x) @ stretch
    pivots, factor, order = ca.ldl(ca.triu2symm(ca.triu(matrix)))
    displacement = ca.ldl_solve(p[0] * ca.DM(workloads.UNIT_LOAD), pivots, factor, order)
    stress = stiffness * (stretch @ displacement)
    ineq = ca.vertcat(p[1] - stress, p[1] + stress, workloads.MAX_SAG + displacement[1::2])
    f = workloads.DENSITY * ca.dot(ca.DM(workloads.BAR_LENGTHS), x)
    return x, p, f, ineq, ca.SX(0, 1), [10] * 10, [0.1] * 10, [np.inf] * 10


def _pendulum():
    steps, dt = workloads.STEPS, workloads.TIME_STEP
    x, p = ca.SX.sym("x", 3 * steps), ca.SX.sym("p", 2)
    f, eq, (angle, speed) = 0, [], (p[0], p[1])
    for k in range(steps):
        a, w, u = (x[3 * k + i] for i in range(3))
        eq += [a - angle - dt * w, w - speed - dt * (ca.sin(angle) + u)]
        f += dt * (a**2 + 0.1 * w**2 + 0.05 * u**2)
        angle, speed = a, w
    upper = np.tile([np.inf, np.inf, workloads.MAX_TORQUE], steps)
    return x, p, f, ca.SX(0, 1), ca.vertcat(*eq), np.zeros(3 * steps), -upper, upper


_BY_HAND = {"hs71": _hs71, "ten_bar_truss": _ten_bar_truss, "pendulum": _pendulum}


def formulation(name):
    if name not in _BY_HAND:
        model = models.build(name)
        return as_nlp(model.problem, model.x0, model.draw(np.random.default_rng(0), 1)[0])
    x, p, f, ineq, eq, x0, lower, upper = _BY_HAND[name]()
    most = np.r_[np.full(ineq.numel(), np.inf), np.zeros(eq.numel())]
    limits = {"x0": x0, "lbx": lower, "ubx": upper, "lbg": 0, "ubg": most}
    return {"x": x, "p": p, "f": f, "g": ca.vertcat(ineq, eq)}, limits


def staged_cartpole(steps):
    """In the order of states and controls that Fatrop needs, and the options that declare it."""
    state, force, start = ca.SX.sym("x", 4), ca.SX.sym("u"), ca.SX.sym("p", 4)
    (after,) = expressions(lambda x, u: models.large.cart_step(x, u[0], 2 / steps), state, force)
    step, z = ca.Function("step", [state, force], [after]), ca.SX.sym("z", 5 * steps + 4)
    gaps = [z[k + 5 : k + 9] - step(z[k : k + 4], z[k + 4]) for k in range(0, 5 * steps, 5)]
    cost = 2 / steps * ca.dot(ca.DM(np.tile(models.large.CART_WEIGHTS, steps)), z[4:] ** 2)
    most = np.r_[np.full(4, np.inf), np.tile(models.large.CART_LIMITS, steps)]
    nlp = {"x": z, "p": start, "f": cost, "g": ca.vertcat(gaps[0], z[:4] - start, *gaps[1:])}
    structure = {
        "structure_detection": "manual",
        "N": steps,
        "nx": [4] * (steps + 1),
        "nu": [1] * steps + [0],
        "ng": [4] + [0] * steps,
        "equality": [True] * (4 * steps + 4),
    }
    return nlp, {"x0": 0, "lbx": -most, "ubx": most, "lbg": 0, "ubg": 0}, structure
