"""Promises about the package as a whole."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxpen as jp

ROOT = Path(jp.__file__).parent
LAYERS = [
    "status trees loops extras matrices problem model tracing optimality solution host",
    "problems",
    "penalties hessians linalg",
    "inner",
    "solvers",
    "lanes driver batching batch conditions sensitivity arguments limits program solve",
    "studies lab",
    "cli plot scipy_adapter __init__ __main__ __version__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_down_the_layers_and_avoid_private_modules():
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        text = path.read_text()
        assert "._src" not in text, path
        assert "equinox.internal" not in text, path
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = (
                    [node.module.split(".")[0]]
                    if node.module
                    else [alias.name for alias in node.names]
                )
                assert max(LEVEL[name] for name in names) <= LEVEL[parts[0]], (path, names)


def test_importing_changes_no_setting_and_a_missing_extra_says_how_to_install():
    program = """
import sys, jax
sys.modules["matplotlib"] = None
before = dict(jax.config.values)
import jaxpen
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a device is in use.
jaxpen.plot
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in result.stderr
