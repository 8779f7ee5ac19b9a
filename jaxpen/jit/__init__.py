"""Compile IR and a subset of Python for this processor, and say what the machine offers."""
