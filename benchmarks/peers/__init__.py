"""The other solvers, and the models in the forms that they take."""
