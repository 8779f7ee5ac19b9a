"""The result of a solve."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..modelling.named import Named, is_named
from ..modelling.trees import named_entries, sealed, unsealed
from .optimality import KKT
from .status import Status


class Multipliers(eqx.Module):
    """`grad f = Jc^T ineq + Jh^T eq + lower - upper`, each shaped like its owner."""

    ineq: PyTree
    eq: PyTree
    lower: PyTree
    upper: PyTree


class Stats(eqx.Module):
    """The work done: accepted steps, stages, and points at which functions were evaluated."""

    iterations: Int[Array, "*batch"]
    stages: Int[Array, "*batch"]
    evaluations: Int[Array, "*batch"]


class History(eqx.Module):
    """Row `k` describes the point after `k` iterations. Unused rows hold NaN, or stage 0."""

    x: PyTree
    objective: Float[Array, "*batch steps"]
    kkt: KKT
    parameter: Float[Array, "*batch steps"]
    """The barrier or penalty parameter of the stage that produced the point."""
    stage: Int[Array, "*batch steps"]
    evaluations: Int[Array, "*batch steps"]


class Diagnosis(eqx.Module):
    """Whether the solution's derivatives can be trusted. All are false on a failed lane."""

    strict: Bool[Array, "*batch"]
    """No constraint is on the edge of becoming active. Otherwise derivatives are one-sided."""
    isolated: Bool[Array, "*batch"]
    """The minimiser is unique nearby. Otherwise only the objective has a derivative."""
    independent: Bool[Array, "*batch"]
    """The active constraints are independent. Otherwise the multipliers have no derivative,
    and `x` has one only for changes that keep those constraints consistent."""
    reproduced: Bool[Array, "*batch"] = np.True_  # type: ignore[assignment]
    """The conditions on the active constraints have a solution, and it is the solver's."""
    signs: Bool[Array, "*batch"] = np.True_  # type: ignore[assignment]
    """There, no active multiplier and no inactive slack is negative."""
    inertia: Bool[Array, "*batch"] = np.True_  # type: ignore[assignment]
    """The Hessian is finite, and has no negative curvature along the active constraints."""
    residual: Bool[Array, "*batch"] = np.True_  # type: ignore[assignment]
    """A linear solve with the conditions' Jacobian leaves a small residual."""

    @property
    def confirmed(self) -> Bool[Array, "*batch"]:
        """Whether the last four checks pass. If not, a derivative sets `uncertain_derivative`."""
        return self.reproduced & self.signs & self.inertia & self.residual

    @property
    def regular(self) -> Bool[Array, "*batch"]:
        """Whether every derivative exists and is accurate."""
        return self.strict & self.isolated & self.independent & self.confirmed


class Solution(eqx.Module):
    """What a solve found. In a batch, every leaf has the batch axis first."""

    x: PyTree
    objective: Float[Array, "*batch"]
    ineq: PyTree
    eq: PyTree
    multipliers: Multipliers
    status: Int[Array, "*batch"]
    kkt: KKT
    stats: Stats
    history: History | None = None
    diagnosis: Diagnosis | None = None

    @property
    def success(self) -> Bool[Array, "*batch"]:
        """Whether the point passed the optimality test, and any derivative taken its checks."""
        return self.status == int(Status.success)

    @property
    def message(self) -> str:
        """What the status means and what to try; for a batch, a line per status."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if np.ndim(self.status) == 0:
            conflicts = self.conflicts()
            named = f" In conflict: {', '.join(conflicts)}." if conflicts else ""
            return Status(codes[0]).message + named
        return "\n".join(
            f"{count} {Status(code).name}: {Status(code).message}"
            for code, count in zip(codes, counts, strict=True)
        )

    def lane(self, index: Any) -> "Solution":
        """One solution, or a slice, of a batch."""
        return jax.tree.map(lambda leaf: leaf[index] if hasattr(leaf, "shape") else leaf, self)

    def shifted(self, keep: Sequence[str] = ()) -> "Solution":
        """This solution one stage later, as the `warm_start` of a controller's next solve.

        Each array of `x`, the constraints and the multipliers drops its first row and repeats its
        last. Scalars stay, and so do the keys and attributes named in `keep`: give it those whose
        first axis is not time, such as an initial condition. In a batch, time is the second axis.
        """
        axis, kept = np.ndim(self.status), {keep} if isinstance(keep, str) else set(keep)
        staged, seen = (self.x, self.ineq, self.eq, self.multipliers), set()

        def shift(path: tuple, leaf: Any) -> Any:
            # The path begins with a place in `staged`, and for multipliers with their kind.
            own = path[2:] if path[0].idx == len(staged) - 1 else path[1:]
            seen.update(names := {jax.tree_util.keystr((step,), simple=True) for step in own})
            if is_named(leaf):
                seen.update(leaf.keys())
                later = np.arange(leaf.shape[-1])
                for name, places in leaf.names.arrays.items():
                    if places.ndim and not kept & {name, *names}:
                        later[places[:-1]] = places[1:]
                return Named(leaf.values[..., later], leaf.names)
            if not eqx.is_array(leaf) or leaf.ndim == axis or names & kept:
                return leaf
            count = leaf.shape[axis]
            return jnp.take(leaf, np.minimum(np.arange(count) + 1, count - 1), axis)

        x, ineq, eq, multipliers = jax.tree.map_with_path(shift, staged, is_leaf=is_named)
        if unknown := sorted(kept - seen):
            raise ValueError(f"`keep` names {unknown}, but the solution has only {sorted(seen)}.")
        return dataclasses.replace(self, x=x, ineq=ineq, eq=eq, multipliers=multipliers)

    def conflicts(self) -> list[str]:
        """For one infeasible solution, the constraints and bounds that cannot all hold."""
        if np.ndim(self.status) != 0:
            raise ValueError("`conflicts` describes one solution: use `.lane(i).conflicts()`.")
        if self.status != Status.infeasible:
            return []
        # At the least violation, multiplier times violation is a row's share of it.
        shares = {}
        for kind in ("ineq", "eq"):
            values = named_entries(getattr(self, kind), kind)
            for name, y in named_entries(getattr(self.multipliers, kind), kind).items():
                label = name if name not in shares else f"{name} (equality)"
                shares[label] = -y * values[name] if y != 0 else 0.0
        total = sum(share for share in shares.values() if share > 0)
        names = [name for name, share in shares.items() if share > 1e-6 * total]
        x = named_entries(self.x, "x")
        for side in ("lower", "upper"):
            for name, z in named_entries(getattr(self.multipliers, side), "x").items():
                if z * max(abs(x[name]), 1) > 1e-3 * total:
                    names.append(f"{side} bound of {name}")
        return names

    def __repr__(self) -> str:
        leaves = [self.status, self.objective, *jax.tree.leaves(sealed(self.x))]
        if not all(eqx.is_array(a) and not isinstance(a, jax.core.Tracer) for a in leaves):
            return eqx.tree_pformat(self)
        return _batch_report(self) if np.ndim(self.status) else _report(self)


def with_settings(solution: Solution) -> Solution:
    """The leaves of `x0` that are no variables, back in `x`. Elsewhere they are None."""
    x = unsealed(solution.x)
    if len(jax.tree.leaves(x)) == len(jax.tree.leaves(solution.x)):
        return solution
    return dataclasses.replace(unsealed(solution, keep=False), x=x)


def _report(solution: Solution, shown: int = 12) -> str:
    entries = [f"{k} = {v:.8g}" for k, v in named_entries(solution.x, "x").items()]
    if len(entries) > shown:
        entries[shown:] = [f"and {len(entries) - shown} more"]
    kkt, stats = solution.kkt, solution.stats
    return (
        f"Solution: {Status(int(solution.status)).name}. {solution.message}\n"
        f"  objective  {solution.objective:.10g}\n"
        f"  variables  {', '.join(entries)}\n"
        f"  residuals  stationarity {kkt.stationarity:.1e}, feasibility {kkt.feasibility:.1e}, "
        f"complementarity {kkt.complementarity:.1e}\n"
        f"  work       {stats.iterations} iterations, {stats.stages} stages, "
        f"{stats.evaluations} evaluations"
    )


def _batch_report(solution: Solution) -> str:
    solved = np.asarray(solution.objective)[np.asarray(solution.success)]
    lines = [f"Solution: a batch of shape {np.shape(solution.status)}"]
    lines += solution.message.splitlines()
    if solved.size:
        lines.append(f"objective from {solved.min():.8g} to {solved.max():.8g} where solved")
    return "\n  ".join(lines)
