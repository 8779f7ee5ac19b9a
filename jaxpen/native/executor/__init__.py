"""Runs a schedule over many lanes: an interpreter, straight-line code, and their queue."""
