"""A scheduled task as every target sees it: what to load, which code to run when, what to store."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...jaxprs.task import Task, blank_value
from ..expansion.machine import Expansion
from ..instructions.opcodes import Field, Op
from ..ir.graph import Numbers, Unsupported
from ..runtime.queue import Header, Item
from ..schedule.code import Layout, Nested


class Buffer(NamedTuple):
    """An operand or a result of the call, and the slot of each of one problem's elements."""

    number: int
    dtype: np.dtype
    slots: Numbers
    """Negative for an element that is not needed."""
    rows: int = 1
    fill: float = 0


def item_of(dtype: np.dtype, word: int) -> Item:
    if dtype.itemsize == word:
        return Item.SAME
    if dtype.name not in ("int32", "uint32", "float32", "bool"):
        raise Unsupported(f"it has an input or a result of type {dtype}")
    return {"f": Item.FLOAT32, "b": Item.FLAG}.get(dtype.kind, Item.INT32)


class Entries(NamedTuple):
    slots: int
    constants: tuple[Numbers, np.ndarray, np.ndarray]
    """Their slots, their 64 bits, and which are real."""
    controls: dict[Header, int]
    """The slots of the three masks, and of the row to record."""
    transfers: dict[Header, list[Buffer]]
    code: dict[Header, list]
    tables: Sequence[np.ndarray]

    @classmethod
    def of(
        cls,
        task: Task,
        avals: Sequence[Any],
        mapped: Sequence[bool],
        expansion: Expansion,
        layout: Layout,
    ) -> "Entries":
        slot: Callable = layout.slot
        words, count = expansion.graph.words, len(expansion.outputs)
        inputs = [Buffer(i, avals[i].dtype, slot(own)) for i, own in enumerate(expansion.inputs)]
        results = [
            Buffer(i, aval.dtype, slot(own), 1 if i < count else task.rows, blank_value(aval.dtype))
            for i, (aval, own) in enumerate(
                zip(task.avals, expansion.outputs + expansion.records, strict=True)
            )
        ]
        transfers = {
            Header.SHARED_INPUTS: [b for b, own in zip(inputs, mapped, strict=True) if not own],
            Header.INPUTS: [b for b, own in zip(inputs, mapped, strict=True) if own],
            Header.OUTPUTS: results[:count],
            Header.RECORDS: results[count:],
        }
        controls = {
            name: int(slot(np.asarray(getattr(expansion, name.name.lower()))))
            for name in (Header.IDLE, Header.OCCUPIED, Header.RUNNING, Header.ROW)
        }
        *shared, problem = (p for p in layout.code.parts if not isinstance(p, np.ndarray) or len(p))
        parts, running = problem.parts, controls[Header.RUNNING]
        loops = [i for i, p in enumerate(parts) if isinstance(p, Nested) and p.guard == running]
        split = loops[0] if task.step else len(parts)
        code = {
            Header.PREPARE: shared,
            Header.REFILL: parts[:split],
            Header.STEP: parts[split].parts if task.step else [],
            Header.FINISH: parts[split + 1 :],
        }
        slots, nodes = layout.constants
        constants = slots, words.view(np.int64)[nodes, 0], words[nodes, Field.OP] == Op.REAL
        return cls(layout.slots, constants, controls, transfers, code, layout.tables)

    def constant_values(self, word: int) -> dict[int, float]:
        """By slot, as words of this size hold them."""
        slots, bits, is_real = self.constants
        with np.errstate(all="ignore"):
            reals = bits.view(np.float64).astype(f"f{word}").tolist()
        pairs = zip(is_real.tolist(), reals, bits.astype(f"i{word}").tolist(), strict=True)
        return dict(zip(slots.tolist(), (a if real else b for real, a, b in pairs), strict=True))
