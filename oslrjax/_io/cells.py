"""What the text of one cell means: a missing value, a number or a category.

Cells of every format are held as text, unless a whole column is stored as numbers. So one set of
rules serves them all. Two subclasses of `str` record what a format knows beyond the text.
"""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Self

import numpy as np
from numpy.typing import NDArray

_MISSING_TEXTS = frozenset(
    {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "#null!"}
    # As TCGA, cBioPortal and the GDC write it.
    | {"[not available]", "[not applicable]", "[not evaluated]", "[unknown]", "[discrepancy]"}
    | {"'--"}
)

# A spreadsheet's error, such as #DIV/0!, #NAME? or, in German and Spanish, #WERT! and #¡VALOR!
SPREADSHEET_ERROR = re.compile(r"#(?!NULL!)[¡¿]?[\w/]+[!?]")
# We put this error in place of a formula that was saved without its result.
UNCALCULATED = "#UNCALCULATED!"

_NUMBER_OR_DATE = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'+\-eETZ]*|\d\d?[ -]?[A-Za-z]{3}[ -]?\d{2,4}")
# Such as 1, 01, 1.0, 1,00 or 1e0. Up to 15 digits are exact in a double.
_WHOLE_NUMBER = re.compile(r"(?P<digits>[-+]?\d{1,15})([.,]0*)?(e[-+]?0+)?")
_INFINITY = re.compile(r"(?ai)[-+]?inf(inity)?")
# Invisible characters are removed, and typographic signs become plain ones.
_PLAIN_CHARACTERS = str.maketrans("−’", "-'", "\0\u200b\ufeff")


def _compile_number(decimal: str, thousands: str) -> re.Pattern[str]:
    """Thousands may also be grouped by a space or an apostrophe, but by one mark throughout."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


# For each decimal mark: how a number is written, and how to turn that into Python's spelling.
_NUMBER = {".": _compile_number(".", thousands=","), ",": _compile_number(",", thousands=".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class StoredNumber(str):
    """The text of a cell that its file stores as a number, so that its point is a decimal point."""

    __slots__ = ()


class StoredTime(str):
    """The text of a cell that its file stores as a duration or as a time of day.

    Attributes:
        duration: For a time of day, the time since midnight.
    """

    is_time_of_day: bool
    duration: timedelta

    def __new__(cls, value: time | timedelta) -> Self:
        cell = super().__new__(cls, value)
        cell.is_time_of_day = isinstance(value, time)
        if isinstance(value, time):
            cell.duration = datetime.combine(date.min, value, tzinfo=None) - datetime.min
        else:
            cell.duration = value
        return cell


def is_absent(value: object) -> bool:
    """Whether a reader gave None, or NaN, which alone is unequal to itself."""
    return value is None or bool(value != value)


def as_text(value: object) -> str:
    """Write a value from a workbook or another typed file as the text of a cell."""
    if isinstance(value, str):
        return value
    if is_absent(value):
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float | Decimal):
        return StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, datetime | date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, time | timedelta):
        return StoredTime(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value)


def clean_text(text: str) -> str:
    """Remove the differences that a person who looks at the file cannot see."""
    if text.isascii():
        return text.strip(" \t\r\n\0")
    return unicodedata.normalize("NFKC", text).translate(_PLAIN_CHARACTERS).strip()


def is_missing(text: str) -> bool:
    return clean_text(text).casefold() in _MISSING_TEXTS


def is_figure(text: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a column's name."""
    return _NUMBER_OR_DATE.fullmatch(text.strip()) is not None


def as_category(value: object, *, literal: bool = False) -> str:
    """Give one spelling to values that are the same: "Dead" and " dead", or 1 and "1.0".

    A missing value becomes "". If the text is `literal`, only an empty one is missing, and "NA"
    is a value, as for North America.
    """
    text = " ".join(clean_text(as_text(value)).casefold().split())
    if text in _MISSING_TEXTS and not literal:
        return ""
    if number := _WHOLE_NUMBER.fullmatch(text):
        return str(int(number["digits"]))
    return text


def infer_decimal_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that is a number under only one of the two."""
    for text in texts:
        marks = _find_possible_marks(text)
        if len(marks) == 1:
            return marks[0]
    return None


def depends_on_decimal_mark(text: str) -> bool:
    """Whether a cell such as 1.234 is a different number under each decimal mark."""
    return len(_find_possible_marks(text)) == 2


def _find_possible_marks(text: str) -> list[str]:
    """The decimal marks under which a text with a point or a comma is a number."""
    if ("." not in text and "," not in text) or isinstance(text, StoredNumber):
        return []
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(clean_text(text))]


def parse_numbers(texts: list[str], decimal: str) -> NDArray[np.float64]:
    """Read cells as numbers with this decimal mark. A cell that is no number gives NaN."""
    # Python's own parser is far quicker, and differs from ours only in allowing 1_000.
    if decimal == "." and "_" not in "".join(texts):
        with contextlib.suppress(ValueError):
            return np.array(texts, dtype=np.float64)
    return np.array([_parse_number(text, decimal) for text in texts], dtype=np.float64)


def _parse_number(text: str, decimal: str) -> float:
    if isinstance(text, StoredNumber):
        return float(text)
    text = clean_text(text)
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return float(text) if _INFINITY.fullmatch(text) else math.nan
