"""Compiled kernels, kept on disk under a key that needs no tracing.

JAX's own cache is keyed by the traced program, and tracing is most of a short run. Loading one of
these files runs code, so this is off until asked for, and then uses a folder that `cache` has
checked. It relies on parts of JAX that may change, so whatever goes wrong in it only costs time.
"""

import contextlib
import functools
import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .._util import write_atomically


@functools.cache
def source_digest() -> str:
    """Tells apart the commits between two releases, whatever ends their lines."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256("".join(path.read_text("utf-8") for path in paths).encode()).hexdigest()


@functools.cache
def _build() -> str | None:
    """All that decides the machine code, besides the kernel and its arguments, if that is known."""
    try:
        from jaxlib import xla_client

        processor = xla_client.get_topology_for_devices(jax.devices()).fingerprint()
    except Exception:
        return None
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = [module.__version__ for module in (jax, jaxlib, np)]
    return repr((source_digest(), processor, settings, versions))


def can_store() -> bool:
    return _build() is not None


class Executables:
    def __init__(self, folder: Path, on_damage: Callable[[], None]) -> None:
        self._folder, self._on_damage = folder, on_damage
        self._loaded: dict[Any, Any] = {}

    def get(self, name: str, identity: str, arrays: Any, compile_: Callable[[], Any]) -> Any:
        """The executable of kernel `name` for these arrays, from memory, disk or `compile_`."""
        leaves, structure = jax.tree.flatten(arrays)
        key = (name, identity, structure, tuple(map(jax.typeof, leaves)))
        if key not in self._loaded:
            path = self._path(name, key).with_suffix(".executable")
            self._loaded[key] = self._read(path) or self._write(path, compile_())
        return self._loaded[key]

    def is_vouched(self, identity: str) -> bool:
        """Whether the guard has passed this build's kernels for a model."""
        with contextlib.suppress(OSError):
            return self._path("guarded", identity).exists()
        return False

    def vouch(self, identity: str) -> None:
        with contextlib.suppress(OSError):
            self._path("guarded", identity).touch()

    def _path(self, name: str, key: Any) -> Path:
        digest = hashlib.sha256(repr((key, _build())).encode()).hexdigest()
        return self._folder / f"{name}-{digest}"

    def _read(self, path: Path) -> Any:
        with contextlib.suppress(Exception):
            from jax.experimental.serialize_executable import deserialize_and_load

            if not path.exists():
                return None
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return deserialize_and_load(*pickle.loads(stored[32:]))
        self._on_damage()
        return None

    def _write(self, path: Path, executable: Any) -> Any:
        try:
            from jax.experimental.serialize_executable import serialize

            content = pickle.dumps(serialize(executable))
            write_atomically(path, hashlib.sha256(content).digest() + content, replace=True)
        except Exception:
            self._on_damage()
        return executable
