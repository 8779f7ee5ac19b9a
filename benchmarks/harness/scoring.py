"""Score a solver's point on a coverage problem, without the solver's own test."""

import numpy as np
from models import cutest
from scipy.optimize import lsq_linear

FLOAT32 = "primal_dual, float32"


def stationarity(hosted, x, near):
    """The least residual of the KKT conditions that any multipliers of the right sign leave.

    Variables are scaled by their size. The residual is relative to 1, the gradient, and the
    change in the gradient over a hundredth of that size, whichever is largest.
    """
    size = np.maximum(np.abs(x), 1)
    values, slopes = hosted.derivative(0, x)[1:], hosted.derivative(1, x) * size
    is_eq = np.arange(len(values)) >= hosted.n_ineq
    rows = is_eq | (values <= near * np.maximum(np.abs(slopes[1:]).sum(1), 1))
    sides = np.abs(x - hosted.bounds) <= near * size
    normals = np.vstack(
        [
            slopes[1:][rows],
            np.eye(hosted.n)[sides[0]],
            -np.eye(hosted.n)[sides[1]],
            np.zeros(hosted.n),
        ]
    )
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    least = np.r_[np.where(is_eq[rows], -np.inf, 0), np.zeros(sides.sum() + 1)]
    residual = lsq_linear(normals.T, slopes[0], (least, np.inf), "bvls").fun
    bend = np.abs(hosted.derivative(2, x)[0] * size * size[:, None]).max()
    return np.abs(residual).max() / max(1, np.abs(slopes[0]).max(), bend / 100)


def judged(hosted, solver, x, claimed, iterations):
    """Solved: feasible and as low as the reference. A false success is not a KKT point."""
    feasible_to, low_to, stationary_to, near = (
        (1e-3, 1e-3, 1e-2, 1e-2) if solver == FLOAT32 else (1e-6, 1e-5, 1e-4, 1e-3)
    )
    objective, *rows = hosted.derivative(0, x)
    excesses = [
        0,
        *np.negative(rows[: hosted.n_ineq]),
        *np.abs(rows[hosted.n_ineq :]),
        *(hosted.bounds[0] - x),
        *(x - hosted.bounds[1]),
    ]
    feasible, reference = np.max(excesses) <= feasible_to, cutest.CATALOGUE[hosted.name]["f_ref"]
    solved = feasible and objective <= reference + low_to * max(1, abs(reference))
    false = (
        claimed and not solved and not (feasible and stationarity(hosted, x, near) <= stationary_to)
    )
    return {
        "problem": hosted.name,
        "solver": solver,
        "solved": bool(solved),
        "false": bool(false),
        "minimum": bool(claimed and not false),
        "iterations": iterations,
    }
