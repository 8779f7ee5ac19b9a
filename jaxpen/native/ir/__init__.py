"""A program as a graph, of scalars or of whole vectors."""
