"""The compilation cache: one folder for JAX's machine code and for our stored traces.

The command line turns it on, and Python programs do so with `oj.use_cache`. Whoever can write to
the folder can run code as the user, so a folder that is not private is never used.
"""

import contextlib
import os
import re
import stat
from collections.abc import Callable
from pathlib import Path

import jax

from .._util import PathLike, warn
from .compile import CompiledKernel
from .exported import KernelStore

VARIABLE = "OSLRJAX_CACHE"
MAX_BYTES = 2**29
_OFF = ("off", "0", "false", "no")
# The names that JAX and `KernelStore` give their files. The user's folder may hold others.
_ENTRY_NAME = re.compile(r".+-[0-9a-f]{64}(-cache|\.exported|\.executable)?")
# An empty file, whose time says up to when JAX's entries have been checked.
_LAST_CHECK = ".oslrjax-checked"


def use_cache(folder: PathLike | None = None) -> None:
    """Keep compiled code on disk, as the command line does, so that later processes start sooner.

    It turns on JAX's own cache for the whole process, and keeps a fit's kernels in a form that
    also skips tracing. A family of your own is recognised by its operations and numbers, so an
    edit compiles again. The folder can be deleted at any time. Beyond 512 MB, the entries that were
    used longest ago are removed, and a damaged one is removed at the next start.

    Whoever can write to the folder can run code as you. So it is created with mode 0700, and is not
    used, with a warning, if it belongs to someone else, is open to others, or lies where others
    could replace it. On Windows these checks are not made.

    Args:
        folder: By default the absolute path in `OSLRJAX_CACHE`, which may also be `off`. Otherwise
            it is `oslrjax` in `XDG_CACHE_HOME`, or in `~/.cache` on Linux, `~/Library/Caches` on
            macOS and `LOCALAPPDATA` on Windows.

    >>> oj.use_cache()  # doctest: +SKIP
    """
    location = None if folder is None else Path(folder).expanduser().absolute()
    if problem := open_cache(on_damage=lambda: None, location=location):
        warn(problem)
    # JAX decides at its first compilation whether there is a cache, unless it is told to forget.
    with contextlib.suppress(ImportError):
        from jax.experimental.compilation_cache.compilation_cache import reset_cache

        reset_cache()


def open_cache(on_damage: Callable[[], None], location: Path | None = None) -> str | None:
    """Turn the cache on, unless the user has turned it off.

    Args:
        on_damage: Called whenever an entry cannot be read or written.
        location: The folder, if it is not the one that the environment names.

    Returns:
        Why the folder cannot be used, or None.
    """
    folder, problem = None, None
    if location or os.environ.get(VARIABLE, "").lower() not in _OFF:
        try:
            folder = _make_private_folder(location or _default_location())
            _prune(folder)
            if _discard_damaged(folder):
                on_damage()
        except (OSError, RuntimeError) as error:
            problem = (
                f"Compiled code was not cached: {error}. Set {VARIABLE} to a folder of your own, "
                "or to 'off'."
            )
    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    # By default only compilations of over a second are kept, and most of ours are shorter.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    CompiledKernel.store = None if folder is None else KernelStore(folder, on_damage)
    return problem


def describe_cache_damage() -> str:
    """What the command line tells the user when `open_cache` calls its `on_damage`."""
    return (
        "Some compiled code could not be read from or written to the cache, which only costs time. "
        f"If this repeats, delete {_default_location()}."
    )


def _default_location() -> Path:
    from platformdirs import user_cache_dir

    name = os.environ.get(VARIABLE) or user_cache_dir("oslrjax", appauthor=False, opinion=False)
    location = Path(name).expanduser()
    # A relative path would trust whatever came with the current folder.
    if not location.is_absolute():
        raise OSError(f"{name} is not an absolute path")
    return location


def _make_private_folder(location: Path) -> Path:
    """Create the folder if need be, and raise `OSError` if another user could write to it."""
    folder = location.resolve()
    for path in [*reversed(folder.parents), folder]:
        if not path.exists():
            path.mkdir(mode=0o700, exist_ok=True)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise OSError(f"{folder} is not a writable folder")
    if not hasattr(os, "geteuid"):  # Windows, where a user's profile is private by default
        return folder
    status = folder.stat()
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise OSError(f"{folder} is not yours alone, with mode 0700")
    for parent in folder.parents:
        if _can_others_replace_entries(parent.stat()):
            raise OSError(f"others can write to {parent}, and so replace {folder}")
    return folder


def _can_others_replace_entries(status: os.stat_result) -> bool:
    if status.st_uid not in (0, os.geteuid()):
        return True
    # With the sticky bit, as on /tmp, an entry can be replaced only by its owner.
    if status.st_mode & stat.S_ISVTX:
        return False
    # Many systems give each user a group of their own, with the same number, and let it write.
    is_private_group = status.st_gid == os.getegid() == os.geteuid()
    others = stat.S_IWOTH if is_private_group else stat.S_IWOTH | stat.S_IWGRP
    return bool(status.st_mode & others)


def _list_entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _ENTRY_NAME.fullmatch(path.name)]


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit in `MAX_BYTES`."""
    # Another process may be doing the same.
    with contextlib.suppress(FileNotFoundError):
        statuses = {path: path.stat() for path in _list_entries(folder)}

        def last_use(path: Path) -> float:
            return max(statuses[path].st_atime, statuses[path].st_mtime)

        total_bytes = 0
        for path in sorted(statuses, key=last_use, reverse=True):
            total_bytes += statuses[path].st_size
            if total_bytes > MAX_BYTES:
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
    marker = folder / _LAST_CHECK
    last_check = marker.stat().st_mtime_ns if marker.exists() else 0
    marker.touch()
    any_damaged = False
    for path in _list_entries(folder):
        try:
            if path.name.endswith("-cache") and path.stat().st_mtime_ns >= last_check:
                decompress_executable(path.read_bytes())
        except FileNotFoundError:  # another process has pruned it
            pass
        except Exception:  # zlib's error or zstd's, whichever JAX uses
            any_damaged = True
            path.unlink(missing_ok=True)
    return any_damaged
