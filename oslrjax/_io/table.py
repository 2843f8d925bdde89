"""A table that has been read from a file, and its columns as text, categories or numbers.

A column stays as the file has it until it is used, so that a stray word matters only in a column
that the analysis needs. Rows keep the file's own numbers, by which every message names them.
"""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from .._util import (
    VALUE_CODES_KEY,
    Confirm,
    InputError,
    Note,
    RowSource,
    is_date,
    make_printable,
    mark_as_from_file,
    option,
    parse_date_column,
    require_confirmation,
)
from .cells import (
    SPREADSHEET_ERROR,
    UNCALCULATED,
    as_category,
    as_text,
    clean_text,
    depends_on_decimal_mark,
    infer_decimal_mark,
    is_figure,
    is_missing,
    parse_numbers,
)
from .contents import Column, FileContents, make_names_distinct
from .messages import COLUMNS_SHOWN, LINES_SHOWN, describe_lines, name_file, quote, quote_all

if TYPE_CHECKING:
    import pandas as pd

# A flag for each row of a table.
RowMask = NDArray[np.bool_]

# How many cells of each other column are searched for the file's decimal mark.
_DECIMAL_SAMPLE_ROWS = 1000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DataTable(FileContents):
    """A file's table. Methods take a column's exact name, as `names` or `find_column` give it.

    Attributes:
        path: The file, or what messages call a data frame.
        sha256: The checksum of the file's bytes, or of a data frame's cells.
        decimal, date_order: As the user gave them, or None if they are to be inferred.
        holds_patients: Whether the rows are patients, so that messages may advise on a cohort.
        imputing: Whether the analysis will impute missing covariates, which changes that advice.
    """

    path: Path
    sha256: str
    decimal: str | None = None
    date_order: str | None = None
    holds_patients: bool = False
    imputing: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def row_source(self) -> RowSource:
        return RowSource(
            file=make_printable(self.path.name), line_word=self.line_word, lines=self.lines
        )

    def find_column(self, name: str, option_name: str) -> str:
        """Return the column that a user means by `name`, which they gave for that option."""
        if name in self.columns:
            return name
        wanted = as_category(name, literal=True)
        matches = [other for other in self.columns if as_category(other, literal=True) == wanted]
        if len(matches) != 1:
            raise self.error(
                f"There is no column {quote(name)}. Give {option(option_name)} one of "
                f"{quote_all(matches or self.columns, COLUMNS_SHOWN)}.",
                option=option_name,
            )
        return matches[0]

    # Other tables made from this one

    def take(self, keep: RowMask) -> Self:
        """Return the rows where `keep` is true, still numbered as in the file."""
        if keep.all():
            return self
        columns = {
            name: replace(column, cells=column.cells[keep]) for name, column in self.columns.items()
        }
        return replace(self, columns=columns, lines=self.lines[keep])

    def with_column(self, name: str, column: Column) -> Self:
        return replace(self, columns={**self.columns, name: column})

    def add_column(self, name: str, cells: np.ndarray) -> tuple[Self, str]:
        """Add a column of text, and return the name that it got: `name`, unless that was taken."""
        name = make_names_distinct([*self.names, name])[-1]
        return self.with_column(name, Column(cells=cells.astype(object))), name

    # A column's values

    def texts(self, name: str) -> list[str]:
        """The text of each cell."""
        column = self.columns[name]
        if column.holds_strings:
            return column.cells.tolist()
        distinct, positions = np.unique(column.cells, return_inverse=True)
        texts = np.array([as_text(number) for number in distinct.tolist()], dtype=object)
        return texts[positions].tolist()

    def as_category(self, name: str, value: object) -> str:
        """Spell a value as a category of this column, in which "NA" may be literal text."""
        return as_category(value, literal=self.columns[name].kind == "text")

    def categories(self, name: str) -> NDArray[np.object_]:
        """Each cell as a category, so that equal values compare equal. A missing one is ""."""
        texts = self.texts(name)
        spellings = {text: self.as_category(name, text) for text in set(texts)}
        return np.array([spellings[text] for text in texts], dtype=object)

    def distinct_categories(self, name: str) -> set[str]:
        """The categories that occur in a column, apart from the missing one."""
        return {self.as_category(name, text) for text in set(self.texts(name))} - {""}

    def is_empty(self, name: str) -> RowMask:
        return self.categories(name) == ""

    def is_among(self, name: str, categories: Iterable[str]) -> RowMask:
        wanted = frozenset(categories)
        return np.array([category in wanted for category in self.categories(name)], dtype=bool)

    def numbers(self, name: str, *, allow_missing: bool = False) -> NDArray[np.float64]:
        """A column as finite numbers. An empty cell is an error, or NaN if `allow_missing`."""
        column = self.columns[name]
        if column.holds_strings:
            numbers = parse_numbers(column.cells.tolist(), self.find_decimal_mark(name))
        else:
            numbers = column.cells.copy()
        not_finite = ~np.isfinite(numbers)
        missing = np.zeros(len(self), dtype=bool)
        missing[not_finite] = [is_missing(as_text(cell)) for cell in column.cells[not_finite]]
        if (not_finite & ~missing).any():
            self.refuse_spreadsheet_errors(name)
            raise self._not_a_number_error(name, not_finite & ~missing)
        if missing.any() and not allow_missing:
            raise self.missing_value_error(name, missing)
        return numbers

    def find_decimal_mark(self, name: str) -> str:
        """Return the mark that was given, or that the column shows, or that the others agree on."""
        texts = self.texts(name)
        if mark := self.decimal or infer_decimal_mark(texts):
            return mark
        unclear = np.array([depends_on_decimal_mark(text) for text in texts], dtype=bool)
        if not unclear.any():
            return "."
        marks = {
            mark
            for column in self.columns.values()
            if column.holds_strings
            and (mark := infer_decimal_mark(column.cells[:_DECIMAL_SAMPLE_ROWS]))
        }
        if len(marks) == 1:
            return marks.pop()
        # Programs that separate with commas never group thousands with points.
        if self.separator == "," and not marks and "," not in "".join(texts):
            return "."
        raise self.error(
            f"In column {quote(name)}, {self.describe_rows(unclear, name)}, the mark may separate "
            f"decimals or thousands. Give the decimal mark, '.' or ',', with {option('decimal')}.",
            option="decimal",
        )

    # Messages

    def describe_rows(self, affected: RowMask, name: str | None = None) -> str:
        """Name the file's lines where `affected` is true, with their cells in column `name`."""
        cells = [] if name is None else self.columns[name].cells[affected][:LINES_SHOWN].tolist()
        texts = [as_text(cell) for cell in cells]
        return describe_lines(self.line_word, self.lines[affected].tolist(), texts)

    def describe_categories(self, name: str, categories: Iterable[str]) -> str:
        """List categories as the file first spells them, or with their value labels."""
        spellings: dict[str, str] = {}
        for text in dict.fromkeys(self.texts(name)):
            spellings.setdefault(self.as_category(name, text), text.strip())
        for code, label in self.columns[name].value_labels.items():
            spellings[code] = f"{code}: {label}"
        return quote_all(spellings.get(category, category) for category in sorted(categories))

    def error(
        self, message: str, *, option: str | None = None, kind: str | None = None
    ) -> InputError:
        """Make an error that names this file. `option` is the one that would settle it."""
        if not message.isascii():
            # Words in a wrong encoding would otherwise be refused for no visible reason.
            message = " ".join([message, *(note for note in self.notes if note.kind == "encoding")])
        return name_file(self.path, InputError(message, option=option, kind=kind))

    def require_confirmation(
        self, doubt: Note, confirm: Confirm, remedy: str, *, option: str | None = None
    ) -> Note:
        """Refuse the file unless the user has confirmed this doubt, and return the note to keep."""
        try:
            return require_confirmation(doubt, confirm, remedy)
        except InputError as error:
            raise self.error(str(error), option=option, kind=doubt.kind) from None

    def refuse_spreadsheet_errors(self, name: str) -> None:
        """A cell such as #DIV/0! is no value of its own, and no missing value either."""
        texts = self.texts(name)
        errors = set(filter(SPREADSHEET_ERROR.fullmatch, set(texts)))
        if not errors:
            return
        remedy = "Correct the formulas, or empty those cells."
        if UNCALCULATED in errors:
            remedy = (
                "Its formulas were never calculated. Open the workbook in Excel and save it; "
                "in LibreOffice, first press Ctrl+Shift+F9."
            )
        rows = self.describe_rows(np.array([text in errors for text in texts]), name)
        raise self.error(f"Column {quote(name)} has no result in {rows}. {remedy}")

    def missing_value_error(self, name: str, missing: RowMask) -> InputError:
        problem = f"Column {quote(name)} has no value in {self.describe_rows(missing, name)}."
        option_name = None
        if not self.holds_patients:
            remedy = "Fill in the values, or remove those rows."
        elif self.imputing:
            remedy = (
                "Only covariates are imputed. Fill in the values from the records: leaving those "
                "patients out biases the result if the gaps depend on the outcome."
            )
        else:
            option_name = "missing"
            remedy = (
                "Fill in the values, or impute them if they are a covariate's. For a patient with "
                "no event, the time is that of the last contact. Only if the gaps cannot depend on "
                f"the outcome is it safe to give {option('missing', 'drop')}."
            )
        return self.error(f"{problem} {remedy}", option=option_name, kind="missing_value")

    def _not_a_number_error(self, name: str, affected: RowMask) -> InputError:
        texts = [str(cell) for cell in self.columns[name].cells[affected][:LINES_SHOWN]]
        if self.holds_patients and is_date(texts[0]):
            option_name = "start"
            remedy = f"It holds dates: name two with {option('start')} and {option('end')}"
        elif any(map(is_figure, texts)):
            option_name, remedy = "decimal", f"Correct the file, or check {option('decimal')}"
        else:
            option_name, remedy = None, "Correct it"
        rows = self.describe_rows(affected, name)
        message = f"Column {quote(name)} is not a finite number in {rows}. {remedy}."
        return self.error(message, option=option_name)

    # The whole table for pandas

    def to_frame(self) -> "pd.DataFrame":
        """Give every column the type that the file declares, or else that all its values have."""
        import pandas as pd

        frame = pd.DataFrame({name: self._convert_for_pandas(name) for name in self.columns})
        frame.attrs[VALUE_CODES_KEY] = {
            name: codes for name, column in self.columns.items() if (codes := _find_codes(column))
        }
        mark_as_from_file(frame, self.row_source)
        return frame

    def _convert_for_pandas(self, name: str) -> "np.ndarray | pd.Categorical":
        import pandas as pd

        column = self.columns[name]
        labels = column.value_labels
        if labels and (codes := self.distinct_categories(name)) <= labels.keys():
            ordered_codes = sorted(codes) if column.kind else sorted(codes, key=_parse_code)
            levels = dict.fromkeys(labels[code] for code in ordered_codes)
            values = [labels[code] if code else None for code in self.categories(name)]
            return pd.Categorical(values, categories=list(levels))

        if not column.holds_strings:
            if column.levels is None:
                return column.cells.copy()
            present = set(column.cells.tolist())
            numbers = [number for number in map(_parse_code, column.levels) if number in present]
            # Levels that are not exactly these numbers, as in single precision, are sorted.
            is_complete = len(numbers) == len(np.unique(column.cells[~np.isnan(column.cells)]))
            return pd.Categorical(column.cells, categories=numbers if is_complete else None)
        if column.kind != "text":
            with contextlib.suppress(InputError):
                return self.numbers(name, allow_missing=True)

        texts = self.texts(name)
        # `str` turns our own subclasses back into plain text.
        cleaned = {
            text: str(clean_text(text)) for text in set(texts) if self.as_category(name, text)
        }
        values = [cleaned.get(text) for text in texts]
        if column.levels is not None:
            levels = dict.fromkeys(str(clean_text(level)) for level in column.levels)
            return pd.Categorical(values, categories=[level for level in levels if level])
        if dates := parse_date_column(set(cleaned.values()), self.date_order):
            return np.array([dates.get(value or "") for value in values], dtype="datetime64[us]")
        return np.array(values, dtype=object)


def _parse_code(text: str) -> float:
    return float(parse_numbers([text], ".")[0])


def _find_codes(column: Column) -> dict[str, float]:
    """Return the number behind each value label, unless two codes share a label."""
    codes = {label: _parse_code(code) for code, label in column.value_labels.items()}
    if len(codes) < len(column.value_labels):
        return {}
    return {label: code for label, code in codes.items() if np.isfinite(code)}
