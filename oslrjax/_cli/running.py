"""What every subcommand shares: the cache, warnings shown once, and errors as plain messages.

It also keeps the words that were typed, in the form in which a report may quote them.
"""

import dataclasses
import io
import re
import shlex
import sys
import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import NoReturn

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
from .flags.shared import Flags, FlagsT
from .output import tell
from .process import INTERRUPTED, before_interruption, interruption_message

_BAD_INPUT = 2
_CODE_FLAGS = ("--family", "--method", "--estimand")
_PYTHON_FILE = re.compile(r".*\.py(:\w+)?", re.IGNORECASE)
_THRESHOLD = re.compile(r"[^=<>!]+[<>]=?[\s\d.,/+-]+")
_COLUMN_AND_OPERATOR = re.compile(r".*?([<>!=]?=|[<>])", re.DOTALL)

# The running command, as a report may quote it.
quoted_command: ContextVar[str] = ContextVar("quoted_command")


def run_command(
    command: Callable[[FlagsT], None],
    flags: FlagsT,
    *,
    words: Sequence[str],
    spelling: FlagSpelling,
) -> None:
    """Run a subcommand, and turn its refusal into one line and the exit status 2."""

    def run() -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        quoted_command.set(quote_command(words, flags))
        before_interruption.set(remove_partial_files)
        terminal = _Terminal()
        if cache_note := open_cache(lambda: terminal.show_note(describe_cache_damage())):
            terminal.show_note(cache_note)
        with options_as_flags(spelling), warnings_to(terminal.show_warning), separate_run():
            command(flags)
            sys.stdout.flush()

    # What the command sets in its context ends with it.
    context = copy_context()
    try:
        context.run(run)
    except InputError as error:
        _stop(_BAD_INPUT, f"Error: {error}")
    except BrokenPipeError:
        raise  # Typer ends quietly when a pager or `head` has gone.
    except OSError as error:
        file = f"{error.filename}: " if error.filename else ""
        _stop(_BAD_INPUT, f"Error: {file}{error.strerror or error}.")
    except KeyboardInterrupt:  # only as a guest in another program, which keeps its signals
        _stop(INTERRUPTED, context.run(interruption_message.get))


def _stop(status: int, message: str) -> NoReturn:
    tell(message)
    raise typer.Exit(status)


class _Terminal:
    """Shows each warning or note when it first arises, in whichever thread."""

    def __init__(self) -> None:
        self._lines: set[str] = set()
        self._lock = threading.Lock()

    def show_warning(self, message: str) -> None:
        self._show_once(f"Warning: {message}")

    def show_note(self, message: str) -> None:
        self._show_once(f"Note: {message}")

    def _show_once(self, line: str) -> None:
        with self._lock:
            if line not in self._lines:
                self._lines.add(line)
                tell(line)


def quote_command(words: Sequence[str], flags: Flags) -> str:
    """Return the typed words without any folder or identifier, since a report is passed on.

    Files keep only their names, and conditions on rows lose their values.
    """
    paths = _collect_paths(flags)
    quoted = ["oslrjax"]
    open_flag = ""  # the previous word, if this one can be its value
    for word in words:
        if word.startswith("--") and "=" in word:
            flag, _, value = word.partition("=")
            quoted.append(f"{flag}={_redact_value(flag, value, paths)}")
            open_flag = ""
        else:
            quoted.append(_redact_value(open_flag, word, paths))
            open_flag = word if word.startswith("--") else ""
    return shlex.join(quoted)


def _collect_paths(flags: Flags) -> set[Path]:
    paths = set()
    for field in dataclasses.fields(flags):
        value = getattr(flags, field.name)
        values = value if isinstance(value, list | tuple) else [value]
        paths |= {path for path in values if isinstance(path, Path)}
    return paths


def _redact_value(flag: str, value: str, paths: set[Path]) -> str:
    if flag.endswith("-where"):
        return _redact_condition(value)
    if Path(value) in paths or (flag in _CODE_FLAGS and _PYTHON_FILE.fullmatch(value)):
        return Path(value).name
    return value


def _redact_condition(condition: str) -> str:
    """A threshold, as in age>=65, stays. Any value that is matched could be an identifier."""
    if _THRESHOLD.fullmatch(condition):
        return condition
    start = _COLUMN_AND_OPERATOR.match(condition)
    return f"{start[0]}..." if start else "..."
