"""What a reader hands back: the cells of a sheet, or finished columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` holds strings, or float64 where the file stores the whole column as numbers."""

    cells: NDArray[Any]
    label: str = ""
    value_labels: Mapping[str, str] = field(default_factory=dict)
    # The cell above its name, where a digitiser writes the name of a curve.
    heading: str = ""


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
