"""IPOPT and SLSQP on a hosted problem, at their default settings with exact derivatives."""

import casadi as ca
import numpy as np
from scipy import optimize


class Numeric(ca.Callback):
    def __init__(self, function, inputs, outputs):
        super().__init__()
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self.construct("numeric", {})

    def get_n_in(self):
        return len(self._inputs)

    def get_n_out(self):
        return len(self._outputs)

    def get_sparsity_in(self, i):
        return ca.Sparsity.dense(*self._inputs[i])

    def get_sparsity_out(self, i):
        return ca.Sparsity.dense(*self._outputs[i])

    def eval(self, inputs):
        return self._function(*(np.ravel(value.full()) for value in inputs))


def ipopt(hosted, x0):
    n, m, at = hosted.n, hosted.n_ineq + hosted.n_eq, hosted.derivative
    values = Numeric(lambda x: [at(0, x)], [(n, 1)], [(m + 1, 1)])
    slopes = Numeric(lambda x: [at(1, x)], [(n, 1)], [(m + 1, n)])
    bends = Numeric(lambda x, w: [np.tensordot(w, at(2, x), 1)], [(n, 1), (m + 1, 1)], [(n, n)])
    x, p, weight, y = ca.MX.sym("x", n), ca.MX.sym("p", 0), ca.MX.sym("w"), ca.MX.sym("y", m)
    f, g = ca.vertsplit(values(x), [0, 1, m + 1])
    gradient, jacobian = ca.vertsplit(slopes(x), [0, 1, m + 1])
    options = {
        "grad_f": ca.Function("grad_f", [x, p], [f, gradient.T]),
        "jac_g": ca.Function("jac_g", [x, p], [g, jacobian]),
        "hess_lag": ca.Function(
            "hess_lag", [x, p, weight, y], [ca.triu(bends(x, ca.vertcat(weight, y)))]
        ),
        "ipopt": {"print_level": 0, "sb": "yes"},
    }
    quiet = {
        "print_time": False,
        "show_eval_warnings": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
    }
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": f, "g": g}, options | quiet)
    limits = np.r_[np.full(hosted.n_ineq, np.inf), np.zeros(hosted.n_eq)]
    result = solver(x0=x0, lbx=hosted.bounds[0], ubx=hosted.bounds[1], lbg=0, ubg=limits)
    return np.ravel(result["x"].full()), solver.stats()["success"], solver.stats()["iter_count"]


def slsqp(hosted, x0):
    def part(order, rows):
        return lambda x: hosted.derivative(order, x)[rows].copy()

    kinds = {"ineq": slice(1, 1 + hosted.n_ineq), "eq": slice(1 + hosted.n_ineq, None)}
    rows = [
        {"type": kind, "fun": part(0, rows), "jac": part(1, rows)} for kind, rows in kinds.items()
    ]
    result = optimize.minimize(
        part(0, 0),
        x0,
        jac=part(1, 0),
        method="SLSQP",
        bounds=optimize.Bounds(*hosted.bounds),
        constraints=rows,
        options={"maxiter": 1000, "ftol": 1e-10},
    )
    return result.x, result.success, result.nit


PEERS = {"IPOPT": ipopt, "SLSQP": slsqp}
