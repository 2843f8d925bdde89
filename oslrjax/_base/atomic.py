"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]


def check_output(
    path: PathLike,
    inputs: Iterable[PathLike] = (),
    *,
    kind: str | None = None,
    replace: bool = False,
) -> None:
    """Refuse an output that cannot be written or is an input, before any long work starts."""
    target = Path(path)
    if target.exists():
        if not target.is_file():
            raise InputError(f"{target} is not an ordinary file. Give a file name for the output.")
        if any(Path(source).exists() and target.samefile(source) for source in inputs):
            raise InputError(f"{target} is one of the inputs. Choose another name for the output.")
    elif not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it first.")


def write_atomically(
    path: PathLike, content: str | bytes, inputs: Iterable[PathLike] = (), *, replace: bool = False
) -> None:
    """Replace `path` in one step, so that a kill or a full disk leaves the old file as it was."""
    check_output(path, inputs, replace=replace)
    target = Path(path).resolve()
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                partial.chmod(target.stat().st_mode)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Nothing was replaced; free some space or "
            "choose another place, and run this again."
        ) from error
    finally:
        # In a read-only folder this fails too, although there is nothing to remove.
        with contextlib.suppress(OSError):
            partial.unlink()
