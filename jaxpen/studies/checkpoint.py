"""A directory of finished blocks, which only the same sweep may resume."""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..hessians import Prasad
from ..inner import Newton
from ..modelling.problem import Problem
from ..modelling.tracing import model_at
from ..penalties import IVPF, LVPF
from ..solvers import SUMT, AbstractSolver
from ..solvers.presets import PRESETS
from . import storage

_PROBES = 24


def describe(value: Any) -> Any:
    """Settings as nested lists of text and numbers that are the same in every process."""
    if dataclasses.is_dataclass(value):
        # Fields at their defaults are left out, so that a later release may add one.
        changed = {
            field.name: describe(getattr(value, field.name))
            for field in dataclasses.fields(value)
            if field.default is dataclasses.MISSING
            or describe(field.default) != describe(getattr(value, field.name))
        }
        return [type(value).__name__, describe(changed)]
    if isinstance(value, dict):
        return [[str(key), describe(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return list(map(describe, value))
    if eqx.is_array(value):
        array = np.ascontiguousarray(value)
        return [
            str(array.dtype),
            list(np.shape(value)),
            hashlib.sha256(array.tobytes()).hexdigest(),
        ]
    if hasattr(value, "__code__"):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__qualname__, describe([cell for cell in cells if cell is not value])]
    return (
        repr(value)
        if value is None or isinstance(value, str | int | float)
        else type(value).__name__
    )


def as_released(solver: AbstractSolver) -> AbstractSolver:
    """What stands for a solver in a manifest, so that a preset can be tuned between releases."""
    for name, penalty in (("ivpf", IVPF()), ("lvpf", LVPF())):
        if describe(solver) == describe(PRESETS[name]):
            return SUMT(penalty, Newton(Prasad()))
    return solver


@eqx.filter_jit
def probe(problem: Problem, x0: PyTree, args: PyTree) -> jax.Array:
    """The bounds, and the functions at scattered points, which tell one problem from another.

    Unlike a hash of the code, these outlast a new version of JAX or a reworded comment.
    """
    model, x = model_at(problem, x0, args)
    waves = np.sin(np.outer(np.arange(1, _PROBES + 1) ** 2, np.sqrt(np.arange(2, model.n + 2))))
    offsets = (np.geomspace(0.01, 10, _PROBES)[:, None] * waves).astype(model.dtype)

    def values(offset: jax.Array) -> jax.Array:
        point = model.clip(x + offset * jnp.maximum(jnp.abs(x), 1))
        return jnp.append(model.constraints(point), model.objective(point))

    return jnp.append(jax.lax.map(values, offsets), model.bounds)


class Checkpoint:
    """`manifest.npz` identifies the sweep, and each `block-N.npz` holds a block's results.

    Starts from neighbours go in `polish-ROUND-N.npz` or `retry-ROUND-N.npz`. The first pass
    does not depend on them, so one checkpoint serves with and without.
    """

    def __init__(
        self,
        directory: str | os.PathLike,
        identity: dict[str, Any],
        probes: np.ndarray,
        block_size: int,
    ):
        self._directory = directory = Path(directory)
        if directory.exists() and not directory.is_dir():
            raise ValueError(f"The checkpoint {directory} must be a directory, but is a file.")
        directory.mkdir(parents=True, exist_ok=True)
        manifest = directory / "manifest.npz"
        if not manifest.exists():
            if any(
                not path.name.endswith(storage.PARTIAL) and path != manifest
                for path in directory.iterdir()
            ):
                raise ValueError(
                    f"The checkpoint {directory} holds files but no manifest. Name a new "
                    "or empty directory."
                )
            storage.write(
                manifest,
                "checkpoint",
                {"identity": identity, "probes": probes, "block_size": block_size},
            )
        stored = storage.read(manifest, "checkpoint")
        differing = [
            name for name in stored["identity"] if stored["identity"][name] != identity[name]
        ]
        if not differing and not _agree(stored["probes"], probes):
            differing = ["problem"]
        if differing:
            raise ValueError(
                f"The checkpoint {directory} belongs to a sweep with another "
                f"{' and '.join(differing)}. "
                "Name a new directory, or delete this one to start afresh."
            )
        self.block_size: int = stored["block_size"]

    def _path(self, number: int, name: str) -> Path:
        return self._directory / f"{name}-{number:06d}.npz"

    def read(self, number: int, name: str = "block") -> list[np.ndarray] | None:
        """A block's arrays, or None if it is not finished."""
        try:
            return storage.read(self._path(number, name), "checkpoint block")
        except FileNotFoundError:
            return None
        except ValueError as error:
            raise ValueError(
                f"{error} Delete that file to solve its block again; the others are kept."
            ) from error

    def write(self, number: int, arrays: list[np.ndarray], name: str = "block") -> None:
        storage.write(self._path(number, name), "checkpoint block", arrays)


def _agree(stored: np.ndarray, found: np.ndarray) -> bool:
    rounding = 1e4 * float(np.finfo(found.dtype).eps) if found.dtype == np.float64 else 1e-5
    return stored.shape == found.shape and np.allclose(stored, found, rounding, 0, equal_nan=True)
