"""From code to what runs: bytecode, straight-line code, fused loops, or a GPU's kernel."""
