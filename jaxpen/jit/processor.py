"""What this processor can do."""

import functools

import llvmlite.binding as llvm

from .system import WINDOWS


@functools.cache
def _features() -> llvm.FeatureMap:
    return llvm.get_host_cpu_features()


def description() -> tuple[str, str]:
    """Its name and its features, as LLVM writes them."""
    return llvm.get_host_cpu_name(), _features().flatten()


def vector_bits() -> int:
    """The width of its vector registers."""
    has = _features().get
    return 512 if has("avx512dq") else 256 if has("avx2") else 128


def has_avx2() -> bool:
    """With fused products, and under the calling convention of System V."""
    return vector_bits() >= 256 and bool(_features().get("fma")) and not WINDOWS
