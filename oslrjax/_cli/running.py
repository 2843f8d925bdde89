"""What every subcommand shares: the cache, warnings shown once, and errors as plain messages."""

import io
import sys
import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, NoReturn, TypeVar

import typer

from .._runtime import describe_cache_damage, open_cache
from .._util import (
    FlagSpelling,
    InputError,
    options_as_flags,
    remove_partial_files,
    separate_run,
    warnings_to,
)
from .output import tell
from .process import INTERRUPTED, before_interruption, interruption_message
from .quoting import quote_command
from .wording import in_flags

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Flags = TypeVar("Flags", bound="DataclassInstance")

BAD_INPUT = 2

_command_line: ContextVar[str] = ContextVar("command_line")


class _Terminal:
    """Shows each warning or note when it first arises, in whichever thread."""

    def __init__(self) -> None:
        self._shown: set[str] = set()
        self._lock = threading.Lock()

    def warning(self, message: str) -> None:
        self._show_once(f"Warning: {in_flags(message)}")

    def note(self, message: str) -> None:
        self._show_once(f"Note: {message}")

    def _show_once(self, line: str) -> None:
        with self._lock:
            if line not in self._shown:
                self._shown.add(line)
                tell(line)


def command_line() -> str:
    """The running command as a report may quote it."""
    return _command_line.get()


def run_command(
    command: Callable[[Flags], None], flags: Flags, words: Sequence[str], spelling: FlagSpelling
) -> None:
    """Run a subcommand, which then only has to raise `InputError` and call `warn`."""
    # What it sets in its context ends with it.
    copy_context().run(_run, command, flags, words, spelling)


def _run(
    command: Callable[[Flags], None], flags: Flags, words: Sequence[str], spelling: FlagSpelling
) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _command_line.set(quote_command(words, flags))
    before_interruption.set(remove_partial_files)
    terminal = _Terminal()
    try:
        if note := open_cache(lambda: terminal.note(describe_cache_damage())):
            terminal.note(note)
        with options_as_flags(spelling), warnings_to(terminal.warning), separate_run():
            command(flags)
            sys.stdout.flush()
    except InputError as error:
        _stop(BAD_INPUT, f"Error: {in_flags(str(error))}")
    except BrokenPipeError:
        raise  # typer ends quietly when a pager or `head` has gone
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _stop(BAD_INPUT, f"Error: {place}{error.strerror or error}.")
    except KeyboardInterrupt:  # only as a guest in another program, which keeps its own signals
        _stop(INTERRUPTED, interruption_message.get())


def _stop(status: int, message: str) -> NoReturn:
    tell(message)
    raise typer.Exit(status)
