"""Time first calls on one core, and draw the size of study from which jaxpen pays.

python benchmarks/first_calls.py [MODEL[=SIZE] ...]
"""

import functools
import tempfile

import jax
import models
import numpy as np
from harness.processes import isolated
from harness.report import PICTURES, figure, machine, options, print_records
from harness.timing import take_turns, timed
from peers import symbolic_solvers
from peers.formulations import formulation

import jaxpen as jp

MODELS = "hs71", "arm", "portfolio", "cartpole=40", "power_flow=118"
DRAWN = "arm", "portfolio", "power_flow=118"
COUNT, PEER_ROWS, PROCESSES = 256, 16, 3


def first_call(name, settings):
    """The seconds of set-up in a first call, and in one with another batch size."""
    for setting, value in settings.items():
        jax.config.update(setting, value)
    model = models.build(name)
    rows = jax.numpy.asarray(model.draw(np.random.default_rng(0), COUNT))
    found = []
    for some in (rows, jax.numpy.concatenate([rows, rows[:9]])):
        batch = functools.partial(jp.solve_batch, model.problem, model.x0, some)
        found.append(timed(batch)[0] - timed(batch)[0])
    return found


def each_solve(name):
    """The seconds of one in a batch, and of one in a loop over IPOPT."""
    model, ipopt = models.build(name), symbolic_solvers.ipopt(*formulation(name))
    rows = model.draw(np.random.default_rng(0), COUNT)
    ours = functools.partial(jp.solve_batch, model.problem, model.x0, rows)
    times = take_turns({"ours": ours, "IPOPT": lambda: ipopt(rows[:PEER_ROWS])}, 2)
    return times["ours"] / COUNT, times["IPOPT"] / PEER_ROWS


def measure(name):
    def least(settings, count=PROCESSES):
        return np.min([isolated(first_call, name, settings) for _ in range(count)], 0)

    (ours, ipopt), (first, resized) = isolated(each_solve, name), least({})
    with tempfile.TemporaryDirectory() as folder:
        cached, _ = least({"jax_compilation_cache_dir": folder})
    bare, _ = least({"jax_enable_compilation_cache": False}, 1)
    return (first, ours, ipopt), {
        "model": name,
        "first call, s": figure(first),
        "another batch size": figure(resized),
        "with the cache": figure(cached),
        "just after installing": figure(bare),
        "problems to break even (with the cache)": "{} ({})".format(
            *(figure(seconds / (ipopt - ours)) for seconds in (first, cached))
        ),
    }


def draw(times):
    from jaxpen.plot.style import COLOURS, labelled

    ax, counts = labelled(None, "problems", "seconds in all"), np.geomspace(1, 1e6, 200)
    for (name, (first, ours, ipopt)), colour in zip(times.items(), COLOURS, strict=False):
        ax.loglog(counts, first + ours * counts, color=colour, label=f"{name}, jaxpen")
        ax.loglog(counts, ipopt * counts, "--", color=colour, label=f"{name}, IPOPT")
    ax.grid(alpha=0.3)
    ax.legend()
    ax.figure.savefig(PICTURES / "break_even.png", dpi=90)


def main():
    names = options(__doc__, MODELS).models
    print(machine())
    results = {name: measure(name) for name in names}
    print_records("First calls", (row for _, row in results.values()))
    if set(DRAWN) <= set(names):
        draw({name: results[name][0] for name in DRAWN})


if __name__ == "__main__":
    main()
