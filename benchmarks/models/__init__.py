"""Models as people write them. `build` gives one by its name."""

from . import cops, large, small
from .registry import MODELS, build

__all__ = ["MODELS", "build", "cops", "large", "small"]
