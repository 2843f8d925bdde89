"""What every subcommand shares: the cache, warnings shown once, and errors as plain messages."""

import contextlib
import io
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import typer

from .._base.errors import InputError, OslrWarning
from .._files.tables import expanded
from .._runtime.cache import damaged_note, discard_damaged, use_compilation_cache
from .output import tell
from .wording import in_flags

BAD_INPUT, INTERRUPTED = 2, 130

# Not a context variable: warnings also come from the threads that fit and simulate.
_warned: dict[str, None] = {}
_notes: dict[str, None] = {}
_arguments: list[str] = []


def warnings_so_far() -> tuple[str, ...]:
    """The running command's distinct warnings. They go to standard error when it ends."""
    return tuple(_warned)


def command_line() -> str:
    """As it was typed, without the folders of its files."""

    def short(word: str) -> str:
        flag, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        path = Path(value)
        with contextlib.suppress(OSError, ValueError):
            value = path.name if path.suffix and expanded(path).parent.is_dir() else value
        return flag + equals + value

    return shlex.join(["oslrjax", *map(short, _arguments)])


def _note_damage() -> None:
    _notes[damaged_note()] = None


def _record(message: Warning | str, *_: Any, **__: Any) -> None:
    # JAX compiles again if an entry is damaged, so that is no caveat on the result.
    if "persistent compilation cache" in str(message):
        discard_damaged(str(message))
        _note_damage()
    else:
        _warned[str(message)] = None


def _stop(status: int, message: str) -> NoReturn:
    tell(message)
    raise typer.Exit(status)


def run_command(function: Callable[[Any], None], flags: Any, arguments: Sequence[str]) -> None:
    """Run a subcommand, which then only has to raise `InputError` and call `warn`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _arguments[:] = arguments
    _warned.clear()
    _notes.clear()
    if note := use_compilation_cache(_note_damage):
        _notes[note] = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", OslrWarning)
            warnings.showwarning = _record
            function(flags)
            sys.stdout.flush()
    except InputError as error:
        _stop(BAD_INPUT, f"Error: {in_flags(str(error))}")
    except BrokenPipeError:
        raise  # typer ends quietly when a pager or `head` has gone
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _stop(BAD_INPUT, f"Error: {place}{error.strerror or error}.")
    except KeyboardInterrupt as interruption:
        _stop(INTERRUPTED, f"Interrupted. {interruption}".strip())
    for message in _warned:
        tell(f"Warning: {in_flags(message)}")
    for note in _notes:
        tell(f"Note: {note}")
