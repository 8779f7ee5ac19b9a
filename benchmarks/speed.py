"""Time batches on one core, beside other solvers.

    python benchmarks/speed.py [--variants] [MODEL[=SIZE] ...]

With `--variants`, the other ways to call the solver.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import models
import numpy as np
from harness.processes import isolated
from harness.report import figure, machine, options, print_records
from harness.timing import take_turns, timed
from peers import symbolic_solvers
from peers.formulations import formulation, staged_cartpole
from peers.jax_solvers import JAX_PEERS

import jaxpen as jp
from jaxpen.modelling.trees import start_arrays

SIZES = {
    "hs71": 16384,
    **dict.fromkeys(("arm", "gibbs", "ten_bar_truss", "pendulum", "curve_fit", "surrogate"), 4096),
    **dict.fromkeys(("rollout", "portfolio"), 1024),
    **dict.fromkeys(("cartpole=40", "power_flow=30", "power_flow=118"), 256),
}
# These have local minima that are less than this far apart, and no solver always finds the lowest.
SAME_DESIGN = {"ten_bar_truss": 1e-2}
# Here the minima are far apart, and IPOPT often ends at a higher one. Only our excess counts.
MAY_BE_LOWER = {"arm"}
# The problems on which a peer is timed, and those on which IPOPT's objectives are compared.
PEER_ROWS, COMPARED = 32, 128
# At this quantile, the objectives must differ by no more than this, in either direction.
QUANTILE, SAME = 0.95, 1e-6


def _other_peers(name, stated):
    """By label, a peer and how many problems it gets. Generated C fails on the truss."""
    found = {}
    if name in ("hs71", "pendulum"):
        found["generated C"] = symbolic_solvers.generated_c(*stated), 4096
    if name in ("hs71", "pendulum", "ten_bar_truss"):
        found["SLSQP"] = symbolic_solvers.slsqp(*stated), PEER_ROWS
    if name.startswith("cartpole="):
        found["Fatrop"] = symbolic_solvers.fatrop(*staged_cartpole(int(name[9:]))), PEER_ROWS
    return found


def _prepared(name):
    model = models.build(name)
    rows = model.draw(np.random.default_rng(0), SIZES.get(name, 256))
    return model, rows, functools.partial(jp.solve_batch, model.problem, model.x0)


def _gap(name, sol, theirs):
    """A high quantile of the objectives' relative difference, where a peer succeeded."""
    objective, solved, _ = theirs
    excess = (sol.objective[: len(solved)] - objective) / np.maximum(np.abs(objective), 1)
    gaps = np.maximum(excess, 0) if name in MAY_BE_LOWER else np.abs(excess)
    return np.quantile(gaps[solved], QUANTILE)


def against_peers(name):
    """A row of the table, and whether the run counts."""
    _, rows, batch = _prepared(name)
    first, sol = timed(batch, rows)
    stated = formulation(name)
    others = {"IPOPT": (symbolic_solvers.ipopt(*stated), PEER_ROWS)} | _other_peers(name, stated)
    runs = {label: functools.partial(run, rows[:count]) for label, (run, count) in others.items()}
    few = rows[: len(rows) // 8]
    on_arrays = functools.partial(batch, few, backend="arrays")
    on_arrays()
    times = take_turns(runs | {"ours": lambda: batch(rows), "arrays": on_arrays})
    each = times["ours"] / len(rows)
    ratios = {label: f"{figure(times[label] / others[label][1] / each)}x" for label in others}

    answers = {label: run() for label, run in runs.items() if label != "IPOPT"}
    answers["IPOPT"] = others["IPOPT"][0](rows[:COMPARED])
    gaps = {label: _gap(name, sol, theirs) for label, theirs in answers.items()}
    counts = np.mean(sol.success) >= 0.999 and max(gaps.values()) <= SAME_DESIGN.get(name, SAME)
    iterations = np.mean(sol.stats.iterations), np.mean(answers["IPOPT"].iterations)
    return {
        "model": name,
        "variables": stated[0]["x"].numel(),
        "µs per solve": figure(1e6 * each),
        "on arrays": figure(1e6 * times["arrays"] / len(few)),
        "solved": f"{np.mean(sol.success):.1%}",
        "first call, s": figure(first),
        "iterations (IPOPT's)": "{:.0f} ({:.0f})".format(*iterations),
        "objective gap (compared)": f"{gaps['IPOPT']:.0e} ({answers['IPOPT'].solved.sum()})",
        "against IPOPT": ratios.pop("IPOPT"),
        "against others": ", ".join(f"{label} {ratio}" for label, ratio in ratios.items()),
    }, bool(counts)


def variants(name):
    model, rows, batch = _prepared(name)
    rows, cold = jnp.asarray(rows), batch(rows)
    nearby, single = rows + 0.01 * jnp.ptp(rows, 0), rows.astype(np.float32)
    # JAX remembers a NumPy constant's dtype from one x64 mode to the next, so none is shared.
    with jax.enable_x64(False):
        narrow = models.build(name).problem
    x0_single = jax.tree.map(lambda leaf: leaf.astype(np.float32), start_arrays(model.x0))

    def one(row):
        return jp.solve(model.problem, model.x0, row)

    def total(rows):
        sol = batch(rows)
        return jnp.sum(sol.objective) + sum(map(jnp.sum, jax.tree.leaves(sol.x)))

    def in_float32():
        # With x64 on, the model's own NumPy constants would widen its arithmetic.
        with jax.enable_x64(False):
            return jp.solve_batch(narrow, x0_single, single)

    value, gradient, mapped = (
        jax.jit(total),
        jax.jit(jax.value_and_grad(total)),
        jax.jit(jax.vmap(one)),
    )
    alone, some = jax.jit(lambda row: one(row).x), list(rows[:PEER_ROWS])
    ipopt = symbolic_solvers.ipopt(*formulation(name))
    presets = {key: functools.partial(batch, rows[:1024], solver=key) for key in ("ivpf", "lvpf")}
    runs = presets | {
        "batch": lambda: batch(rows),
        "vmap": lambda: mapped(rows),
        "value": lambda: value(rows),
        "gradient": lambda: gradient(rows),
        "warm": lambda: batch(nearby, warm_start=cold),
        "float32": in_float32,
        "alone": lambda: [jax.block_until_ready(alone(row)) for row in some],
        "IPOPT": lambda: ipopt(np.asarray(rows[:PEER_ROWS])),
    }
    results = {label: run() for label, run in runs.items()}
    times = take_turns(runs)

    def unless_solved(label):
        share = np.mean(results[label].success)
        return f" ({share:.1%} solved)" * bool(share < 0.999)

    per_case = times["IPOPT"] / PEER_ROWS * len(rows[:1024])
    return {
        "model": name,
        "`jit(vmap(solve))`": figure(times["vmap"] / times["batch"]),
        "value and gradient": figure(times["gradient"] / times["value"]),
        "warm start": figure(times["warm"] / times["batch"]) + unless_solved("warm"),
        "float32": figure(times["float32"] / times["batch"]) + unless_solved("float32"),
        "one solve": f"{figure(times['IPOPT'] / times['alone'])}x",
        **{f"`{key}`": f"{figure(per_case / times[key])}x{unless_solved(key)}" for key in presets},
    }


def against_jax_peers():
    """On the smallest workload alone, as they take many minutes on the others."""
    case, (_, rows, batch) = jp.problems.get("hs71"), _prepared("hs71")
    some, runs = dict(zip(case.ranges, rows[:128].T, strict=True)), {"ours": lambda: batch(rows)}
    for label, prepare in JAX_PEERS.items():
        try:
            runs[label] = functools.partial(prepare(case), some)
        except ImportError:
            continue
        np.testing.assert_allclose(runs[label](), batch(rows).objective[:128], 1e-5)
    times = take_turns(runs)
    ours = times.pop("ours") / len(rows)
    return [f"hs71 against {label}: {figure(time / 128 / ours)}x" for label, time in times.items()]


def main():
    chosen = options(__doc__, SIZES, "--variants")
    print(machine())
    if chosen.variants:
        print_records("Variants", (isolated(variants, name) for name in chosen.models))
        return 0
    results = {name: isolated(against_peers, name) for name in chosen.models}
    print_records("Batches", (row for row, _ in results.values()))
    print("", *isolated(against_jax_peers), sep="\n")
    void = [name for name, (_, counts) in results.items() if not counts]
    return f"Too many failures, or objectives that differ: {', '.join(void)}." if void else 0


if __name__ == "__main__":
    sys.exit(main())
