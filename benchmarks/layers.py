"""Time quadratic programmes as layers, beside qpax and DAQP.

    python benchmarks/layers.py [--float32] [LAYER ...]

Each time is that of a batch's solutions and of a gradient in their linear costs, on one core.
DAQP's active set and one dense solve, in float64, also give the true values.
"""

import sys
from typing import NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from harness.processes import isolated
from harness.report import figure, machine, options, print_records
from harness.timing import take_turns, timed

import jaxpen as jp

BATCH = 128


class Layer(NamedTuple):
    """Minimise `x Q x / 2 + q x`, with `A x == b`, `G x <= h` and bounds. Each sample has a `q`."""

    Q: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray
    lower: float = -np.inf

    def with_bounds_as_rows(self):
        bounds = -np.eye(len(self.Q))[: len(self.Q) * np.isfinite(self.lower)]
        return self._replace(
            G=np.vstack([self.G, bounds]), h=np.append(self.h, np.full(len(bounds), -self.lower))
        )


def dense(random, n=50):
    root, A, G = (random.normal(size=(rows, n)) for rows in (n, n // 5, n))
    Q, q = root @ root.T / n + np.eye(n) / 10, random.normal(size=(BATCH, n))
    return Layer(Q, q, A, np.zeros(len(A)), G, random.random(n))


def sparsemax(random, n=100):
    none = np.zeros((0, n)), np.zeros(0)
    return Layer(np.eye(n), random.normal(size=(BATCH, n)), np.ones((1, n)), np.ones(1), *none, 0.0)


def polytope(random, n=100, faces=20):
    rows = random.normal(size=(faces, n)) / n**0.5, random.random(faces) / 5
    return Layer(np.eye(n), random.normal(size=(BATCH, n)), np.zeros((0, n)), np.zeros(0), *rows)


def rules(random, n=64):
    """Random rules for a 4 by 4 Sudoku, as OptNet (Amos and Kolter 2017) starts to learn them."""
    A, clues = random.random((40, n)), random.random((BATCH, n)) < 0.12
    return Layer(np.eye(n) / 10, -1.0 * clues, A, A.sum(1) / 4, np.zeros((0, n)), np.zeros(0), 0.0)


LAYERS = {build.__name__: build for build in (dense, sparsemax, polytope, rules)}


def by_daqp(layer, weights):
    Q, costs, A, b, G, h, _ = layer.with_bounds_as_rows()
    rows, upper = np.vstack([A, G]), np.append(b, h)
    equal, results = np.arange(len(rows)) < len(b), []
    lower, kinds = np.where(equal, upper, -1e30), 5 * equal.astype(np.intc)
    for q, w in zip(costs, weights, strict=True):
        x, _, _, found = daqp.solve(Q, q, rows, upper, lower, kinds, primal_tol=1e-10)
        face = rows[equal | (found["lam"] > 0)]
        system = np.block([[Q, face.T], [face, np.zeros((len(face), len(face)))]])
        results.append((x, np.linalg.solve(system, np.pad(-w, (0, len(face))))[: len(q)]))
    return tuple(map(np.array, zip(*results, strict=True)))


def compared(name, single):
    """A row of the table, and whether the run counts."""
    jax.config.update("jax_enable_x64", not single)
    random = np.random.default_rng(0)
    layer = LAYERS[name](random)
    weights, tol = random.normal(size=layer.q.shape), 1e-4 if single else 1e-8
    problem = jp.Problem(
        lambda x, q: x @ (layer.Q @ x) / 2 + q @ x,
        lambda x, q: layer.h - layer.G @ x,
        lambda x, q: layer.A @ x - layer.b,
        layer.lower,
    )
    Q, costs, *constraints = map(jnp.asarray, layer.with_bounds_as_rows()[:-1])

    def differentiated(solve):
        def both(costs):
            x, backward = jax.vjp(solve, costs)
            return x, *backward(jnp.asarray(weights))

        compiled = jax.jit(both)
        return lambda: compiled(costs)

    def ours(costs):
        return jp.solve_batch(problem, jnp.zeros(len(Q)), costs, throw=True).x

    def of_qpax(q):
        options = {"solver_tol": tol, "target_kappa": tol, "max_iter": 50, "backend": "i"}
        return qpax.solve_qp_primal(Q, q, *constraints, **options)

    runs = {"jaxpen": differentiated(ours), "qpax": differentiated(jax.vmap(of_qpax))}
    first, (x, slopes) = timed(runs["jaxpen"])
    true_x, true_slopes = by_daqp(layer, weights)

    def error(slopes):
        sizes = np.linalg.norm(true_slopes, axis=1)
        errors = np.linalg.norm(slopes - true_slopes, axis=1)
        return np.max(errors / np.maximum(sizes, sizes.mean()))

    theirs = error(runs["qpax"]()[1])
    times = take_turns(runs | {"DAQP": lambda: by_daqp(layer, weights)})
    return {
        "layer": name,
        "variables": len(Q),
        "ms": figure(1e3 * times["jaxpen"]),
        "first call, s": figure(first),
        "error of `x`": f"{np.abs(x - true_x).max():.0e}",
        "of the gradient (qpax's)": f"{error(slopes):.0e} ({theirs:.0e})",
        **{
            f"against {key}": f"{figure(times[key] / times['jaxpen'])}x" for key in ("qpax", "DAQP")
        },
    }, bool(error(slopes) < (2e-2 if single else 1e-6))


def main():
    chosen = options(__doc__, LAYERS, "--float32")
    print(machine())
    results = {name: isolated(compared, name, chosen.float32) for name in chosen.models}
    print_records("Layers", (row for row, _ in results.values()))
    wrong = [name for name, (_, right) in results.items() if not right]
    return f"Wrong gradients: {', '.join(wrong)}." if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
