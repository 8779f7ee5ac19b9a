"""A program as text. `%3` is a node, `%3[40]` a vector of 40 entries, and `s3` a slot."""

from collections.abc import Iterator

from ..instructions.opcodes import Field, Op, links
from ..instructions.writer import SIGNATURES
from ..ir.graph import NODE
from ..runtime.kernels import KERNELS
from ..runtime.queue import Base
from ..schedule.code import Column, Kernel, Nested
from .observers import Built, Scheduled, Stage

_IN_REGION = Op.INPUT, Op.VARIABLE, Op.ALIAS, Op.EXPORT, Op.ASSIGN
_BASES = {Base.ZERO: "", Base.SLOTS: "slots+", Base.TABLES: "tables+"}


def text_of(program: Stage) -> str:
    if isinstance(program, Built):
        return "\n".join(_graph_lines(program))
    code = program.schedule.code if isinstance(program, Scheduled) else program.memory.code
    return "\n".join(_code_lines(code))


def _graph_lines(program: Built) -> Iterator[str]:
    graph, lengths = program.graph, program.lengths()
    for k, region in list(enumerate(graph.regions))[1:]:
        kind = "while" if region.is_loop else "if"
        yield f"region {k}, in {region.parent}: {kind} %{region.guard}"
    for node in program.live().tolist():
        row = graph.words[node].tolist()
        op = Op(row[Field.OP])
        detail = ", ".join(f"%{operand}" for operand in row[: links(op)])
        if op <= Op.WHOLE:
            detail = str(graph.values(node))
        if op == Op.BLOCK:
            detail += ": " + " ".join(call.kernel.__name__ for call in graph.blocks[node].calls)  # type: ignore[attr-defined]
        length = f"[{lengths[node]}]" * bool(lengths[node])
        region_of = f"  ; region {row[Field.REGION]}" * (op in _IN_REGION)
        yield f"%{node}{length} = {op.name} {detail}".rstrip() + region_of
    yield "return " + ", ".join(f"%{node}" for node in dict.fromkeys(program.results & NODE))


def _code_lines(code: Nested) -> Iterator[str]:
    for part in code.parts:
        if isinstance(part, Nested):
            yield f"{'while' if part.is_loop else 'if'} s{part.guard}:"
            yield from (f"  {line}" for line in _code_lines(part))
        elif isinstance(part, Kernel):
            listed = ", ".join(f"{_BASES[Base(base)]}{number}" for base, number in part.arguments)
            yield f"{KERNELS[part.number].__name__}({listed})"
        else:
            for op, target, *read in part[:, : Column.LASTS].tolist():
                count = len(SIGNATURES[op]) - 1 if op in SIGNATURES else 1
                yield f"s{target} = {Op(op).name} " + ", ".join(f"s{k}" for k in read[:count])
