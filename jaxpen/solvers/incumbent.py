"""The best point so far, which a solve that fails returns in place of its last."""

from types import ModuleType
from typing import Any

from .base import AbstractSolver
from .report import Report


def improves(
    solver: AbstractSolver, report: Report, best: Report, is_ineq: Any, tol: Any, xp: ModuleType
) -> Any:
    """Whether `report` is at least as good as `best`. `xp` is NumPy or `jax.numpy`.

    Nearly feasible points come first, in the order of the exact penalty `f + 2 |y| violation`.
    The others follow in the order of their total violation.
    """
    new, old = (
        xp.where(is_ineq, xp.maximum(-r.constraints, 0), xp.abs(r.constraints))
        for r in (report, best)
    )
    # Without derivatives, the residuals are renewed only when a stage ends.
    errors = (report.kkt.feasibility, best.kkt.feasibility)
    errors = errors if solver.uses_derivatives() else (xp.sum(new), xp.sum(old))
    new_near, old_near = (error <= xp.sqrt(tol) for error in errors)
    weights = 2 * xp.maximum(xp.abs(report.duals.constraints), xp.abs(best.duals.constraints))
    lower = report.objective + xp.sum(weights * (new - old)) <= best.objective
    better = xp.where(old_near, new_near & lower, new_near | (xp.sum(new - old) <= 0))
    return (better & xp.isfinite(report.objective)) | ~xp.isfinite(best.objective + xp.sum(old))


def at_point_of(best: Report, last: Report) -> Report:
    """The last report's status and counts, with the best point."""
    counts = {name: getattr(last, name) for name in ("iterations", "stages", "evaluations")}
    return best._replace(status=last.status, **counts)
