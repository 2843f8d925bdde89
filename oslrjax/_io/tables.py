"""Reading a table from any supported file, and its columns as numbers or categories."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._util import (
    CODES,
    FROM_FILE,
    Confirm,
    InputError,
    PathLike,
    Source,
    date_text,
    printable,
    protect_input,
    remember,
)
from . import cells, limits, r_objects
from .contents import Column, Contents, count_durations
from .dataset_json import is_dataset_json, read_dataset_json
from .delimited import read_delimited
from .layout import find_table
from .messages import file_error, listed, option, places, quoted
from .packed import unpacked
from .parquet import read_parquet
from .r_data import read_r
from .statistical import read_statistical
from .workbooks import read_workbook

if TYPE_CHECKING:
    import pandas as pd

_SIGNATURES = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "r": r_objects.SIGNATURE.pattern,
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    # Before Stata 13, a file begins with just its version, its byte order and a 1.
    "dta": rb"<stata_dta>|[\x66-\x73][\0-\2]\x01",
    "sav": rb"\$FL[23]",
    "por": rb"(?s).{0,200}ASCII SPSS PORT FILE",
}
_DECIMAL_NAMES = {".": ".", ",": ",", "point": ".", "comma": ","}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DataTable(Contents):
    """A table read from a file. Methods take a column's exact name, as `names` or `find` give."""

    path: Path
    sha256: str
    decimal: str | None = None
    date_order: str | None = None
    # Whether the rows are patients, so that the options of a cohort can be advised.
    of_patients: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def source(self) -> Source:
        return Source(printable(self.path.name), self.line_word, self.lines)

    def error(self, message: str) -> InputError:
        # Words in a wrong encoding would otherwise be refused for no visible reason.
        guesses = [note for note in self.notes if note.kind == "encoding" and not message.isascii()]
        return file_error(self.path, " ".join([message, *guesses]))

    def refuse_errors(self, name: str) -> None:
        """A cell such as #DIV/0! is no value of its own, and no missing value either."""
        texts = self.texts(name)
        if errors := set(filter(cells.ERROR.fullmatch, set(texts))):
            remedy = "Correct the formulas, or empty those cells."
            if cells.UNCALCULATED in errors:
                remedy = (
                    "Its formulas were never calculated. Open the workbook in Excel and save it; "
                    "in LibreOffice, first press Ctrl+Shift+F9."
                )
            affected = np.array([text in errors for text in texts])
            raise self.error(
                f"Column {quoted(name)} has no result in {self.places(affected, name)}. {remedy}"
            )

    def find(self, name: str, given_as: str) -> str:
        """The column that a user means by `name`, which they gave for the option `given_as`."""
        if name in self.columns:
            return name
        found = [own for own in self.columns if cells.category(own) == cells.category(name)]
        if len(found) != 1:
            raise self.error(
                f"There is no column {quoted(name)}. Give {option(given_as)} one of "
                f"{listed(found or self.columns, 40)}."
            )
        return found[0]

    def take(self, keep: NDArray[np.bool_]) -> "DataTable":
        """The rows where `keep` is true, still numbered as in the file."""
        if keep.all():
            return self
        columns = {name: replace(old, cells=old.cells[keep]) for name, old in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[keep])

    def with_column(self, name: str, column: Column) -> "DataTable":
        return replace(self, columns={**self.columns, name: column})

    def places(self, affected: NDArray[np.bool_], name: str | None = None) -> str:
        """Name the file's lines where `affected` is true, with their cells in column `name`."""
        shown = [] if name is None else self.columns[name].cells[affected][:5].tolist()
        return places(self.line_word, self.lines[affected].tolist(), [*map(cells.as_text, shown)])

    def texts(self, name: str) -> list[str]:
        values = self.columns[name].cells
        if values.dtype != object:
            distinct, positions = np.unique(values, return_inverse=True)
            values = np.array([*map(cells.as_text, distinct.tolist())], dtype=object)[positions]
        return values.tolist()

    def categories(self, name: str) -> NDArray[Any]:
        """A column in the spelling of `cells.category`, so that equal values compare equal."""
        texts = self.texts(name)
        spelling = {text: self.category(name, text) for text in set(texts)}
        return np.array([spelling[text] for text in texts], dtype=object)

    def category(self, name: str, value: object) -> str:
        return cells.category(value, literal=self.columns[name].kind == "text")

    def numbers(self, name: str, *, allow_missing: bool = False) -> NDArray[np.float64]:
        """A column as finite numbers. Empty cells are an error, or NaN if `allow_missing`."""
        column = self.columns[name].cells
        if column.dtype == object:
            values = cells.parse_numbers(column.tolist(), self.decimal_mark(name))
        else:
            values = column.copy()
        bad = ~np.isfinite(values)
        missing = bad.copy()
        missing[bad] = [cells.is_missing(cells.as_text(cell)) for cell in column[bad].tolist()]
        if (bad := bad & ~missing).any():
            self.refuse_errors(name)
            marked = any(map(cells.is_figure, map(str, column[bad][:5])))
            remedy = f"Correct the file, or check {option('decimal')}" if marked else "Correct it"
            if self.of_patients and date_text.is_date(str(column[bad][0])):
                remedy = f"It holds dates: name two with {option('start')} and {option('end')}"
            raise self.error(
                f"Column {quoted(name)} is not a finite number in {self.places(bad, name)}. "
                f"{remedy}."
            )
        if missing.any() and not allow_missing:
            raise self.missing_error(name, missing)
        return values

    def missing_error(self, name: str, missing: NDArray[np.bool_]) -> InputError:
        remedy = "remove those rows"
        if self.of_patients:
            remedy = (
                "impute them if they are a covariate's. For a patient with no event, the time is "
                "that of the last contact. Only if the gaps cannot depend on the outcome is it "
                f"safe to give {option('missing')} the value drop"
            )
        return self.error(
            f"Column {quoted(name)} has no value in {self.places(missing, name)}. Fill in the "
            f"values, or {remedy}."
        )

    def decimal_mark(self, name: str) -> str:
        """The mark that was given, or that the column shows, or else that the others agree on."""
        texts = self.texts(name)
        if mark := self.decimal or cells.decimal_evidence(texts):
            return mark
        unclear = np.array([cells.depends_on_decimal(text) for text in texts], dtype=bool)
        if not unclear.any():
            return "."
        others = (other.cells for other in self.columns.values() if other.cells.dtype == object)
        marks = {mark for other in others if (mark := cells.decimal_evidence(other[:1000]))}
        if len(marks) == 1:
            return marks.pop()
        # Programs that separate with commas never group thousands with points.
        if self.separator == "," and not marks and "," not in "".join(texts):
            return "."
        raise self.error(
            f"In column {quoted(name)}, {self.places(unclear, name)}, the mark may separate "
            f"decimals or thousands. Give the decimal mark, '.' or ',', with {option('decimal')}."
        )

    def frame(self) -> "pd.DataFrame":
        """Every column as the file declares it, or else as what all its values are."""
        import pandas as pd

        frame = pd.DataFrame({name: self._typed(name) for name in self.columns})
        frame.attrs[FROM_FILE] = ()
        frame.attrs[CODES] = {k: x for k in self.columns if (x := self._codes(k))}
        remember(frame, self.source)
        return frame

    def _codes(self, name: str) -> dict[str, float]:
        labels = self.columns[name].value_labels
        codes = {label: float(_as_number(code)) for code, label in labels.items()}
        numeric = {label: x for label, x in codes.items() if np.isfinite(x)}
        return numeric if len(codes) == len(labels) else {}

    def _typed(self, name: str) -> Any:
        import pandas as pd

        column = self.columns[name]
        if labels := column.value_labels:
            codes = self.categories(name)
            if set(codes) <= {"", *labels}:
                by_code = sorted(set(codes) - {""}, key=None if column.kind else _as_number)
                levels = dict.fromkeys(labels[x] for x in by_code)
                return pd.Categorical([labels[x] if x else None for x in codes], list(levels))
        if column.cells.dtype != object:
            return column.cells.copy() if column.levels is None else pd.Categorical(column.cells)
        if column.kind != "text":
            with contextlib.suppress(InputError):
                return self.numbers(name, allow_missing=True)
        texts = self.texts(name)
        tidied = {x: str(cells.tidy(x)) for x in set(texts) if self.category(name, x)}
        if column.levels is not None:
            levels = dict.fromkeys(filter(None, (str(cells.tidy(x)) for x in column.levels)))
            return pd.Categorical(list(map(tidied.get, texts)), list(levels))
        if dates := date_text.whole_column(set(tidied.values()), self.date_order):
            return np.array([dates.get(tidied.get(x, "")) for x in texts], dtype="datetime64[us]")
        return np.array(list(map(tidied.get, texts)), dtype=object)


def _as_number(text: str) -> float:
    return cells.parse_numbers([text], ".")[0]


def read_table(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    expected: Callable[[str], bool] | None = None,
    confirm: Confirm = None,
) -> DataTable:
    """Read a table with at least one row. The format is told from the content, not the name.

    Without a header, the columns are called "column 1", "column 2" and so on. `expected` says
    whether a text is a likely column name, which helps to tell the header from titles.
    """
    file = expanded(path)
    try:
        if decimal is not None and decimal not in _DECIMAL_NAMES:
            raise InputError(f"{option('decimal')} must be '.' or ',', not {quoted(decimal)}.")
        if date_order is not None and str(date_order).lower() not in date_text.ORDERS:
            raise InputError(f"{option('date_order')} must be one of {listed(date_text.ORDERS)}.")
        content = unpacked(stored := _read_bytes(file))
        kind = _format(content)
        if kind == "text":
            contents = find_table(read_delimited(content, encoding, separator, confirm), expected)
        elif kind == "workbook":
            contents = find_table(read_workbook(content, sheet), expected)
        elif kind in ("r", "json"):
            contents = (read_r if kind == "r" else read_dataset_json)(content, sheet, encoding)
        elif kind == "parquet":
            contents = read_parquet(content)
        else:
            contents = read_statistical(content, kind, encoding)
        if not len(contents.lines):
            raise InputError("The file has column names but no rows. Export the data again.")
    except InputError as error:
        raise file_error(file, str(error)) from error.__cause__
    columns = {name: count_durations(name, column) for name, column in contents.columns.items()}
    return DataTable(
        **vars(replace(contents, columns=columns)),
        path=file,
        sha256=hashlib.sha256(stored).hexdigest(),
        decimal=_DECIMAL_NAMES.get(decimal or ""),
        date_order=date_order and date_order.lower(),
    )


def expanded(path: PathLike) -> Path:
    """With ~ as the home folder. `Path.expanduser` would raise for a file called ~data.csv."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _read_bytes(file: Path) -> bytes:
    try:
        size = file.stat().st_size
        if not file.is_file():
            raise InputError("This is not an ordinary file. Give the name of a data file.")
        limits.check_file_size(size)
        protect_input(file)
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the file's name and permissions.") from error


def _format(content: bytes) -> str:
    if content.startswith(b"**COMPRESSED**"):
        raise InputError("This is SAS's own packed format (CPORT). Export the table as xpt or CSV.")
    if is_dataset_json(content):
        return "json"
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, content)), "text")
