"""Which patient a row is: its file and line, its pandas label, or else its place from 1."""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .errors import warn

# In the `attrs` of a frame that we read, with the columns that were already searched for codes.
FROM_FILE = "oslrjax_file"
# There too, by column and then by value label, the number that the file stores.
CODES = "oslrjax_codes"


class Source(NamedTuple):
    file: str
    line_word: str
    lines: np.ndarray


_sources: dict[int, Source] = {}
_current: contextvars.ContextVar[tuple[Source, ...]] = contextvars.ContextVar("rows", default=())
# The labels of the first labelled column of the cohort at hand, by its name.
_labels: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar(
    "labels", default=None
)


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
    of_labels = _labels.set(None if len(parts) > 1 else _labels.get() or {})
    try:
        yield
    finally:
        _current.reset(token)
        _labels.reset(of_labels)


def compare_labels(name: str, column: Any) -> None:
    """Rows are paired by their places, so warn if a cohort's pandas labels pair them otherwise."""
    seen, own = _labels.get(), getattr(column, "index", None)
    if seen is None or own is None or not hasattr(own, "equals"):
        return
    if not seen:
        seen[name] = own
    first, other = next(iter(seen.items()))
    if len(own) != len(other) or own.equals(other) or len(seen) > 1:
        return
    # Labels that only count, as after reset_index, say nothing of other patients.
    if set(own) == set(other) or not (_only_counts(own) or _only_counts(other)):
        seen[f"doubted {name}"] = own
        at, pair = next(x for x in enumerate(zip(other, own, strict=True), 1) if len({*x[1]}) > 1)
        warn(
            f"{first} and {name} have different pandas row labels: row {at} is {pair[0]!r} in one "
            f"and {pair[1]!r} in the other. They were paired by place, not by label. Take both "
            "from one data frame, or pass .to_numpy() if the places are right."
        )


def _only_counts(labels: Any) -> bool:
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))


def first_rows(affected: ArrayLike, values: ArrayLike | None = None, shown: int = 5) -> str:
    """Name the first rows where `affected` is true, with their values."""
    rows, sources = np.flatnonzero(affected), _current.get()
    word, numbers, place, first = "row", rows[:shown] + 1, "", rows[:shown]
    ends = np.cumsum([len(own.lines) for own in sources])
    if len(rows) and sources and ends[-1] == np.size(affected):
        index = np.searchsorted(ends, rows[0], side="right")
        own, first = sources[index], first[first < ends[index]]
        word, numbers, place = own.line_word, own.lines[first - ends[index]], f" of {own.file}"
    labels = next(iter((_labels.get() or {}).values()), None)
    if not place and labels is not None and len(labels) == np.size(affected):
        place = f", labelled {labels[first].tolist()!r:.80}" * (not _only_counts(labels))
    names = list(map(str, numbers))
    if values is not None:
        found = np.asarray(values)[first].tolist()
        names = [f"{name} ({value!r:.40})" for name, value in zip(names, found, strict=True)]
    more = f" and {len(rows) - len(first)} more" if len(rows) > len(first) else ""
    return f"{word}{'s' * (len(first) != 1)} {', '.join(names)}{more}{place}"
