"""A module for each file format, with a `read` and a `write`.

`write` takes the columns in parts, so that a long table is never in memory as text.
"""
