"""What runs a program on the CPU: the handler and its queue, the interpreter, the kernels."""
