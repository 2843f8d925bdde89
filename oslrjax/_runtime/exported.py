"""Traced kernels, kept on disk so that a later process need not trace them.

JAX's own cache saves the compiling, but its key is the traced program, and tracing a family's
derivatives is most of a short run. So a single fit's kernels are stored with `jax.export`, under
a key that needs no tracing: a hash of our source, the model and the arguments' types. The machine
code for a stored trace then comes from JAX's cache.

A stored trace is code that will be run, so the folder is one that `cache.py` has found private.
"""

import contextlib
import functools
import hashlib
import os
import platform
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
import jaxlib
import numpy as np

from .._util import InputError, write_atomically
from .arrays import PyTree

# A file starts with the SHA-256 of the rest, since JAX does not check what it deserialises.
_CHECKSUM_BYTES = 32


@functools.cache
def source_digest() -> str:
    """A hash of oslrjax's source, which tells apart the commits between two releases."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    # Read as text, so that it does not matter what ends the lines.
    source = "".join(path.read_text("utf-8") for path in paths)
    return hashlib.sha256(source.encode()).hexdigest()


@functools.cache
def _describe_build() -> str:
    """All that decides a kernel's machine code, besides the kernel and its arguments."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = [module.__version__ for module in (jax, jaxlib, np)]
    # The machines of a cluster may share a home folder, and differ in their vector instructions.
    processor = platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")
    return repr((source_digest(), processor, settings, versions))


class KernelStore:
    """A folder of kernels that were traced for the CPU, and of marks for those that were checked.

    Args:
        on_damage: Called when a file cannot be read or written, which only ever costs time.
    """

    def __init__(self, folder: Path, on_damage: Callable[[], None]) -> None:
        self._folder = folder
        self._on_damage = on_damage

    def load_or_export(
        self, name: str, key: Hashable, function: Callable[..., PyTree], arguments: PyTree
    ) -> Callable[..., PyTree]:
        """Return a function that computes the same as `function` from its stored trace.

        `key` must determine the trace, and have the same `repr` in every process. The function
        must return an array, or arrays in plain tuples, lists and dictionaries.
        """
        path = self._locate(name, key).with_suffix(".exported")
        serialised = self._read(path)
        if serialised is None:
            try:
                serialised = _export(function, arguments)
            except (ValueError, NotImplementedError):
                # JAX exports neither callbacks nor all of its linear algebra, which a user's
                # family may call. Any other error comes back when the function is traced again.
                return function
            self._write(path, serialised)
        # The first process runs the deserialised trace too, or JAX's cache would miss in the next.
        exported = jax.export.deserialize(bytearray(serialised))
        return lambda *arrays: exported.call(*jax.tree.leaves(arrays))

    def is_verified(self, key: str) -> bool:
        """Whether any process has found this build's machine code right for a model's kernel."""
        with contextlib.suppress(OSError):
            return self._locate("verified", key).exists()
        return False

    def mark_verified(self, key: str) -> None:
        with contextlib.suppress(OSError):
            self._locate("verified", key).touch()

    def _locate(self, name: str, key: Hashable) -> Path:
        digest = hashlib.sha256(repr((key, _describe_build())).encode()).hexdigest()
        return self._folder / f"{name}-{digest}"

    def _read(self, path: Path) -> bytes | None:
        """Return a file's trace, or None if it is absent or damaged."""
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError:
            content = b""
        checksum, serialised = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(serialised).digest() != checksum:
            self._on_damage()
            return None
        return serialised

    def _write(self, path: Path, serialised: bytes) -> None:
        try:
            write_atomically(path, hashlib.sha256(serialised).digest() + serialised, replace=True)
        except (OSError, InputError):
            self._on_damage()


def _export(function: Callable[..., PyTree], arguments: PyTree) -> bytes:
    """Trace and serialise a function. It takes flat arrays, as JAX cannot serialise our classes."""
    leaves, structure = jax.tree.flatten(arguments)

    def call_flat(*arrays: jax.Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, arrays))

    return bytes(jax.export.export(jax.jit(call_flat), platforms=["cpu"])(*leaves).serialize())
