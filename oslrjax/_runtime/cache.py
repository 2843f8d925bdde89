"""JAX's persistent compilation cache, in a folder that only this user can write to.

Whoever can write to that folder can run code as the user, so a doubtful folder is never used.
"""

import contextlib
import os
import re
import stat
from collections.abc import Callable
from pathlib import Path

import jax
from platformdirs import user_cache_dir

from .._util import PathLike, warn
from .compile import Compiled
from .executables import Executables, can_store

VARIABLE = "OSLRJAX_CACHE"
MAX_BYTES = 2**29
# An empty file, whose time says up to when JAX's entries have been checked.
_CHECKED = ".oslrjax-checked"


def use_cache(folder: PathLike | None = None) -> None:
    """Keep compiled code on disk, as the command line does, so that later processes start sooner.

    It turns on JAX's own cache for the whole process. A folder that others could write to is not
    used, with a warning, since loading compiled code runs it.

    Args:
        folder: By default `OSLRJAX_CACHE`, or else `oslrjax` in your cache folder.

    >>> oj.use_cache()  # doctest: +SKIP
    """
    chosen = None if folder is None else Path(folder).expanduser().absolute()
    if note := use_compilation_cache(lambda: None, chosen):
        warn(note)
    # JAX decides at its first compilation whether there is a cache.
    with contextlib.suppress(ImportError):
        from jax.experimental.compilation_cache.compilation_cache import reset_cache

        reset_cache()


def use_compilation_cache(on_damage: Callable[[], None], chosen: Path | None = None) -> str | None:
    """Turn the cache on unless the user has turned it off. Returns a note if it cannot be used."""
    folder, note = None, None
    if chosen or os.environ.get(VARIABLE, "").lower() not in ("off", "0", "false", "no"):
        try:
            folder = _private_folder(chosen or _location())
            _prune(folder)
            if _discard_damaged(folder):
                on_damage()
        except (OSError, RuntimeError) as error:
            note = (
                f"Compiled code was not cached: {error}. Set {VARIABLE} to a folder of your own, "
                "or to 'off'."
            )
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    # By default only compilations of over a second are kept, and most of ours are shorter.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # A stored executable is tied to one device, so an accelerator or a pool of them goes without.
    alone = folder is not None and [device.platform for device in jax.devices()] == ["cpu"]
    Compiled.store = Executables(folder, on_damage) if folder and alone and can_store() else None
    return note


def _entries(folder: Path) -> list[Path]:
    """Only what we and JAX wrote, as the user may have named a folder that holds more."""
    ours = re.compile(r".+-[0-9a-f]{64}(-cache|\.executable)?")
    return [path for path in folder.iterdir() if ours.fullmatch(path.name)]


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago, beyond `MAX_BYTES`."""
    # Another process may be doing the same.
    with contextlib.suppress(FileNotFoundError):
        entries, total = [(path, path.stat()) for path in _entries(folder)], 0
        for path, status in sorted(entries, key=lambda x: -max(x[1].st_atime, x[1].st_mtime)):
            if (total := total + status.st_size) > MAX_BYTES:
                path.unlink()


def _discard_damaged(folder: Path) -> bool:
    """Remove JAX's new entries that do not unpack, and say whether there were any.

    JAX writes an entry in place, so a kill or a full disk can cut it short. It would then warn of
    that entry in every run, and never write it again.
    """
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:  # JAX's own warning is then all that a damaged entry costs
        return False
    marker = folder / _CHECKED
    last_check = marker.stat().st_mtime_ns if marker.exists() else 0
    marker.touch()
    damaged = []
    for path in _entries(folder):
        try:
            if path.name.endswith("-cache") and path.stat().st_mtime_ns >= last_check:
                decompress_executable(path.read_bytes())
        except FileNotFoundError:  # another process has pruned it
            pass
        except Exception:  # zlib's error or zstd's, whichever JAX uses
            damaged.append(path)
            path.unlink(missing_ok=True)
    return bool(damaged)


def damaged_note() -> str:
    return (
        "Some compiled code could not be read from or written to the cache, which only costs time. "
        f"If this repeats, delete {_location()}."
    )


def _location() -> Path:
    chosen = os.environ.get(VARIABLE) or user_cache_dir("oslrjax", appauthor=False, opinion=False)
    folder = Path(chosen).expanduser()
    # A relative one would trust whatever came with the current folder.
    if not folder.is_absolute():
        raise OSError(f"{chosen} is not an absolute path")
    return folder


def _private_folder(location: Path) -> Path:
    folder = location.resolve()
    for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
        missing.mkdir(mode=0o700, exist_ok=True)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise OSError(f"{folder} is not a writable folder")
    if not hasattr(os, "geteuid"):  # Windows, where a user's profile is private by default
        return folder
    own = folder.stat()
    if own.st_uid != os.geteuid() or own.st_mode & 0o077:
        raise OSError(f"{folder} is not yours alone, with mode 0700")
    for parent in folder.parents:
        if _others_can_replace_entries(parent.stat()):
            raise OSError(f"others can write to {parent}, and so replace {folder}")
    return folder


def _others_can_replace_entries(status: os.stat_result) -> bool:
    # Many systems give each user a group of their own, with the same number, and let it write.
    private_group = status.st_gid == os.getegid() == os.geteuid()
    writable = status.st_mode & (stat.S_IWOTH if private_group else stat.S_IWOTH | stat.S_IWGRP)
    foreign = status.st_uid not in (0, os.geteuid())
    return foreign or bool(writable and not status.st_mode & stat.S_ISVTX)
