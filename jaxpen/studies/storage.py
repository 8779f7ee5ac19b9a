"""Versioned, atomic files of arrays, with no pickle."""

import contextlib
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..modelling.named import Named, Names

FORMAT_VERSION = 1
# A `Named` vector is a dict of its labels, under this key, and its values.
_LABELS = "jaxpen.labels"
PARTIAL = ".partial"


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    path = Path(path)
    if path.exists() and not path.is_file() and not path.is_dir():  # A pipe or a device.
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(
            error.errno, f"Could not write {path}, and left it as it was: {error.strerror}"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write(path: str | os.PathLike, kind: str, tree: PyTree) -> None:
    """Store nested dicts, lists and tuples of arrays and JSON values as an .npz file."""
    arrays: dict[str, Any] = {}

    def describe(node: Any) -> Any:
        if node is None or isinstance(node, str | int | float):
            return {"value": node}
        if isinstance(node, np.ndarray | np.generic | jax.Array):
            name = f"array_{len(arrays)}"
            arrays[name] = np.asarray(node)
            return {"array": name}
        if isinstance(node, Named):
            return describe({_LABELS: np.array(node.names.labels, str), "values": node.values})
        if type(node) in (list, tuple):
            return {type(node).__name__: list(map(describe, node))}
        if jax.tree_util.all_leaves([node]):  # Such as a network's activation function.
            return {"value": None}
        if not isinstance(node, dict):  # A user's own pytree class comes back as a dict.
            children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
            node = {jax.tree_util.keystr(path, simple=True): child for path, child in children}
        return {
            "dict": [
                [key if isinstance(key, str | int) else str(key), describe(child)]
                for key, child in node.items()
            ]
        }

    header = json.dumps({"kind": kind, "format_version": FORMAT_VERSION, "content": describe(tree)})
    with replacing(path) as file:
        np.savez(file, header=np.array(header), **arrays)


def read(path: str | os.PathLike, kind: str) -> Any:
    """What `write` stored."""

    def build(node: dict, arrays: Any) -> Any:
        ((tag, content),) = node.items()
        if tag in ("list", "tuple"):
            items = [build(item, arrays) for item in content]
            return items if tag == "list" else tuple(items)
        if tag == "dict":
            found = {key: build(item, arrays) for key, item in content}
            if _LABELS in found:
                return Named(found["values"], Names(tuple(found[_LABELS].tolist())))
            return found
        return arrays[content] if tag == "array" else content

    with open(path, "rb") as file:
        try:
            arrays = np.load(file, allow_pickle=False)
            header = json.loads(str(arrays["header"]))
            found, version = header["kind"], header["format_version"]
            if found == kind and version <= FORMAT_VERSION:
                return build(header["content"], arrays)
        except (
            zipfile.BadZipFile,
            EOFError,
            LookupError,
            OSError,
            TypeError,
            ValueError,
            NotImplementedError,
        ) as error:
            raise ValueError(
                f"{path} is not a jaxpen {kind}, or it is truncated or damaged."
            ) from error
    if found != kind:
        raise ValueError(f"{path} holds a jaxpen {found}, not a {kind}.")
    raise ValueError(
        f"{path} has format version {version}, but this jaxpen reads up to "
        f"{FORMAT_VERSION}. Upgrade jaxpen."
    )
