"""Runs a schedule over many lanes: an interpreter, straight-line code, and the queue around them."""
