"""What the reader of a format returns.

A format with named, typed columns gives `FileContents` at once. A text file or a sheet gives a
`CellGrid` of cells, in which `formats/layout.py` has yet to find the table.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._data import find_unit
from .._util import InputError, Note, option
from . import limits
from .cells import StoredTime, as_category, as_text, clean_text, is_absent
from .messages import quote, quote_all

T = TypeVar("T")

# Doubles hold every whole number up to this one.
_MAX_EXACT_INTEGER = 2**53


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a file, with what the file declares about it.

    Attributes:
        cells: Strings, or float64 if the file stores the whole column as numbers.
        label: A description, as SAS, Stata and SPSS keep one, or the entry in a row of units.
        value_labels: The meaning of each code, by the code's `as_category` spelling.
        kind: "text" if the file declares text, in which nothing is taken for a number or a missing
            value. "surv" for R's `Surv` object. "group" for one of Prism's groups, which has no
            role whatever its name.
        levels: A factor's levels, in their order.
        assumption: What had to be assumed to read it. If the column is used, this follows its name
            in a note.
        unit: The unit of the cells, if the file stores them as durations.
        is_merged: Whether some rows share one merged cell.
    """

    cells: np.ndarray
    label: str = ""
    value_labels: Mapping[str, str] = field(default_factory=dict)
    kind: Literal["text", "surv", "group"] | None = None
    levels: tuple[str, ...] | None = None
    assumption: str = ""
    unit: str | None = None
    is_merged: bool = False

    @property
    def holds_strings(self) -> bool:
        return self.cells.dtype == object

    def ignore_text_type(self) -> "Column":
        """Let declared text be read as numbers or missing values, as a time or an event must be."""
        return replace(self, kind=None) if self.kind == "text" else self


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The rows of a text file or of a sheet that are not blank.

    Attributes:
        lines: The file's own number for each row.
        separator: What separates the cells of a text file; None for a sheet.
        last_merged_lines: By the index of each column with merged cells, the last line that was
            filled from one.
    """

    rows: list[list[str]]
    lines: list[int]
    notes: tuple[Note, ...] = ()
    separator: str | None = None
    sheet: str | None = None
    last_merged_lines: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class FileContents:
    """Named columns of equal length.

    Attributes:
        lines: The file's own number for each row.
        line_word: What messages call that number: "line" in a text file, and otherwise "row".
        sheet: The sheet of a workbook, or the name of one of several tables in another file.
        titles: The row above the header, where a digitiser writes the names of its curves.
    """

    columns: Mapping[str, Column]
    lines: NDArray[np.int64]
    line_word: str = "row"
    notes: tuple[Note, ...] = ()
    has_header: bool = True
    separator: str | None = None
    sheet: str | None = None
    titles: tuple[str, ...] = ()


def make_column(values: Sequence[object], *, single_precision: bool = False) -> Column:
    """Make a column of values as a typed file gives them, with None or NaN for what is missing."""
    types = {type(value) for value in values if not is_absent(value)}
    if types <= {int, float, Decimal}:
        numbers = np.array(values, dtype=np.float64)
        if single_precision:
            # 0.1 would otherwise become 0.10000000149, which is neither <= 0.1 nor tied with it.
            shortest = numbers.astype(np.float32).astype(str).astype(np.float64)
            numbers = np.where(numbers == np.floor(numbers), numbers, shortest)
        # Long identifiers stay text, since they would lose digits.
        if types <= {float} or not (np.abs(numbers) >= _MAX_EXACT_INTEGER).any():
            return Column(cells=numbers)
    cells = np.array([as_text(value) for value in values], dtype=object)
    return Column(cells=cells, kind="text" if types <= {str, bytes} else None)


def make_contents(
    names: Sequence[str],
    columns: Sequence[Column],
    *,
    notes: Iterable[Note] = (),
    sheet: str | None = None,
) -> FileContents:
    """Check the columns of a typed file, and number their rows from 1."""
    n_rows = len(columns[0].cells) if columns else 0
    limits.check_shape(n_rows, len(columns))
    if any(len(column.cells) != n_rows for column in columns):
        raise InputError("The columns differ in length, so the file is damaged. Save it again.")
    names = make_names_distinct([clean_text(name) for name in names])
    return FileContents(
        columns=dict(zip(names, columns, strict=True)),
        lines=np.arange(1, n_rows + 1),
        notes=tuple(notes),
        sheet=sheet,
    )


def make_names_distinct(names: Iterable[str]) -> list[str]:
    """Call a nameless column "column 3", and the second "time" "time (2)"."""
    distinct: dict[str, None] = {}
    copies: dict[str, int] = {}
    for position, original in enumerate(names, 1):
        name = stem = original or f"column {position}"
        while name in distinct:
            copies[stem] = copies.get(stem, 1) + 1
            name = f"{stem} ({copies[stem]})"
        distinct[name] = None
    return list(distinct)


def convert_durations(name: str, column: Column) -> Column:
    """Turn stored durations into the seconds, minutes or hours of their heading, or else days."""
    if not column.holds_strings or StoredTime not in set(map(type, column.cells)):
        return column
    unit = find_unit(name) or find_unit(column.label)
    if unit is None or unit not in ("seconds", "minutes", "hours"):
        unit = "days"
        # With no such heading, 10:30 is a time of day. Beside 36:00 it is a duration.
        if all(cell.is_time_of_day for cell in column.cells if isinstance(cell, StoredTime)):
            return column
    step = timedelta(**{unit: 1})
    cells = [
        as_text(cell.duration / step) if isinstance(cell, StoredTime) else cell
        for cell in column.cells
    ]
    return replace(column, cells=np.array(cells, dtype=object), unit=unit)


def choose_table(
    tables: Mapping[str, T], sheet: str | None, noun: str, remedy: str = ""
) -> tuple[T, str | None]:
    """Return the table that `sheet` names, with its name; or a file's only table, with None.

    Args:
        noun: What the format calls a table, such as "data frame".
        remedy: What to do if the file has none.
    """
    if not tables:
        raise InputError(f"The file holds no {noun}. {remedy}".strip())
    # `sheet` is not checked here: it may serve two files, of which only the other is a workbook.
    if len(tables) == 1:
        return next(iter(tables.values())), None
    matches = [name for name in tables if as_category(name) == as_category(sheet)]
    if sheet is not None and sheet in tables:
        matches = [sheet]
    if len(matches) != 1:
        absent = f", but not {quote(sheet)}" if sheet else ""
        raise InputError(
            f"The file holds the {noun}s {quote_all(tables)}{absent}. Name one with "
            f"{option('sheet')}.",
            option="sheet",
        )
    return tables[matches[0]], matches[0]
