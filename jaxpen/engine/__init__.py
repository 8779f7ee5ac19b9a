"""`solve` and `solve_batch`: check the call, run the one loop, and attach the derivative."""
