"""The scalar operations, and each of them in LLVM's IR."""
