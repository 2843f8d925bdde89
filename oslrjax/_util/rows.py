"""Which patient a row is, for naming rows in messages and for pairing a cohort's columns.

A message names a row by its file and line if we read it, and otherwise by its place from 1 and any
pandas label. The file and lines travel on the value: on the times that `read_cohort` gives, and in
the `attrs` of its data frame.

Users pass a cohort's columns one by one, and a mispairing would be silent. Arrays and lists are
paired by place. pandas columns are paired by their row labels, in the order of the times:

- The same labels in another order are paired by label. If one set merely counts 0, 1, 2, there is
  a warning, since `reset_index` may have made it.
- Labels that a filter left, beside labels that count from 0, are paired by place. So are those of
  a table whose own column of times shows that it was only renumbered.
- Any other labels are refused, and so is another order beside a column that has no labels.

A public function reads one cohort's columns within `match_rows`, which holds what is known so far.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError, warn
from .notes import caveat

if TYPE_CHECKING:
    import pandas as pd

# The keys in the `attrs` of a data frame that we read: its `_FileMark`; by column and then by value
# label, the number that the file stores; and its `TimeColumn`.
_FILE_KEY = "oslrjax_file"
VALUE_CODES_KEY = "oslrjax_codes"
TIME_COLUMN_KEY = "oslrjax_time"

_ROWS_SHOWN = 5
_REMEDY = "Take all columns from one data frame, or pass .to_numpy() if the places are right."


class RowSource(NamedTuple):
    """Where rows were read: the file's name, "line" or "row", and the file's number for each."""

    file: str
    line_word: str
    lines: np.ndarray


class _FileMark(str):
    """The source of a data frame's rows, for its `attrs`.

    It is an empty string, because pandas writes `attrs` to Parquet as JSON. pandas also hands
    `attrs` on to sorted and filtered frames, whose rows have other lines. So the source counts only
    for a frame or a column that still has the very `index` that was marked, or a view of it.
    """

    source: RowSource
    index_read: "pd.Index"

    def __deepcopy__(self, memo: object) -> Self:
        return self


def mark_as_from_file(frame: "pd.DataFrame", source: RowSource) -> None:
    """Record on a data frame that we read it, and where each of its rows came from."""
    mark = _FileMark()
    mark.source, mark.index_read = source, frame.index
    frame.attrs[_FILE_KEY] = mark


def is_from_file(data: object) -> bool:
    """Whether a table or a column derives from one that we read, whatever its rows are now."""
    return _FILE_KEY in getattr(data, "attrs", ())


def _find_source(values: object) -> RowSource | None:
    """Return where these rows were read, if they are still the same rows in the same order."""
    if isinstance(values, np.ndarray):
        return getattr(values, "row_source", None)
    mark = getattr(values, "attrs", {}).get(_FILE_KEY)
    if isinstance(mark, _FileMark) and mark.index_read.is_(_find_labels(values)):
        return mark.source
    return None


@dataclass
class _Pairing:
    """What the columns that have been read so far say about one cohort's rows.

    Attributes:
        time: The column of times, as the user gave it.
        labels: The pandas labels of each column that has any, by its name.
        unlabelled: The name of a column without labels.
        reordered: The name of a column that had to be reordered.
    """

    time: ArrayLike | None = None
    labels: dict[str, "pd.Index"] = field(default_factory=dict)
    unlabelled: str | None = None
    reordered: str | None = None

    @property
    def first_labels(self) -> "pd.Index | None":
        return next(iter(self.labels.values()), None)


_sources = contextvars.ContextVar[tuple[RowSource, ...]]("row_sources", default=())
_pairing = contextvars.ContextVar[_Pairing | None]("pairing", default=None)


@contextlib.contextmanager
def match_rows(*cohorts: object) -> Iterator[None]:
    """Within this block, columns are taken to have the rows of this column or table.

    With several, a column has the rows of all, one below the other, and none is paired by label.
    A block within another goes on with the outer one's cohort.
    """
    sources = tuple(filter(None, map(_find_source, cohorts)))
    sources_token = _sources.set(sources if len(sources) == len(cohorts) else _sources.get())
    pairing_token = _pairing.set(None if len(cohorts) > 1 else _pairing.get() or _Pairing())
    try:
        yield
    finally:
        _sources.reset(sources_token)
        _pairing.reset(pairing_token)


def align_to_times(name: str, column: Any, table: object = None) -> Any:
    """Return a column of any library with its rows in the order of the cohort's times.

    The first column whose `name` ends in "time" is the times. `table` is the data frame that the
    column comes from, if any.
    """
    order = _find_order(name, column, table, may_reorder=True)
    return column if order is None else column.iloc[order]


def check_row_order(name: str, column: object) -> None:
    """Refuse a column that cannot be reordered, unless its rows are in the cohort's order."""
    if _find_labels(column) is not None or name.endswith("time"):
        _find_order(name, column, table=None, may_reorder=False)


def _find_order(name: str, column: Any, table: object, *, may_reorder: bool) -> np.ndarray | None:
    """Return the places in `column` of the cohort's rows, or None if they are the same."""
    pairing = _pairing.get()
    if pairing is None or isinstance(column, str) or getattr(column, "ndim", 1) == 0:
        return None
    if name.endswith("time") and pairing.time is None:
        pairing.time = column

    labels, order = _find_labels(column), None
    times_are_as_read = isinstance(pairing.time, np.ndarray) and _find_source(pairing.time)
    if labels is None:
        if hasattr(column, "__len__") and name not in pairing.labels:
            pairing.unlabelled = name
    elif may_reorder and times_are_as_read and is_from_file(column) and _is_shuffled(labels):
        # The labels of a cohort's `data` count its rows, in the order of its times.
        return np.argsort(labels.to_numpy())
    else:
        _refuse_times_in_other_order(name, pairing.time, table)
        pairing.labels.setdefault(name, labels)
        order = _pair_by_labels(pairing, name, labels, table, may_reorder=may_reorder)

    if order is not None and not pairing.reordered:
        pairing.reordered = name
        if not pairing.unlabelled and (_only_counts(labels) or _only_counts(pairing.first_labels)):
            message = (
                f"{name} has its pandas row labels in another order than the times, and was paired "
                "with them by label. If one was renumbered, as by reset_index, pass .to_numpy() to "
                "pair them by place."
            )
            warn(caveat("row_labels", message))
    if pairing.reordered and pairing.unlabelled:
        raise InputError(
            f"{pairing.reordered} has its pandas row labels in another order than the times, and "
            f"{pairing.unlabelled} has no labels to say which order it follows. {_REMEDY}"
        )
    return order


def _pair_by_labels(
    pairing: _Pairing, name: str, labels: "pd.Index", table: Any, *, may_reorder: bool
) -> np.ndarray | None:
    """Compare a column's labels with those of the first column that had any."""
    first_name, first = next(iter(pairing.labels.items()))
    # Columns of different lengths are refused by their reader, in plainer words.
    if len(labels) != len(first) or labels.equals(first):
        return None
    order = None
    if labels.is_unique and first.is_unique and labels.nlevels == first.nlevels:
        places = labels.get_indexer(first)
        if (places >= 0).all():
            order = places

    # A table that also holds the times shows whether it was renumbered.
    time_name = getattr(pairing.time, "name", None)
    if time_name is not None and time_name in getattr(table, "columns", ()):
        time, time_in_table = np.asarray(pairing.time), np.asarray(table[time_name])
        agrees_by_label = order is not None and np.array_equal(time_in_table[order], time)
        if np.array_equal(time_in_table, time) and not agrees_by_label:
            return None
    if order is not None and may_reorder and _find_labels(pairing.time) is not None:
        return order
    if _is_renumbered(first, labels):
        return None

    pairs = list(zip(first.tolist(), labels.tolist(), strict=True))
    row = next((row for row, (left, right) in enumerate(pairs) if left != right), 0)
    raise InputError(
        f"{first_name} and {name} have different pandas row labels: row {row + 1} is "
        f"{pairs[row][0]!r:.40} in one and {pairs[row][1]!r:.40} in the other, so they may be of "
        f"different patients. {_REMEDY}"
    )


def _refuse_times_in_other_order(name: str, time: ArrayLike | None, table: Any) -> None:
    """Times without labels may be those of the table's own column, but in another order."""
    time_column = getattr(table, "attrs", {}).get(TIME_COLUMN_KEY)
    if not isinstance(time, np.ndarray) or time_column not in getattr(table, "columns", ()):
        return
    time_in_table = table[time_column].to_numpy()
    if (
        time_in_table.dtype.kind == time.dtype.kind == "f"
        and not np.array_equal(time_in_table, time)
        and np.array_equal(np.sort(time_in_table), np.sort(time))
    ):
        raise InputError(
            f"The table of {name} has these times in another order. Take the times and the events "
            "from that table too."
        )


def _is_renumbered(first: "pd.Index", later: "pd.Index") -> bool:
    """Whether one has the labels that a filter leaves, and the other counts, as after reset_index.

    A run of consecutive labels beside 0, 1, 2... is rather another slice of the same table, unless
    it is the first column's and overlaps them.
    """
    filtered, counting = (first, later) if _only_counts(later) else (later, first)
    if not (_only_counts(counting) and filtered.is_monotonic_increasing and filtered.is_unique):
        return False
    is_slice = filtered.dtype.kind == "i" and filtered[-1] - filtered[0] == len(filtered) - 1
    return not is_slice or (filtered is first and filtered[0] < len(filtered))


def _find_labels(column: object) -> "pd.Index | None":
    # A list's `index` is a method.
    index = getattr(column, "index", None)
    return index if hasattr(index, "equals") else None


def _only_counts(labels: "pd.Index") -> bool:
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))


def _is_shuffled(labels: "pd.Index") -> bool:
    """Whether the labels are a data frame's default ones, 0 to n − 1, in another order."""
    if labels.name is not None or labels.dtype.kind != "i" or labels.is_monotonic_increasing:
        return False
    return _only_counts(labels.sort_values())


def describe_rows(
    affected: ArrayLike, values: ArrayLike | None = None, *, limit: int = _ROWS_SHOWN
) -> str:
    """Name the first rows where `affected` is true, with their values, for a refusal."""
    return _describe(np.asarray(affected), values, limit, with_labels=True)


def describe_rows_anonymously(affected: ArrayLike) -> str:
    """Name them for a note, without values or pandas labels, which may identify a patient."""
    return _describe(np.asarray(affected), None, _ROWS_SHOWN, with_labels=False)


def _describe(
    affected: np.ndarray, values: ArrayLike | None, limit: int, *, with_labels: bool
) -> str:
    rows = np.flatnonzero(affected)
    shown = rows[:limit]
    line_word, numbers, suffix = "row", shown + 1, ""
    sources = _sources.get()
    stops = np.cumsum([len(source.lines) for source in sources])
    labels = (_pairing.get() or _Pairing()).first_labels
    if len(rows) and sources and stops[-1] == affected.size:
        # Only the file of the first such row is named.
        index = np.searchsorted(stops, rows[0], side="right")
        source, shown = sources[index], shown[shown < stops[index]]
        start = stops[index] - len(source.lines)
        line_word, numbers = source.line_word, source.lines[shown - start]
        suffix = f" of {source.file}"
    elif with_labels and labels is not None and len(labels) == affected.size:
        suffix = "" if _only_counts(labels) else f", labelled {labels[shown].tolist()!r:.80}"

    items = [str(number) for number in numbers]
    if values is not None:
        cells = np.asarray(values)[shown].tolist()
        items = [f"{item} ({cell!r:.40})" for item, cell in zip(items, cells, strict=True)]
    noun = line_word if len(shown) == 1 else f"{line_word}s"
    more = f" and {len(rows) - len(shown)} more" if len(rows) > len(shown) else ""
    return f"{noun} {', '.join(items)}{more}{suffix}"
