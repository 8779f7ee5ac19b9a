import gc
import os
import sys
from pathlib import Path

import jax
import pytest

from benchmarks.harness.processes import compile_quickly
from jaxpen.native import inspection

# The tests compile hundreds of programs and run each once, so optimising them is wasted.
compile_quickly()
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes millions of small objects, and the collector would visit them again and again.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(item.callspec.id in mark.args for mark in item.iter_markers("slow_for")):
            item.add_marker("slow")


@pytest.fixture(autouse=True, scope="session")
def _verify_every_program():
    with inspection.observing(inspection.verify):
        yield


@pytest.fixture(autouse=True, scope="session")
def _keep_programs_out_of_the_users_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _undo_the_command_lines_settings():
    names = "jax_enable_compilation_cache", "jax_compilation_cache_dir"
    before = {name: getattr(jax.config, name) for name in names}
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Thousands of live XLA programs exhaust the process's memory maps. Until then, tests share
    what has been traced and compiled.
    """
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 30_000:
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
