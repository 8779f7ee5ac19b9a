"""AMPL's `.nl` files, after D. M. Gay's "Writing .nl Files" (2005)."""
