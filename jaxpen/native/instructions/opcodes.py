"""The scalar operations.

A value is one word: a float, an integer, or a mask of all ones or all zeros. Words have 32
bits in a narrow graph and 64 in a wide one, where `NARROW` and `WRAP` restore 32-bit results.
"""

import enum

Op = enum.IntEnum(
    "Op",
    """
    REAL WHOLE INPUT VARIABLE ALIAS
    NEG ABS SQRT FLOOR CEIL RINT NARROW EXP EXPM1 LOG LOG1P SIN COS TANH
    TO_REAL TO_WHOLE BITS FROM_BITS WRAP NOT COPY EXPORT
    ADD SUB MUL DIV MAX MIN LT LE EQ NE
    IADD ISUB IMUL IDIV AND OR XOR SHL SHR SAR ILT IEQ BOTH EITHER DIFFER PUT TAKE ASSIGN
    PICK JOIN SELECT FMA FMS FNMA CALL BLOCK
    """,
    start=0,
)
"""In order of the number of operands: none, one, two, three.

REAL, WHOLE   constants, whose bits fill the first two operands
VARIABLE      what a loop carries; its operands are its first and its next ASSIGN
ALIAS         a variable as read outside its loop
EXPORT        a copy of a branch's result, which is garbage if no lane took the branch
PUT, TAKE     write a value at a constant place of a table, and read at a computed one;
              TAKE's second operand joins the PUTs that it must follow
SELECT        the second operand where the mask is set, and else the third
FMA, FMS, FNMA  `a * b + c`, `a * b - c` and `c - a * b`
CALL          the function of `SCALAR_FUNCTIONS` that the third operand numbers, lane by lane

Only a rolled graph has these:

PICK          the entry of a vector at a constant place
JOIN          nothing, but whatever reads it must follow both its operands
BLOCK         calls of kernels: after the JOIN of what they read, with one scalar operand, and
              numbered by the third
"""


class Field:
    """Of a node, which is a row of `FIELDS` 32-bit integers."""

    A, B, C, OP = range(4)
    """The operands, and the opcode."""
    REGION = C
    """Of an input, a variable, an alias, an export or an assignment."""
    VALUE, VARIABLE = A, B
    """Of an assignment."""
    FIRST, NEXT = A, B
    """Of a variable: its two assignments."""


FIELDS = 4

SCALAR_FUNCTIONS = tuple(
    """sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh cbrt exp2 log2 pow fmod erf erfc
    lgamma round psi erfinv erfcx i0e i1e gammainc gammaincc clock report""".split()  # noqa: SIM905
)


def arity(op: int) -> int:
    return int(op >= Op.NEG) + int(op >= Op.ADD) + int(op >= Op.SELECT)


def links(op: int) -> int:
    """How many nodes it names: its operands, a variable's assignments, or an alias's owner."""
    return 2 if op == Op.VARIABLE else 1 if op == Op.ALIAS else arity(op)
