"""What a reader hands back: the cells of a sheet, or finished columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from numpy.typing import NDArray

from .._base.errors import InputError
from .cells import category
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

    def undeclared(self) -> "Column":
        """For a role, such as the time, that says what the text must mean."""
        return replace(self, kind="") if self.kind == "text" else self


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a text file or a sheet that are not blank, with the file's numbers for them."""

    rows: list[list[str]]
    lines: list[int]
    notes: tuple[str, ...] = ()
    separator: str | None = None
    sheet: str | None = None

    @property
    def line_word(self) -> str:
        return "line" if self.separator else "row"


@dataclass(frozen=True, eq=False)
class Contents:
    """Named columns of equal length. `lines` is the file's own number for each row."""

    columns: Mapping[str, Column]
    lines: NDArray[Any]
    line_word: str = "row"
    notes: tuple[str, ...] = ()
    has_header: bool = True
    separator: str | None = None
    sheet: str | None = None
    # The row above the header, where a digitiser writes the names of its curves.
    titles: tuple[str, ...] = ()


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
