"""Statuses, solutions, and the optimality test that every solver shares."""
