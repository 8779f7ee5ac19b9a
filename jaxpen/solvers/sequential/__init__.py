"""Methods that minimise a sequence of unconstrained functions."""
