"""Compiled kernels of built-in families, kept on disk under a key that needs no tracing.

JAX's own cache is keyed by the traced program, and tracing is most of a short run. Loading one of
these files runs code, so only the command line turns this on, in a folder that it has checked.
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

from .._base.atomic import write_atomically
from .._base.errors import InputError


@functools.cache
def _build() -> str:
    """All that decides the machine code, besides the kernel and its arguments."""
    from jaxlib import xla_client

    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = xla_client.get_topology_for_devices(jax.devices()).fingerprint()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = [module.__version__ for module in (jax, jaxlib, np)]
    return repr((source.hexdigest(), processor, settings, versions))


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
        return self._path("guarded", identity).exists()

    def vouch(self, identity: str) -> None:
        with contextlib.suppress(OSError):
            self._path("guarded", identity).touch()

    def _path(self, name: str, key: Any) -> Path:
        digest = hashlib.sha256((repr(key) + _build()).encode()).hexdigest()
        return self._folder / f"{name}-{digest}"

    def _read(self, path: Path) -> Any:
        from jax.experimental.serialize_executable import deserialize_and_load

        if not path.exists():
            return None
        try:
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return deserialize_and_load(*pickle.loads(stored[32:]))
        except (OSError, pickle.UnpicklingError, jax.errors.JaxRuntimeError):
            pass
        self._on_damage()
        return None

    def _write(self, path: Path, executable: Any) -> Any:
        from jax.experimental.serialize_executable import serialize

        try:
            content = pickle.dumps(serialize(executable))
            write_atomically(path, hashlib.sha256(content).digest() + content)
        except (InputError, NotImplementedError, jax.errors.JaxRuntimeError):
            self._on_damage()
        return executable
