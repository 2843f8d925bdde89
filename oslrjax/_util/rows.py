"""Which patient a row is: its file and line, its pandas label, or else its place from 1.

That names rows in messages, and pairs the rows of a cohort's columns.
"""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError, warn
from .notes import caveat

# A key in the `attrs` of a frame that we read.
FROM_FILE = "oslrjax_file"
# There too, by column and then by value label, the number that the file stores.
CODES = "oslrjax_codes"
# There too, the column of times: see `units.TimeColumn`.
TIME_COLUMN = "oslrjax_time"

_REMEDY = "Take all columns from one data frame, or pass .to_numpy() if the places are right."
_PAIRED_BY_LABEL = (
    "{name} has its pandas row labels in another order than the times, and was paired with them by "
    "label. If one was renumbered, as by reset_index, pass .to_numpy() to pair them by place."
)


class Source(NamedTuple):
    file: str
    line_word: str
    lines: np.ndarray


@dataclass
class _Columns:
    """The columns that have been read so far of the cohort at hand."""

    time: Any = None
    # Each column's pandas labels, by its name.
    labelled: dict[str, Any] = field(default_factory=dict)
    # The names of a column without labels, and of one that had to be reordered.
    unlabelled: str | None = None
    reordered: str | None = None

    @property
    def labels(self) -> Any:
        return next(iter(self.labelled.values()), None)


_sources: dict[int, Source] = {}
_current: contextvars.ContextVar[tuple[Source, ...]] = contextvars.ContextVar("rows", default=())
_columns: contextvars.ContextVar[_Columns | None] = contextvars.ContextVar("columns", default=None)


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
    of_columns = _columns.set(None if len(parts) > 1 else _columns.get() or _Columns())
    try:
        yield
    finally:
        _current.reset(token)
        _columns.reset(of_columns)


def in_label_order(name: str, column: Any, table: Any = None) -> Any:
    """A cohort's column, with its rows in the order of the cohort's times.

    Equal sets of pandas labels are aligned, as pandas does, and other labels are refused.
    `table` is the data frame that the column comes from, if any.
    """
    order = _label_order(name, column, table)
    return column if order is None else column.iloc[order]


def compare_labels(name: str, column: Any) -> None:
    """For what cannot be reordered: refuse it unless its rows are in the cohort's order."""
    if _labels_of(column) is not None or name.endswith("time"):
        _label_order(name, column, may_reorder=False)


def _label_order(
    name: str, column: Any, table: Any = None, may_reorder: bool = True
) -> np.ndarray | None:
    """The places in `column` of the cohort's rows, or None if they are the same."""
    cohort, labels = _columns.get(), _labels_of(column)
    if cohort is None or isinstance(column, str) or not getattr(column, "ndim", 1):
        return None
    if name.endswith("time") and cohort.time is None:
        cohort.time = column
    if labels is None:
        if hasattr(column, "__len__") and name not in cohort.labelled:
            cohort.unlabelled = name
        order = None
    elif may_reorder and id(cohort.time) in _sources and _is_reordered_file(column):
        return np.argsort(labels.to_numpy())  # These times are in their file's order.
    else:
        _refuse_other_order(name, cohort.time, table)
        cohort.labelled.setdefault(name, labels)
        order = _order_by_labels(cohort, name, labels, table, may_reorder)
    if order is not None and not cohort.reordered:
        cohort.reordered = name
        if not cohort.unlabelled and (_only_counts(labels) or _only_counts(cohort.labels)):
            warn(caveat("row_labels", _PAIRED_BY_LABEL.format(name=name)))
    if cohort.reordered and cohort.unlabelled:
        raise InputError(
            f"{cohort.reordered} has its pandas row labels in another order than the times, and "
            f"{cohort.unlabelled} has no labels to say which order it follows. {_REMEDY}"
        )
    return order


def _order_by_labels(
    cohort: _Columns, name: str, labels: Any, table: Any, may_reorder: bool
) -> np.ndarray | None:
    first_name, first = next(iter(cohort.labelled.items()))
    if len(labels) != len(first) or labels.equals(first):
        return None
    order = None
    if labels.is_unique and first.is_unique and labels.nlevels == first.nlevels:
        places = labels.get_indexer(first)
        order = places if (places >= 0).all() else None
    # A table that also holds the times shows whether it was renumbered.
    time_name = getattr(cohort.time, "name", None)
    if time_name is not None and time_name in getattr(table, "columns", ()):
        times = np.asarray(table[time_name])
        fits_by_label = order is not None and np.array_equal(times[order], cohort.time)
        if np.array_equal(times, cohort.time) and not fits_by_label:
            return None
    if order is not None and may_reorder and _labels_of(cohort.time) is not None:
        return order
    if _is_renumbered(first, labels):
        return None
    pairs = enumerate(zip(first.tolist(), labels.tolist(), strict=True), 1)
    row, (expected, actual) = next((x for x in pairs if x[1][0] != x[1][1]), (1, ("", "")))
    raise InputError(
        f"{first_name} and {name} have different pandas row labels: row {row} is {expected!r:.40} "
        f"in one and {actual!r:.40} in the other, so they may be of different patients. {_REMEDY}"
    )


def _is_reordered_file(column: Any) -> bool:
    """Whether it has all rows of a `Cohort.data`, whose labels count them, in another order."""
    labels = column.index
    if FROM_FILE not in column.attrs or labels.name is not None or labels.dtype.kind != "i":
        return False
    return not labels.is_monotonic_increasing and _only_counts(labels.sort_values())


def _refuse_other_order(name: str, time: Any, table: Any) -> None:
    """Times without labels may be those of the table's own column, but in another order."""
    time_column = getattr(table, "attrs", {}).get(TIME_COLUMN)
    if isinstance(time, np.ndarray) and time_column in getattr(table, "columns", ()):
        in_table = table[time_column].to_numpy()
        differ = in_table.dtype.kind == time.dtype.kind == "f" and not np.array_equal(
            in_table, time
        )
        if differ and np.array_equal(np.sort(in_table), np.sort(time)):
            raise InputError(
                f"The table of {name} has these times in another order. Take the times and the "
                "events from that table too."
            )


def _is_renumbered(first: Any, later: Any) -> bool:
    """Whether one has the labels that a filter leaves, and the other counts, as after reset_index.

    A run of consecutive labels beside 0, 1, 2... is rather another slice of the same table, unless
    it is the first column's and overlaps them.
    """
    kept, counting = (first, later) if _only_counts(later) else (later, first)
    if not (_only_counts(counting) and kept.is_monotonic_increasing and kept.is_unique):
        return False
    is_slice = kept.dtype.kind == "i" and kept[-1] - kept[0] == len(kept) - 1
    return not is_slice or (kept is first and kept[0] < len(kept))


def _labels_of(column: Any) -> Any:
    # A list's `index` is a method.
    index = getattr(column, "index", None)
    return index if hasattr(index, "equals") else None


def _only_counts(labels: Any) -> bool:
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))


def first_rows(affected: ArrayLike, values: ArrayLike | None = None, shown: int = 5) -> str:
    """Name the first rows where `affected` is true, with their values. It is for refusals."""
    return _named_rows(affected, values, shown, with_labels=True)


def row_numbers(affected: ArrayLike) -> str:
    """The same for a note, which holds neither values nor pandas labels, as those may identify."""
    return _named_rows(affected, None, 5, with_labels=False)


def _named_rows(
    affected: ArrayLike, values: ArrayLike | None, shown: int, with_labels: bool
) -> str:
    rows, sources = np.flatnonzero(affected), _current.get()
    word, numbers, place, first = "row", rows[:shown] + 1, "", rows[:shown]
    ends = np.cumsum([len(own.lines) for own in sources])
    if len(rows) and sources and ends[-1] == np.size(affected):
        index = np.searchsorted(ends, rows[0], side="right")
        own, first = sources[index], first[first < ends[index]]
        word, numbers, place = own.line_word, own.lines[first - ends[index]], f" of {own.file}"
    labels = (_columns.get() or _Columns()).labels
    if with_labels and not place and labels is not None and len(labels) == np.size(affected):
        place = f", labelled {labels[first].tolist()!r:.80}" * (not _only_counts(labels))
    names = list(map(str, numbers))
    if values is not None:
        found = np.asarray(values)[first].tolist()
        names = [f"{name} ({value!r:.40})" for name, value in zip(names, found, strict=True)]
    more = f" and {len(rows) - len(first)} more" if len(rows) > len(first) else ""
    return f"{word}{'s' * (len(first) != 1)} {', '.join(names)}{more}{place}"
