"""Time quadratic programmes as layers, beside qpax and DAQP.

    python benchmarks/layers.py [--float32 | --torch] [LAYER ...]

Each time is that of a batch's solutions and of a gradient in their linear costs, on one core.
DAQP's active set and one dense solve, in float64, also give the true values.
With `--torch` the layers are PyTorch modules, beside cvxpylayers.
"""

import functools
import sys
from typing import NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from harness.processes import isolated
from harness.report import figure, machine, options, print_records
from harness.timing import best_time, take_turns, timed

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

    def problem(self):
        return jp.Problem(
            lambda x, q: x @ (self.Q @ x) / 2 + q @ x,
            lambda x, q: self.h - self.G @ x,
            lambda x, q: self.A @ x - self.b,
            self.lower,
        )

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


def gradient_error(true, slopes):
    sizes = np.linalg.norm(true, axis=1)
    return np.max(np.linalg.norm(slopes - true, axis=1) / np.maximum(sizes, sizes.mean()))


def in_torch(name):
    """A row of the table, and whether the run counts."""
    import cvxpy
    import torch
    from cvxpylayers.torch import CvxpyLayer

    torch.set_num_threads(1)
    random = np.random.default_rng(0)
    layer = LAYERS[name](random)
    weights, (Q, costs, A, b, G, h, _) = (
        random.normal(size=layer.q.shape),
        layer.with_bounds_as_rows(),
    )
    x, q, problem, start = (
        cvxpy.Variable(len(Q)),
        cvxpy.Parameter(len(Q)),
        layer.problem(),
        np.zeros(len(Q)),
    )
    cost = cvxpy.Minimize(cvxpy.sum_squares(np.linalg.cholesky(Q).T @ x) / 2 + q @ x)
    rows = [G @ x <= h, *([A @ x == b] if len(A) else [])]
    theirs, ours = CvxpyLayer(cvxpy.Problem(cost, rows), [q], [x]), jp.torch.Layer(problem, start)

    def differentiated(solve, count):
        given, back = torch.tensor(costs[:count], requires_grad=True), torch.tensor(weights[:count])
        return lambda: torch.autograd.grad(solve(given), given, back)[0].numpy()

    @jax.jit
    def in_jax(costs, weights):
        found, backward = jax.vjp(lambda q: jp.solve_batch(problem, start, q).x, costs)
        return found, backward(weights)

    runs = {
        "ours": differentiated(lambda q: ours(q).x, BATCH),
        "theirs": differentiated(lambda q: theirs(q)[0], BATCH),
    }
    errors = [gradient_error(by_daqp(layer, weights)[1], run()) for run in runs.values()]
    times = take_turns(runs)
    # The cost of crossing is seen on one problem, where the solve's own noise is small.
    one, solve = torch.tensor(costs[:1]), jax.jit(lambda q: jp.solve_batch(problem, start, q).x)
    pairs = (
        (lambda: ours(one).x, lambda: solve(costs[:1])),
        (differentiated(lambda q: ours(q).x, 1), lambda: in_jax(costs[:1], weights[:1])),
    )
    above = [np.subtract(*(best_time(run, repeats=1000) for run in pair)) for pair in pairs]
    return {
        "layer": name,
        "ms": figure(1e3 * times["ours"]),
        "ms above JAX (with the gradient)": "{:.2f} ({:.2f})".format(*1e3 * np.array(above)),
        "error of the gradient (cvxpylayers')": "{:.0e} ({:.0e})".format(*errors),
        "against cvxpylayers": f"{figure(times['theirs'] / times['ours'])}x",
    }, bool(errors[0] < 1e-6)


def compared(name, single):
    """A row of the table, and whether the run counts."""
    jax.config.update("jax_enable_x64", not single)
    random = np.random.default_rng(0)
    layer = LAYERS[name](random)
    weights, tol = random.normal(size=layer.q.shape), 1e-4 if single else 1e-8
    problem = layer.problem()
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
    error = functools.partial(gradient_error, true_slopes)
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
    chosen = options(__doc__, LAYERS, "--float32", "--torch")
    print(machine())
    measure = in_torch if chosen.torch else functools.partial(compared, single=chosen.float32)
    results = {name: isolated(measure, name) for name in chosen.models}
    print_records("Layers", (row for row, _ in results.values()))
    wrong = [name for name, (_, right) in results.items() if not right]
    return f"Wrong gradients: {', '.join(wrong)}." if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
