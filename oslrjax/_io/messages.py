"""Phrases that the messages about data files share.

Whatever comes from a user's file is shortened and made safe for a terminal here.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .._util import InputError, make_printable

_MAX_QUOTED_CHARACTERS = 60
# How many of the affected lines a message names.
LINES_SHOWN = 5
# How many columns a message offers, when it asks the user to name one.
COLUMNS_SHOWN = 40


def quote(value: object) -> str:
    """Put a user's text in quotation marks, shortened and with control characters spelt out."""
    text = str(value)
    ellipsis = "..." if len(text) > _MAX_QUOTED_CHARACTERS else ""
    return f"'{make_printable(text[:_MAX_QUOTED_CHARACTERS])}{ellipsis}'"


def quote_all(values: Iterable[object], limit: int = 12) -> str:
    """List the first `limit` values in quotation marks, and count the others."""
    values = list(values)
    if not values:
        return "(no values)"
    return ", ".join(map(quote, values[:limit])) + _describe_rest(len(values) - limit)


def pluralize(count: int, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def describe_lines(line_word: str, numbers: Sequence[int], cells: Sequence[object] = ()) -> str:
    """Write, for example, "lines 3 ('n/a'), 7 ('') and 2 more". `line_word` is "line" or "row"."""
    items = [str(number) for number in numbers[:LINES_SHOWN]]
    if cells:
        items = [f"{item} ({quote(cell)})" for item, cell in zip(items, cells, strict=False)]
    noun = line_word if len(numbers) == 1 else f"{line_word}s"
    return f"{noun} {', '.join(items)}{_describe_rest(len(numbers) - LINES_SHOWN)}"


def _describe_rest(count: int) -> str:
    return f" and {count:,} more" if count > 0 else ""


def name_file(path: Path, error: InputError) -> InputError:
    """Return the same error, with the file that it is about before its message."""
    return InputError(f"{make_printable(path)}: {error}", option=error.option, kind=error.kind)


@contextmanager
def report_damage(format_name: str) -> Iterator[None]:
    """Turn the failure of a reader into an `InputError` that says the file is damaged.

    On a damaged file, other libraries' readers raise almost anything. A panic in a reader that is
    written in Rust is not even an `Exception`.
    """
    try:
        yield
    except (InputError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise InputError(
            f"The file cannot be read as {format_name} ({make_printable(error)[:200]}). It may be "
            "damaged, incomplete or protected by a password. Save it again, or as CSV."
        ) from error
