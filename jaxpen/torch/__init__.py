"""A solve as a PyTorch module. It needs the `torch` extra."""

from ..tables.extras import require

require("torch")

from .layer import Layer  # noqa: E402

__all__ = ["Layer"]
