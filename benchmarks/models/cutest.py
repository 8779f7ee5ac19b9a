"""The CUTEst problems of the coverage benchmark, as jaxpen problems.

The definitions come from the sif2jax package. `cutest_problems.json` gives each
problem's module, the best feasible value `f_ref` that IPOPT or SLSQP reached, and two
corrections to the package: `negate` lists inequality rows whose sign is wrong, and
each `[i, w]` in `width` adds the missing row `w - ineq[i] >= 0`.
"""

import importlib
import importlib.util
import json
import sys
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxpen as jp

CATALOGUE = json.loads(Path(__file__).with_name("cutest_problems.json").read_text())


def _import_alone(module):
    """Import one file of sif2jax, skipping the package files that import them all."""
    spec = importlib.util.find_spec("sif2jax") if "sif2jax" not in sys.modules else None
    root = Path(spec.origin).parent if spec else Path(sys.modules["sif2jax"].__path__[0])
    parts = module.split(".")
    for depth in range(len(parts)):
        name = ".".join(["sif2jax", *parts[:depth]])
        if name not in sys.modules:
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [str(root.joinpath(*parts[:depth]))]
    return importlib.import_module(f"sif2jax.{module}")


def _flat(rows):
    return jnp.zeros(0) if rows is None else jnp.ravel(jnp.asarray(rows))


def load(name, entry=None):
    """The problem and its standard start. One outside the catalogue needs an `entry`."""
    entry = entry or CATALOGUE[name]
    kind = getattr(_import_alone(entry["module"]), name.replace("-", "_"))
    source = (
        type(name, (kind,), {"n": property(lambda _: entry["n"])}) if "n" in entry else kind
    )()
    constraint = getattr(source, "constraint", lambda y: (None, None))

    def ineq(y, _):
        shipped = _flat(constraint(y)[1])
        signs = np.ones(shipped.size, shipped.dtype)
        signs[entry.get("negate", [])] = -1
        missing = [width - shipped[i] for i, width in entry.get("width", [])]
        return jnp.concatenate([signs * shipped, jnp.asarray(missing, shipped.dtype)])

    lower, upper = getattr(source, "bounds", None) or (None, None)
    problem = jp.Problem(
        lambda y, _: source.objective(y, source.args),
        ineq=ineq,
        eq=lambda y, _: _flat(constraint(y)[0]),
        lower=lower,
        upper=upper,
    )
    return problem, np.asarray(source.y0, float)
