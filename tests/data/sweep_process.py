"""One process of a sweep: `OUT MODE [DIRECTORY | PORT RANK]`."""

import functools
import sys
import time

import jax
import numpy as np

out, mode, *rest = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
if mode == "distributed":
    from jaxlib import _jax

    # Both the coordinator and the collectives would otherwise listen beyond loopback.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{rest[0]}"
    jax.distributed.initialize(address, 2, int(rest[1]), coordinator_bind_address=address)

import model  # noqa: E402

import jaxpen as jp  # noqa: E402
from jaxpen.studies.checkpoint import Checkpoint  # noqa: E402

if mode == "dawdling":  # Leaves the test time to kill it.
    write = Checkpoint.write
    Checkpoint.write = lambda self, number, arrays: (
        time.sleep(60 * (number > 2)),
        write(self, number, arrays),
    )

grid = {"length": np.linspace(-1, 20, 53)}
checkpoint = rest[0] if mode in ("checkpoint", "dawdling") else None
jp.sweep(model.problem, model.x0, model.args, grid=grid, block_size=8, checkpoint=checkpoint).save(
    out
)

if mode == "sharded":
    spec = jax.sharding.PartitionSpec("cases")
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("cases",))

    def widths(lengths, sides):
        def one(length):
            # `sides` is shared by the devices, and closed over.
            problem = jp.Problem(
                model.problem.objective, lambda x, a: a - sides * x["w"] - x["h"], lower=0.0
            )
            return jp.solve(problem, model.x0, length, solver="lvpf").x["w"]

        both = jp.solve_batch(
            model.problem,
            model.x0,
            {"length": lengths, "sides": sides},
            in_axes=(None, {"length": 0, "sides": None}),
        )
        return both.x["w"] + jax.vmap(one)(lengths)

    sharded = jax.shard_map(widths, mesh=mesh, in_specs=(spec, jax.P()), out_specs=spec)
    total = jax.jit(jax.value_and_grad(lambda *inputs: sharded(*inputs).sum(), (0, 1)))
    value, (by_length, by_sides) = total(np.arange(4.0, 10.0), 2.0)
    np.testing.assert_allclose([value, *by_length, by_sides], [19.5, *[0.5] * 6, -9.75], 1e-5)
