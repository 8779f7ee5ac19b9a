"""The derivative of a solution."""
