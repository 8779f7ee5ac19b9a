"""The sparse factorisation: its order, its structure, and its definition on arrays."""

from .elimination import Elimination, Entries

__all__ = ["Elimination", "Entries"]
