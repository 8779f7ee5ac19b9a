"""The `jaxpen` command."""

import io
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import jax

from ..jit.store import default_directory
from . import commands
from .ampl import run_ampl
from .parser import build_parser

MISTAKE, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    ampl = Namespace(command="ampl", float32=False, no_cache=False)
    options = ampl if "-AMPL" in words else build_parser().parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if options.command != "problems":
            _configure_jax(options.float32, options.no_cache)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"jaxpen: warning: {message}", file=sys.stderr
            )
            if options is ampl:
                return run_ampl(words)
            return getattr(commands, f"run_{options.command}")(options)
    except KeyboardInterrupt:
        print("jaxpen: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # The reader, such as `head`, has all it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if getattr(options, "debug", False):
            raise
        print(f"jaxpen: error: {_explain(error, getattr(options, 'model', ''))}", file=sys.stderr)
        return MISTAKE


def _configure_jax(float32: bool, no_cache: bool) -> None:
    jax.config.update("jax_enable_x64", not float32)
    if no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            (cache := default_directory()).mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # The cache only saves time.
        jax.config.update("jax_compilation_cache_dir", str(cache))


def _explain(error: BaseException, model: str) -> str:
    """One line about the error, with its place in the user's file if it arose there."""
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
    own = [
        frame
        for frame in frames
        if model and Path(frame.filename).resolve() == Path(model).resolve()
    ]
    text = (
        f"{error.strerror}: {error.filename}"
        if isinstance(error, OSError) and error.filename
        else str(error)
    )
    if own:
        return f"{model}, line {own[-1].lineno}: {type(error).__name__}: {text}"
    return (
        text
        if isinstance(error, ValueError | TypeError | OSError | ImportError)
        else f"{type(error).__name__}: {text}"
    )
