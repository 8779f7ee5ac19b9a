"""Count the calls that each solver makes to an analysis code that has only first derivatives.

    python benchmarks/analyses.py [10 | 60 | 252 ...]

The code is a truss analysis in NumPy, which keeps its last result. The solvers' rules for stopping
differ, so each count ends at the first design that is as good as the solver's last.
"""

import casadi as ca
import nlopt
import numpy as np
from harness.processes import in_parallel
from harness.report import machine, options, print_records
from models.trusses import FIRST_AREA, LIMIT, SAME_DESIGN, SIZES, THINNEST, Cantilever
from peers.numeric_solvers import Numeric
from scipy import optimize

import jaxpen as jp

# A design is as good if its stresses and its weight are within this share.
_AS_GOOD = 1e-4
_STEPS = 500
# NLopt's subproblem takes seconds when there are hundreds of constraints.
_MMA_SECONDS = 120


class Analysis:
    """Margins of stress, as shares of the limit, and their sensitivities by the direct method."""

    def __init__(self, bars):
        truss = Cantilever(*SIZES[bars])
        self.strain, self.lengths = np.asarray(truss.strain()), truss.lengths
        self.load, self.start = truss.load.ravel(), np.full(bars, FIRST_AREA)
        self.weights = self.lengths / (self.lengths @ self.start)
        self.analysed = self.differentiated = None
        self.gradients, self.designs = 0, []

    def margins(self, areas):
        if not np.array_equal(areas, self.analysed):
            stiffness = self.strain.T @ ((areas * self.lengths)[:, None] * self.strain)
            self.flexibility = np.linalg.solve(stiffness, self.strain.T)
            self.analysed, self.stresses = np.array(areas), self.load @ self.flexibility
            excess = np.abs(self.stresses).max() / LIMIT - 1
            self.designs.append((self.weights @ areas, excess, self.gradients))
        return np.r_[1 - self.stresses / LIMIT, 1 + self.stresses / LIMIT]

    def jacobian(self, areas):
        self.margins(areas)
        self.gradients += not np.array_equal(areas, self.differentiated)
        self.differentiated = np.array(areas)
        slopes = self.strain @ self.flexibility * (self.stresses * self.lengths / LIMIT)
        return np.vstack([slopes, -slopes])


def ours(solver):
    def run(code):
        margins = jp.on_host(
            lambda areas, _: code.margins(areas),
            2 * len(code.start),
            jacobian=lambda areas, _: code.jacobian(areas),
        )
        problem = jp.Problem(lambda areas, _: code.weights @ areas, margins, lower=THINNEST)
        return np.asarray(
            jp.solve(problem, code.start, solver=solver, tol=1e-6, max_steps=_STEPS).x
        )

    return run


def slsqp(code):
    # In units of the first design, since its first matrix is the identity.
    unit = FIRST_AREA
    rows = {
        "type": "ineq",
        "fun": lambda x: code.margins(unit * x),
        "jac": lambda x: unit * code.jacobian(unit * x),
    }
    found = optimize.minimize(
        lambda x: unit * code.weights @ x,
        code.start / unit,
        jac=lambda x: unit * code.weights,
        method="SLSQP",
        bounds=optimize.Bounds(THINNEST / unit),
        constraints=rows,
        options={"maxiter": _STEPS, "ftol": 1e-9},
    )
    return unit * found.x


def ipopt(code):
    n = len(code.start)
    margins = Numeric(lambda areas: [code.margins(areas)], [(n, 1)], [(2 * n, 1)])
    jacobian = Numeric(lambda areas: [code.jacobian(areas)], [(n, 1)], [(2 * n, n)])
    x, p = ca.MX.sym("x", n), ca.MX.sym("p", 0)
    own = {"hessian_approximation": "limited-memory", "max_iter": _STEPS, "tol": 1e-7}
    settings = {
        "jac_g": ca.Function("jac_g", [x, p], [margins(x), jacobian(x)]),
        "ipopt": own | {"print_level": 0, "sb": "yes"},
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
    }
    nlp = {"x": x, "f": ca.dot(code.weights, x), "g": margins(x)}
    found = ca.nlpsol("solver", "ipopt", nlp, settings)(x0=code.start, lbx=THINNEST, lbg=0)
    return np.ravel(found["x"].full())


def mma(code):
    def weight(areas, gradient):
        gradient[:] = code.weights
        return code.weights @ areas

    def excess(result, areas, gradient):
        result[:] = -code.margins(areas)
        if gradient.size:
            gradient[:] = -code.jacobian(areas)

    solver = nlopt.opt(nlopt.LD_MMA, len(code.start))
    solver.set_min_objective(weight)
    solver.add_inequality_mconstraint(excess, np.full(2 * len(code.start), 1e-6))
    # It sets its asymptotes from the bounds, so it gets an upper one that no design reaches.
    solver.set_lower_bounds(THINNEST)
    solver.set_upper_bounds(10 * FIRST_AREA)
    solver.set_param("dual_maxeval", 2000)
    solver.set_ftol_rel(1e-8)
    solver.set_maxeval(_STEPS)
    solver.set_maxtime(_MMA_SECONDS)
    areas = solver.optimize(code.start)
    return None if solver.last_optimize_result() == nlopt.MAXTIME_REACHED else areas


SOLVERS = {
    "default, Prasad with SR1": ours(jp.PrimalDual(jp.hessians.Prasad())),
    "default, Prasad alone": ours(jp.PrimalDual(jp.hessians.Prasad(), secant=False)),
    "default, differenced": ours(jp.PrimalDual()),
    "`lvpf`": ours("lvpf"),
    "SLSQP": slsqp,
    "IPOPT, L-BFGS": ipopt,
    "NLopt, MMA": mma,
}


def count(job):
    """The last weight, and the analyses and gradients to one as good; None if there is none."""
    name, bars = job
    code = Analysis(bars)
    areas = SOLVERS[name](code)
    if areas is None or code.margins(areas).min() < -_AS_GOOD:
        return None
    last, (weights, excess, gradients) = code.weights @ areas, np.transpose(code.designs)
    first = np.argmax((weights <= last * (1 + _AS_GOOD)) & (excess <= _AS_GOOD))
    return last, first + 1, int(gradients[first])


def main():
    print(machine())
    sizes = [int(bars) for bars in options(__doc__, (10, 60, 252)).models]
    jobs = [(name, bars) for bars in sizes for name in SOLVERS]
    counts = dict(zip(jobs, in_parallel(count, jobs), strict=True))

    def cell(name, bars):
        if counts[name, bars] is None:
            return "unfinished"
        weight, analyses, gradients = counts[name, bars]
        over = weight / min(c[0] for (_, n), c in counts.items() if c and n == bars) - 1
        return f"{analyses:,} / {gradients:,}" + f" ({over:.0%} heavier)" * bool(over > SAME_DESIGN)

    rows = ({"solver": name} | {f"{n} bars": cell(name, n) for n in sizes} for name in SOLVERS)
    print_records("Analyses / gradients", rows)


if __name__ == "__main__":
    main()
