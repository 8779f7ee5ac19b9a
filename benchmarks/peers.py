"""The speed workloads as the peers want them: CasADi expressions with exact derivatives.

Each `prepare` function returns a callable that takes parameters, a row per problem, and
returns the objectives and which solves succeeded.
"""

import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np
from scipy import optimize

from jaxpen.problems import workloads

TOL = 1e-8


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


MODELS = {"hs71": _hs71, "ten_bar_truss": _ten_bar_truss, "pendulum": _pendulum}


def _casadi_solver(name, plugin, options):
    """A function from parameters to the objective and the largest violation."""
    x, p, f, ineq, eq, x0, lower, upper = MODELS[name]()
    nlp = {"x": x, "p": p, "f": f, "g": ca.vertcat(ineq, eq)}
    quiet = {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
    solver = ca.nlpsol("solver", plugin, nlp, quiet | options)
    limit = np.r_[np.full(ineq.numel(), np.inf), np.zeros(eq.numel())]
    given = ca.MX.sym("p", 2)
    result = solver(x0=x0, p=given, lbx=lower, ubx=upper, lbg=0, ubg=limit)
    violation = ca.mmax(ca.fmax(-result["g"], result["g"] - limit))
    return ca.Function("solve_one", [given], [result["f"], violation])


def _looped_in_casadi(function):
    def run(parameters):
        objective, violation = function.map(len(parameters))(parameters.T)
        return np.ravel(objective.full()), np.ravel(violation.full()) <= 1e-6

    return run


def prepare_ipopt(name):
    options = {"ipopt": {"tol": TOL, "print_level": 0, "sb": "yes", "mu_strategy": "monotone"}}
    return _looped_in_casadi(_casadi_solver(name, "ipopt", options))


def prepare_generated_sqp(name):
    silent = {"print_header": False, "print_iter": False, "print_info": False}
    options = {
        "qpsol": "qrqp",
        "qpsol_options": silent | {"error_on_fail": False},
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
        "tol_pr": TOL,
        "tol_du": TOL,
        # The faster of the two models on each workload.
        "hessian_approximation": "exact" if name == "pendulum" else "limited-memory",
    }
    generator = ca.CodeGenerator("sqp.c")
    generator.add(_casadi_solver(name, "sqpmethod", options))
    with tempfile.TemporaryDirectory() as folder:
        source, library = generator.generate(f"{folder}/"), str(Path(folder, f"{name}.so"))
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        return _looped_in_casadi(ca.external("solve_one", library))


def prepare_slsqp(name):
    x, p, f, ineq, eq, x0, lower, upper = MODELS[name]()

    def numeric(expression):
        """Evaluate through CasADi's buffers, which skip its slow Python conversions."""
        function = ca.Function("f", [x, p], [ca.densify(expression)])
        buffer, evaluate = function.buffer()
        arrays = np.zeros(x.numel()), np.zeros(2), np.zeros(expression.shape[::-1])
        buffer.set_arg(0, memoryview(arrays[0]))
        buffer.set_arg(1, memoryview(arrays[1]))
        buffer.set_res(0, memoryview(arrays[2]))

        def call(point, parameters, keep_alive=buffer):
            arrays[0][:], arrays[1][:] = point, parameters
            evaluate()
            return arrays[2].T.squeeze().copy()

        return call

    scale = 1 / max(1, float(ca.Function("f", [x, p], [f])(x0, 0)) / 100)
    objective, gradient = numeric(scale * f), numeric(ca.gradient(scale * f, x))
    rows = [
        {"type": kind, "fun": numeric(values), "jac": numeric(ca.jacobian(values, x))}
        for kind, values in (("ineq", ineq), ("eq", eq))
        if values.numel()
    ]
    settings = {"method": "SLSQP", "bounds": optimize.Bounds(lower, upper), "tol": TOL}

    def run(parameters):
        results = [
            optimize.minimize(
                objective,
                x0,
                (row,),
                jac=gradient,
                **settings,
                constraints=[constraint | {"args": (row,)} for constraint in rows],
            )
            for row in parameters
        ]
        return np.array([r.fun / scale for r in results]), np.array([r.success for r in results])

    return run


PEERS = {"IPOPT": prepare_ipopt, "generated-C SQP": prepare_generated_sqp, "SLSQP": prepare_slsqp}
