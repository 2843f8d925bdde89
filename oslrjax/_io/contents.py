"""What a reader hands back: the cells of a sheet, or finished columns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._util import InputError, Note, unit_in
from . import limits
from .cells import StoredTime, as_text, category, tidy
from .messages import listed, option, quoted

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` holds strings, or float64 where the file stores the whole column as numbers."""

    cells: NDArray[Any]
    label: str = ""
    value_labels: Mapping[str, str] = field(default_factory=dict)
    # What the file declares: "text", in which nothing is taken for a number or a missing value,
    # or R's "surv". A "group" is one of Prism's, and so has no role whatever its name.
    kind: str = ""
    # The order of a factor's levels.
    levels: tuple[str, ...] | None = None
    # What had to be assumed, to follow the column's name in a note if it is used.
    note: str = ""
    # The unit of the cells, if the file stores them as durations.
    unit: str | None = None
    # Whether some rows share one merged cell.
    is_merged: bool = False

    def undeclared(self) -> "Column":
        """For a role, such as the time, that says what the text must mean."""
        return replace(self, kind="") if self.kind == "text" else self


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a text file or a sheet that are not blank, with the file's numbers for them."""

    rows: list[list[str]]
    lines: list[int]
    notes: tuple[Note, ...] = ()
    separator: str | None = None
    sheet: str | None = None
    # For each column with merged cells, the last line that was filled from one.
    last_merged: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Contents:
    """Named columns of equal length. `lines` is the file's own number for each row."""

    columns: Mapping[str, Column]
    lines: NDArray[Any]
    line_word: str = "row"
    notes: tuple[Note, ...] = ()
    has_header: bool = True
    separator: str | None = None
    sheet: str | None = None
    # The row above the header, where a digitiser writes the names of its curves.
    titles: tuple[str, ...] = ()


def as_column(
    values: list[Any], label: str = "", is_single: bool = False, **declared: Any
) -> Column:
    """Values as the file types them, with None or NaN for what is missing, maybe in float32."""
    types = {type(value) for value in values if value is not None and value == value}
    if types <= {int, float, Decimal}:
        numbers = np.array(values, dtype=np.float64)
        if is_single:
            # 0.1 would otherwise become 0.10000000149, which is neither <= 0.1 nor tied with it.
            shortest = numbers.astype(np.float32).astype(str).astype(np.float64)
            numbers = np.where(numbers == np.floor(numbers), numbers, shortest)
        # Long identifiers would lose digits.
        if types <= {float} or not (np.abs(numbers) >= 2**53).any():
            return Column(numbers, label, **declared)
    cells = np.array([as_text(value) for value in values], dtype=object)
    return Column(cells, label, kind="text" if types <= {str, bytes} else "", **declared)


def as_contents(names: list[str], columns: list[Column], notes: Iterable[Note] = ()) -> Contents:
    rows = len(columns[0].cells) if columns else 0
    limits.check_shape(rows, len(columns))
    if any(len(column.cells) != rows for column in columns):
        raise InputError("The columns differ in length, so the file is damaged. Save it again.")
    named = zip(distinct_names([tidy(name) for name in names]), columns, strict=True)
    return Contents(dict(named), np.arange(1, rows + 1), notes=tuple(notes))


def count_durations(name: str, column: Column) -> Column:
    """Stored durations as the seconds, minutes or hours of their heading, and otherwise as days."""
    if column.cells.dtype != object or StoredTime not in set(map(type, column.cells)):
        return column
    unit = unit_in(name) or unit_in(column.label)
    if unit is None or unit not in ("seconds", "minutes", "hours"):
        unit = "days"
        # With no such heading, 10:30 is a time of day. Beside 36:00 it is a duration.
        if all(x.is_clock for x in column.cells if isinstance(x, StoredTime)):
            return column
    step = timedelta(**{unit: 1})
    cells = [as_text(x.length / step) if isinstance(x, StoredTime) else x for x in column.cells]
    return replace(column, cells=np.array(cells, dtype=object), unit=unit)


def one_of(tables: Mapping[str, T], sheet: str | None, noun: str, remedy: str = "") -> T:
    """The only table in a file, or the one that was named."""
    if not tables:
        raise InputError(f"The file holds no {noun}. {remedy}".strip())
    found = [name for name in tables if category(name) == category(sheet)]
    # One option may serve two files, of which only the other is a workbook.
    if len(tables) == 1 or len(found) == 1:
        return tables[(found or list(tables))[0]]
    absent = f", but not {quoted(sheet)}" if sheet else ""
    raise InputError(
        f"The file holds the {noun}s {listed(tables)}{absent}. Name one with {option('sheet')}."
    )


def distinct_names(names: list[str]) -> list[str]:
    """Call a nameless column "column 3", and the second "time" "time (2)"."""
    taken: dict[str, None] = {}
    copies: dict[str, int] = {}
    for position, given in enumerate(names, 1):
        name = stem = given or f"column {position}"
        while name in taken:
            copies[stem] = copies.get(stem, 1) + 1
            name = f"{stem} ({copies[stem]})"
        taken[name] = None
    return list(taken)
