"""The one door for writing: whole or not at all, and never over something that would be missed."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from .errors import InputError
from .file_kinds import KINDS, describe_foreign, kind_of

PathLike = str | os.PathLike[str]
# A file as it was at one moment, under any of its names: device, inode, size and time of change.
_Identity = tuple[int, int, int, int]

# None of our outputs is this large, so a larger file is not read to find its kind.
_LARGEST_OUTPUT = 2**28
_ON_PURPOSE = "Choose another name, or replace it on purpose with replace=True (--replace)."

# In Python a run is the whole process, with all its threads. A command has a set of its own.
_data_of_process: set[_Identity] = set()
_data_of_run = ContextVar("data_of_run", default=_data_of_process)
_partial_files: set[Path] = set()


def protect_input(path: PathLike) -> None:
    """Record that this run has read a file as data, so that no output of it replaces the file."""
    with contextlib.suppress(OSError):
        _data_of_run.get().add(_identity(path))


@contextlib.contextmanager
def separate_run() -> Iterator[None]:
    """Within this block, only the files that are read in it count as inputs."""
    token = _data_of_run.set(set())
    try:
        yield
    finally:
        _data_of_run.reset(token)


def check_output(
    path: PathLike,
    inputs: Iterable[PathLike] = (),
    *,
    kind: str | None = None,
    replace: bool = False,
) -> None:
    """Refuse, before any long work, an output of this kind that `write_atomically` would refuse.

    Whether a look differs from the saved one is known only when it is written.
    """
    with _errors_as_messages(path):
        _check_place(path, inputs)
        if kind is not None and not replace and (old := _content(path)):
            _check_same_kind(path, old, kind)


def write_atomically(
    path: PathLike, content: str | bytes, inputs: Iterable[PathLike] = (), *, replace: bool = False
) -> None:
    """Write `path` in one step, so that a kill or a full disk leaves the old file as it was.

    It replaces an empty file, or an earlier output of the same kind that is not a look. With
    `replace` it replaces any file, except one that is write-protected or an input of this run.
    """
    new = content.encode() if isinstance(content, str) else content
    with _errors_as_messages(path):
        _check_place(path, inputs)
        if not replace and (old := _content(path)) and old != new:
            _check_same_kind(path, old, new_kind := kind_of(new))
            if new_kind == "look":
                raise InputError(
                    f"{path} holds an earlier look, the record of what was decided then. "
                    f"{_ON_PURPOSE}"
                )
        _write_and_rename(_behind_links(path), new)


def remove_partial_files() -> None:
    """For a process that is about to end at once, while it may be writing."""
    for partial in tuple(_partial_files):
        with contextlib.suppress(OSError):
            partial.unlink()


def _check_place(path: PathLike, inputs: Iterable[PathLike]) -> None:
    """Refuse what `replace` does not allow either."""
    target = _behind_links(path)
    if not target.parent.is_dir():
        folder = target.parent if Path(path).is_symlink() else Path(path).parent
        raise InputError(f"The folder {folder} does not exist. Create it first.")
    if os.path.lexists(target):
        if not target.is_file():
            raise InputError(f"{path} is not an ordinary file. Give a file name for the output.")
        named = {_identity(source) for source in inputs if Path(source).exists()}
        if _identity(target) in named | _data_of_run.get():
            raise InputError(
                f"{path} is one of the inputs. Choose another name for the output. To replace "
                "the input on purpose, rename the output afterwards."
            )
        # A rename ignores the file's own mode, and root may write to anything.
        if not (target.stat().st_mode & stat.S_IWUSR and os.access(target, os.W_OK)):
            raise InputError(
                f"{path} is write-protected. Choose another name, or make it writable first."
            )
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder of {path} is not writable. Choose another place.")


def _check_same_kind(path: PathLike, old: bytes, new_kind: str | None) -> None:
    old_kind = kind_of(old)
    if old_kind is None or old_kind != new_kind:
        there = KINDS[old_kind] if old_kind else describe_foreign(old)
        wanted = f", not {KINDS[new_kind]} from oslrjax" if new_kind else ""
        raise InputError(f"{path} holds {there}{wanted}. {_ON_PURPOSE}")


def _content(path: PathLike) -> bytes:
    """What the file holds now: nothing if it is absent, and only its start if it is huge."""
    if not (file := Path(path)).exists():
        return b""
    with file.open("rb") as opened:
        return opened.read(1024 if file.stat().st_size > _LARGEST_OUTPUT else -1)


def _write_and_rename(target: Path, content: bytes) -> None:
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
        # In a read-only folder this fails too, although there is nothing to remove.
        with contextlib.suppress(OSError):
            partial.unlink()
        _partial_files.discard(partial)


def _behind_links(path: PathLike) -> Path:
    # Before Python 3.13, Path.resolve raises RuntimeError for a link that leads to itself.
    return Path(os.path.realpath(path))


def _identity(path: PathLike) -> _Identity:
    status = Path(path).stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


@contextlib.contextmanager
def _errors_as_messages(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Nothing was replaced; free some space or "
            "choose another place, and run this again."
        ) from error
