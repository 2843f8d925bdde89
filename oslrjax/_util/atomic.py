"""Writing an output file: whole or not at all, and never over something that would be missed.

Every file that oslrjax writes goes through `write_atomically`. It writes a temporary file beside
the target and renames it, which the file system does in one step. Before that it looks at what the
target holds; docs/what-files-hold.md has the table of what may replace what.
"""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from .errors import InputError, by_interface
from .file_kinds import OUTPUT_KINDS, describe_foreign_file, identify_output

PathLike = str | os.PathLike[str]

# None of our outputs is this large, so only the start of a larger file is read, for a message.
_MAX_OUTPUT_BYTES = 2**28
_PREVIEW_BYTES = 1024


class _FileIdentity(NamedTuple):
    """A file as it was at one moment, under any of its names and links."""

    device: int
    inode: int
    size: int
    modified: int


# In Python a run is the whole process, with all its threads. A command has a set of its own.
_inputs_of_process: set[_FileIdentity] = set()
_inputs_of_run = ContextVar("inputs_of_run", default=_inputs_of_process)
_partial_files: set[Path] = set()


def protect_input(path: PathLike) -> None:
    """Record that this run has read a file as data, so that none of its outputs replaces it."""
    with contextlib.suppress(OSError):
        _inputs_of_run.get().add(_identify_file(path))


@contextlib.contextmanager
def separate_run() -> Iterator[None]:
    """Within this block, only the files that are read in it count as inputs."""
    token = _inputs_of_run.set(set())
    try:
        yield
    finally:
        _inputs_of_run.reset(token)


def check_output(
    path: PathLike,
    inputs: Iterable[PathLike] = (),
    *,
    kind: str | None = None,
    replace: bool = False,
) -> None:
    """Refuse, before any long work, an output that `write_atomically` would refuse afterwards.

    `kind` is a key of `OUTPUT_KINDS`. Whether a look differs from the saved one is known only when
    it is written, so that is not checked here.
    """
    with _explain_os_errors(path):
        _check_target(path, inputs)
        if kind is not None and not replace and (existing := _read_existing(path)):
            _check_same_kind(path, existing, kind)


def write_atomically(
    path: PathLike, content: str | bytes, inputs: Iterable[PathLike] = (), *, replace: bool = False
) -> None:
    """Write `path` in one step, so that a kill or a full disk leaves the old file as it was.

    It replaces an empty file, or an earlier output of the same kind that is not a look.

    Args:
        inputs: Files that must not be replaced, besides those that this run has read as data.
        replace: Replace any other file too, unless it is write-protected.
    """
    if isinstance(content, str):
        content = content.encode()
    with _explain_os_errors(path):
        _check_target(path, inputs)
        if not replace and (existing := _read_existing(path)) and existing != content:
            kind = identify_output(content)
            _check_same_kind(path, existing, kind)
            if kind == "look":
                raise _refuse_replacing(
                    path, "an earlier look, the record of what was decided then"
                )
        _write_and_rename(_follow_links(path), content)


def remove_partial_files() -> None:
    """Clean up for a process that is about to end at once, while it may be writing."""
    for partial in tuple(_partial_files):
        with contextlib.suppress(OSError):
            partial.unlink()


def _check_target(path: PathLike, inputs: Iterable[PathLike]) -> None:
    """Refuse a place that cannot or must not be written, even with `replace`."""
    target = _follow_links(path)
    if not target.parent.is_dir():
        folder = target.parent if Path(path).is_symlink() else Path(path).parent
        raise InputError(f"The folder {folder} does not exist. Create it first.")
    if os.path.lexists(target):
        if not target.is_file():
            raise InputError(f"{path} is not an ordinary file. Give a file name for the output.")
        named_inputs = {_identify_file(name) for name in inputs if Path(name).exists()}
        if _identify_file(target) in named_inputs | _inputs_of_run.get():
            raise InputError(
                f"{path} is one of the inputs. Choose another name for the output. To replace "
                "the input on purpose, rename the output afterwards."
            )
        # A rename ignores the file's mode, and `os.access` lets root write to anything.
        if not (target.stat().st_mode & stat.S_IWUSR and os.access(target, os.W_OK)):
            raise InputError(
                f"{path} is write-protected. Choose another name, or make it writable first."
            )
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder of {path} is not writable. Choose another place.")


def _check_same_kind(path: PathLike, existing: bytes, new_kind: str | None) -> None:
    existing_kind = identify_output(existing)
    if existing_kind is not None and existing_kind == new_kind:
        return
    description = OUTPUT_KINDS[existing_kind] if existing_kind else describe_foreign_file(existing)
    if new_kind is not None:
        description += f", not {OUTPUT_KINDS[new_kind]} from oslrjax"
    raise _refuse_replacing(path, description)


def _refuse_replacing(path: PathLike, description: str) -> InputError:
    replace = by_interface(python="replace=True", shell="--replace")
    return InputError(
        f"{path} holds {description}. Choose another name, or replace it on purpose with {replace}."
    )


def _read_existing(path: PathLike) -> bytes:
    """Read what the file holds: nothing if it is absent, and only its start if it is huge."""
    path = Path(path)
    if not path.exists():
        return b""
    with path.open("rb") as file:
        return file.read(_PREVIEW_BYTES) if path.stat().st_size > _MAX_OUTPUT_BYTES else file.read()


def _write_and_rename(target: Path, content: bytes) -> None:
    # A rename is atomic only within one file system, so the partial file lies beside the target.
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    _partial_files.add(partial)
    try:
        with partial.open("xb") as file:
            if target.exists():
                partial.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        # After the rename there is nothing to remove, which a read-only folder reports otherwise.
        with contextlib.suppress(OSError):
            partial.unlink()
        _partial_files.discard(partial)


def _follow_links(path: PathLike) -> Path:
    # Before Python 3.13, Path.resolve raises RuntimeError for a link that leads to itself.
    return Path(os.path.realpath(path))


def _identify_file(path: PathLike) -> _FileIdentity:
    status = Path(path).stat()
    return _FileIdentity(
        device=status.st_dev, inode=status.st_ino, size=status.st_size, modified=status.st_mtime_ns
    )


@contextlib.contextmanager
def _explain_os_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Nothing was replaced; free some space or "
            "choose another place, and run this again."
        ) from error
