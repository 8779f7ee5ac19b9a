"""Promises about the package as a whole."""

import subprocess
import sys
from pathlib import Path

import jaxpen as jp

ROOT = Path(jp.__file__).parent


def test_no_private_module_of_jax_or_equinox_is_used():
    for path in ROOT.rglob("*.py"):
        text = path.read_text()
        assert "._src" not in text, path
        assert "equinox.internal" not in text, path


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
