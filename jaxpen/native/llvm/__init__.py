"""Machine code from LLVM's textual IR, and from a small subset of Python."""
