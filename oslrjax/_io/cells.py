"""What the text of a cell means: a missing value, a number or a category."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "#null!"})
# As TCGA, cBioPortal and the GDC write it.
MISSING |= {
    "[not available]",
    "[not applicable]",
    "[not evaluated]",
    "[unknown]",
    "[discrepancy]",
    "'--",
}

# What stands in for a formula that has no result. It is treated as a spreadsheet's errors are.
UNCALCULATED = "#UNCALCULATED!"
# Such as #DIV/0!, #NAME? or, in German and Spanish, #WERT! and #¡VALOR!
ERROR = re.compile(r"#(?!NULL!)[¡¿]?[\w/]+[!?]")

_FIGURES = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'+\-eETZ]*|\d\d?[ -]?[A-Za-z]{3}[ -]?\d{2,4}")
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff")) | {ord("−"): "-", ord("’"): "'"}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class StoredNumber(str):
    """The text of a cell that its file stores as a number, so that its point is a decimal point."""

    __slots__ = ()


class StoredTime(str):
    """The text of a stored duration or time of day, with its `length`."""

    is_clock: bool
    length: timedelta

    def __new__(cls, value: time | timedelta) -> "StoredTime":
        cell = super().__new__(cls, value)
        cell.is_clock = isinstance(value, time)
        if isinstance(value, time):
            value = datetime.combine(date.min, value, tzinfo=None) - datetime.min
        cell.length = value
        return cell


def as_text(value: object) -> str:
    """A value from a workbook or a typed file as the text of a cell."""
    if isinstance(value, str):
        return value
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float | Decimal):
        return StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, datetime | date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, time | timedelta):
        return StoredTime(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def tidy(text: str) -> str:
    """Remove the differences that a reader of the file cannot see."""
    if text.isascii():
        return text.strip(" \t\r\n\0")
    return unicodedata.normalize("NFKC", text).translate(_INVISIBLE).strip()


def is_missing(text: str) -> bool:
    return tidy(text).casefold() in MISSING


def is_figure(text: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a column's name."""
    return _FIGURES.fullmatch(text.strip()) is not None


def category(value: object, literal: bool = False) -> str:
    """One spelling for "Dead" and " dead", or for 1 and "1.0". Missing values give "".

    If it is `literal`, "NA" is a value, as for North America.
    """
    text = " ".join(tidy(as_text(value)).casefold().split())
    if text in MISSING and not literal:
        return ""
    if re.fullmatch(r"[-+]?\d{1,15}([.,]0*)?(e[-+]?0+)?", text):
        return str(int(re.split("[.,e]", text)[0]))
    return text


def decimal_evidence(texts: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that is a number under only one of the two."""
    for text in texts:
        if ("." in text or "," in text) and not isinstance(text, StoredNumber):
            marks = _marks_that_fit(text)
            if len(marks) == 1:
                return marks[0]
    return None


def depends_on_decimal(text: str) -> bool:
    """Whether a cell such as 1.234 is a different number under each decimal mark."""
    marked = ("." in text or "," in text) and not isinstance(text, StoredNumber)
    return marked and len(_marks_that_fit(text)) == 2


def _marks_that_fit(text: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(tidy(text))]


def parse_numbers(texts: list[str], decimal: str) -> NDArray[np.float64]:
    """The numbers in `texts`, with NaN for every cell that is not one."""
    # Python's own parser is far quicker, and differs from ours only in allowing 1_000.
    if decimal == "." and "_" not in "".join(texts):
        try:
            return np.array(texts, dtype=np.float64)
        except ValueError:
            pass
    return np.array([_parse_number(text, decimal) for text in texts], dtype=np.float64)


def _parse_number(text: str, decimal: str) -> float:
    if isinstance(text, StoredNumber):
        return float(text)
    text = tidy(text)
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PLAIN[decimal]))
    return float(text) if re.fullmatch(r"(?ai)[-+]?inf(inity)?", text) else math.nan
