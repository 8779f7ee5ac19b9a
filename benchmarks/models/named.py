"""One problem by its name, from the models or from CUTEst's sparse families."""

import numpy as np

from . import cutest
from .registry import build

FAMILIES = {
    name: f"cutest.{folder}.{name.lower()}"
    for folder, names in {
        "_constrained_minimisation": "DTOC1L DTOC1NA DTOC2 DTOC4 DTOC5 DTOC6 HAGER1 HAGER2 HAGER4 "
        "LUKVLE1 LUKVLE3 LUKVLE5 LUKVLE8 LUKVLE10 LUKVLE13",
        "_quadratic_problems": "TORSION1 TORSIONA CVXQP1 CVXQP2",
    }.items()
    for name in names.split()
}


def problem_named(name):
    if name in FAMILIES:
        # At their default size of 10,000, the factors of these fill in.
        size = {"n": 1000} if name.startswith("CVXQP") else {}
        return *cutest.load(name, {"module": FAMILIES[name]} | size), np.ones(1)
    model = build(name)
    row = model.draw(np.random.default_rng(0), 1)[0]
    return model.problem, model.x0, np.ones(1) if row.size == 1 else row
