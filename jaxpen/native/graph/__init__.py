"""A graph of scalar operations: built with simplification, then put in order."""
