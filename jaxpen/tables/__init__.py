"""Reads and writes tables, and knows nothing of optimisation."""
