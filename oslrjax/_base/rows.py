"""Naming rows in messages: by their file and line where they came from one, and else from 1."""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Source(NamedTuple):
    file: str
    line_word: str
    lines: np.ndarray


_sources: dict[int, Source] = {}
_current: contextvars.ContextVar[tuple[Source, ...]] = contextvars.ContextVar("rows", default=())


def remember(rows: Any, source: Source) -> None:
    """For as long as this very array or data frame lives."""
    _sources[id(rows)] = source
    weakref.finalize(rows, _sources.pop, id(rows), None)


@contextlib.contextmanager
def rows_of(*parts: Any) -> Iterator[None]:
    """Within it, a column as long as the parts together is taken to have their rows."""
    # A frame that was sorted in place no longer has the file's order.
    indexes = [getattr(part, "index", None) for part in parts]
    known = all(getattr(own, "is_monotonic_increasing", True) for own in indexes)
    known &= all(id(part) in _sources for part in parts)
    token = _current.set(tuple(_sources[id(x)] for x in parts) if known else _current.get())
    try:
        yield
    finally:
        _current.reset(token)


def first_rows(affected: ArrayLike, values: ArrayLike | None = None, shown: int = 5) -> str:
    """Name the first rows where `affected` is true, with their values."""
    rows, sources = np.flatnonzero(affected), _current.get()
    word, numbers, place, first = "row", rows[:shown] + 1, "", rows[:shown]
    ends = np.cumsum([len(own.lines) for own in sources])
    if len(rows) and sources and ends[-1] == np.size(affected):
        index = np.searchsorted(ends, rows[0], side="right")
        own, first = sources[index], first[first < ends[index]]
        word, numbers, place = own.line_word, own.lines[first - ends[index]], f" of {own.file}"
    names = list(map(str, numbers))
    if values is not None:
        found = np.asarray(values)[first].tolist()
        names = [f"{name} ({value!r:.40})" for name, value in zip(names, found, strict=True)]
    more = f" and {len(rows) - len(first)} more" if len(rows) > len(first) else ""
    return f"{word}{'s' * (len(first) != 1)} {', '.join(names)}{more}{place}"
