"""The printer and the verifier. The latter also sees every program that any test builds."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp
from jaxpen.lanes import Policy, Tuning, over_lanes
from jaxpen.native import inspection
from jaxpen.native.instructions.opcodes import Field, Op
from jaxpen.native.schedule.code import Column


def halved(x):
    scale = jnp.exp(x)
    return jax.lax.while_loop(lambda y: jnp.sum(y * scale) > 1, lambda y: y * 0.5 + 1e-9, x)


def stages(rolled):
    found, policy = {}, Policy(tuning=Tuning(rolled=rolled))
    with inspection.observing(found.__setitem__):
        jp.explain(lambda x: over_lanes("halve", halved, x, [False], None, policy), np.ones(40))
    return found


def test_both_forms_print_at_every_stage():
    scalar, rolled = (
        {k: inspection.text_of(v) for k, v in stages(r).items()} for r in (False, True)
    )
    assert list(rolled) == [*scalar, "buffering"] and scalar["fusion"].count(" = EXP %") == 40
    assert scalar["scheduling"].count("\n    s") > 80 and "  while s" in scalar["scheduling"]
    assert rolled["fusion"].count("[40] = EXP %") == 1 and "REAL 0.5" in rolled["fusion"]
    assert "run_strips(tables+" in rolled["buffering"]


@pytest.mark.parametrize(
    ("op", "field", "value", "fault"),
    [
        (Op.EXP, Field.OP, Op.WRAP, "confuses a float and an integer"),
        (Op.VARIABLE, Field.NEXT, 0, "lacks an assignment"),
        (Op.EXP, Field.A, None, "does not precede it"),
    ],
)
def test_a_damaged_graph_is_found(op, field, value, fault):
    built = stages(False)["fusion"]
    node = next(node for node in built.live() if built.graph.words[node, Field.OP] == op)
    built.graph.words[node, field] = node if value is None else value
    with pytest.raises(inspection.Malformed, match=fault):
        inspection.verify("damage", built)


def test_slots_and_buffers_that_are_used_too_soon_are_found():
    scheduled = stages(False)["scheduling"]
    parts = [part for part in scheduled.schedule.code.flat() if len(part)]
    kept = next(row for part in parts for row in part if row[Column.OP] == Op.EXP)[Column.TARGET]
    last = next(part for part in parts[::-1] if Op.LT in part[:, Column.OP])
    last[-1, Column.OP], last[-1, Column.TARGET] = Op.COPY, kept
    with pytest.raises(inspection.Malformed, match=r"its loop overwrites|misses its operand"):
        inspection.verify("damage", scheduled)
    memory = copy.copy(stages(True)["buffering"].memory)
    memory.buffers = [buffer._replace(start=memory.buffers[0].start) for buffer in memory.buffers]
    with pytest.raises(inspection.Malformed, match="not free"):
        inspection.verify("damage", inspection.Buffered(memory))
