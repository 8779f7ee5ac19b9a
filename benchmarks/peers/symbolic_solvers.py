"""The other solvers, with exact and sparse derivatives from CasADi.

Each takes a formulation, and returns a function from rows of parameters to `Answers`.
"""

import subprocess
import tempfile
import types
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import optimize

TOL = 1e-8
_QUIET = {"print_time": False, "error_on_fail": False, "calc_lam_p": False}


class Answers(NamedTuple):
    objective: np.ndarray
    solved: np.ndarray
    iterations: np.ndarray


def _row_by_row(solve_one):
    return lambda rows: Answers(*map(np.array, zip(*map(solve_one, rows), strict=True)))


def _plugin(name, nlp, limits, options):
    solver = ca.nlpsol("solver", name, nlp, _QUIET | options)
    limits = {key: ca.DM(value) for key, value in limits.items()}

    def solve_one(row):
        objective, stats = float(solver(p=row, **limits)["f"]), solver.stats()
        return objective, stats["success"], stats["iter_count"]

    return _row_by_row(solve_one)


def ipopt(nlp, limits):
    return _plugin("ipopt", nlp, limits, {"ipopt": {"tol": TOL, "print_level": 0, "sb": "yes"}})


def fatrop(nlp, limits, structure):
    return _plugin("fatrop", nlp, limits, structure | {"fatrop": {"tol": TOL, "print_level": 0}})


def generated_c(nlp, limits):
    """CasADi's SQP method, compiled to C with the model, and looped over in C."""
    silent = {"print_header": False, "print_iter": False, "print_info": False}
    options = {
        "qpsol": "qrqp",
        "qpsol_options": silent | {"error_on_fail": False},
        **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
        "tol_pr": TOL,
        "tol_du": TOL,
        # The faster of the two on each workload.
        "hessian_approximation": "exact" if nlp["x"].numel() > 10 else "limited-memory",
    }
    given = ca.MX.sym("p", nlp["p"].numel())
    result = ca.nlpsol("solver", "sqpmethod", nlp, _QUIET | options)(p=given, **limits)
    violation = ca.mmax(ca.fmax(-result["g"], result["g"] - limits["ubg"]))
    generator = ca.CodeGenerator("sqp.c")
    generator.add(ca.Function("solve_one", [given], [result["f"], violation]))
    with tempfile.TemporaryDirectory() as folder:
        source, library = generator.generate(f"{folder}/"), str(Path(folder, "sqp.so"))
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        function = ca.external("solve_one", library)

    def run(rows):
        objective, violation = (np.ravel(part.full()) for part in function.map(len(rows))(rows.T))
        return Answers(objective, violation <= 1e-6, np.full(len(rows), np.nan))

    return run


def _numeric(expression, *symbols):
    """Its stored entries, through CasADi's buffers, which skip its slow Python conversions."""
    buffer, evaluate = ca.Function("f", symbols, [expression]).buffer()
    result, arrays = np.zeros(expression.nnz()), [np.zeros(symbol.numel()) for symbol in symbols]
    buffer.set_res(0, memoryview(result))
    for k, array in enumerate(arrays):
        buffer.set_arg(k, memoryview(array))

    def call(*values, keep_alive=buffer):
        for array, value in zip(arrays, values, strict=True):
            array[:] = value
        evaluate()
        return result.copy()

    return call


def slsqp(nlp, limits):
    x, p, f, g = (nlp[key] for key in "xpfg")
    scale = 1 / max(1, float(ca.Function("f", [x, p], [f])(limits["x0"], 0)) / 100)

    def with_jacobian(values):
        slopes = _numeric(ca.densify(ca.jacobian(values, x).T), x, p)
        return {"fun": _numeric(values, x, p), "jac": lambda *a: slopes(*a).reshape(-1, x.numel())}

    split = int(np.sum(np.isinf(limits["ubg"])))
    parts = zip(("ineq", "eq"), ca.vertsplit(g, [0, split, g.numel()]), strict=True)
    kinds = [{"type": kind} | with_jacobian(rows) for kind, rows in parts if rows.numel()]
    value, gradient = (_numeric(ca.densify(scale * part), x, p) for part in (f, ca.gradient(f, x)))
    settings = {"fun": value, "jac": gradient, "x0": limits["x0"], "method": "SLSQP", "tol": TOL}
    bounds = optimize.Bounds(limits["lbx"], limits["ubx"])

    def solve_one(row):
        rows = [kind | {"args": (row,)} for kind in kinds]
        result = optimize.minimize(args=(row,), bounds=bounds, constraints=rows, **settings)
        return result.fun / scale, result.success, result.nit

    return _row_by_row(solve_one)


def pounce(nlp, limits):
    import pounce

    x, p, f, g = (nlp[key] for key in "xpfg")
    y, weight, jacobian = ca.SX.sym("y", g.numel()), ca.SX.sym("w"), ca.jacobian(g, x)
    hessian = ca.tril(ca.hessian(weight * f + ca.dot(y, g), x)[0])
    bend = _numeric(hessian, x, y, weight, p)
    parts = [_numeric(ca.densify(part), x, p) for part in (f, ca.gradient(f, x), g)]
    slopes = _numeric(jacobian, x, p)
    places = [tuple(map(np.array, part.sparsity().get_triplet())) for part in (jacobian, hessian)]
    sides = limits["lbx"], limits["ubx"], np.zeros(g.numel()), limits["ubg"]

    def solve_one(row):
        functions = types.SimpleNamespace(
            objective=lambda x: parts[0](x, row)[0],
            gradient=lambda x: parts[1](x, row),
            constraints=lambda x: parts[2](x, row),
            jacobian=lambda x: slopes(x, row),
            jacobianstructure=lambda: places[0],
            hessian=lambda x, y, weight: bend(x, y, weight, row),
            hessianstructure=lambda: places[1],
        )
        problem = pounce.Problem(x.numel(), g.numel(), functions, *sides)
        problem.add_option("print_level", 0)
        info = problem.solve(np.asarray(limits["x0"], float))[1]
        return info["obj_val"], info["status"] in (0, 1), info["iter_count"]

    return _row_by_row(solve_one)
