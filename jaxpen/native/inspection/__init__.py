"""See a program after each stage of the compiler, as text, and check it.

with observing(lambda stage, program: print(stage, text_of(program), sep="\\n")):
    jaxpen.explain(jaxpen.solve, problem, x0)
"""

from .observers import Buffered, Built, Scheduled, observe, observing
from .printer import text_of
from .verifier import Malformed, verify

__all__ = [
    "Buffered",
    "Built",
    "Malformed",
    "Scheduled",
    "observe",
    "observing",
    "text_of",
    "verify",
]
