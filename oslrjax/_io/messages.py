"""Phrases that the readers' messages share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .._util import InputError, printable


def option(name: str) -> str:
    """An option as Python and the command line spell it."""
    return f"{name}= (--{name.replace('_', '-')})"


def quoted(text: object) -> str:
    """A user's text, short and harmless to a terminal."""
    whole = str(text)
    return f"'{printable(whole[:60])}{'...' if len(whole) > 60 else ''}'"


def listed(texts: Iterable[object], shown: int = 12) -> str:
    every = list(texts)
    return ", ".join(map(quoted, every[:shown])) + _more(len(every) - shown) or "(no values)"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def places(word: str, numbers: Sequence[int], cells: Sequence[object] = (), shown: int = 5) -> str:
    """For example "lines 3 ('n/a'), 7 ('') and 2 more"; `word` is "line" or "row"."""
    names = [str(number) for number in numbers[:shown]]
    if cells:
        names = [f"{name} ({quoted(cell)})" for name, cell in zip(names, cells, strict=False)]
    plural = "" if len(numbers) == 1 else "s"
    return f"{word}{plural} {', '.join(names)}{_more(len(numbers) - shown)}"


def _more(count: int) -> str:
    return f" and {count:,} more" if count > 0 else ""


def file_error(path: Path, message: str) -> InputError:
    return InputError(f"{printable(path)}: {message}")


@contextmanager
def unreadable_as(kind: str) -> Iterator[None]:
    """Other libraries' readers raise almost anything on a damaged file."""
    try:
        yield
    except (InputError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(
            f"The file cannot be read as {kind} ({printable(error)[:200]}). It may be damaged, "
            "incomplete or protected by a password. Save it again, or as CSV."
        ) from error
