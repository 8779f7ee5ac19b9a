import os
import sys

import jax
import pytest

# The tests compile hundreds of programs and run each once, so optimising them is wasted.
_QUICK = ["--xla_backend_optimization_level=0"]
if jax.__version__.startswith("0.10."):
    # Its older code generator is three times quicker, but less tried in loops that it merges.
    _QUICK += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK))
os.environ.setdefault("MPLBACKEND", "Agg")

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Thousands of live kernels exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that grows by one for each program compiled during the test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
