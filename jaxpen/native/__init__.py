"""A compiler from jaxprs to machine code. It knows nothing of optimisation.

XLA makes a kernel of each array operation, which for a problem with ten variables is nearly all
overhead. Here the jaxpr is expanded into a graph of scalar operations, in which structural zeros,
repeated terms and dead entries vanish. `program` takes it through the stages.
"""
