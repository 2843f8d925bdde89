"""What a text means as a date, be it in a cell, in a condition of `where=` or in a formula.

The accepted forms are ISO 8601, 20240131, 31.01.2024, 1/31/2024, 31JAN2024 and Jan 31, 2024, each
with or without a time of day. Month names are English, two-digit years mean 1969 to 2068, and a
partial date is no date. The order of day and month is never guessed: every order is tried, and the
caller learns whether more than one fits.
"""

import re
from collections.abc import Collection
from datetime import datetime

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
# The first four letters allow for "Sept".
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
# As in POSIX, a two-digit year from this one on is in the 20th century.
_CENTURY_PIVOT = 69

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?|(19|20)\d{6}")
_START_OF_DATE = re.compile(
    r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}(\b|T)|\d\d? ?[A-Za-z]{3,9} ?\d\d|[A-Za-z]{3,9} \d\d?,? \d{4}"
)
_DATE_AND_TIME = re.compile(
    r"(?P<first>\d{1,4}(?!\d)|[a-z]+)[-/., ]*(?P<second>\d{1,2}(?!\d)|[a-z]+)[-/., ]*"
    r"(?P<third>\d{1,4})"
    r"(?:[ :t,]+(?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?(?: ?(?P<half>[ap])m)?)?"
)


class DateReadings:
    """Some texts read as dates in the given order of day, month and year, or else in each order.

    Attributes:
        order: The order in which the most texts are dates.
        dates: Each text's date in that order. A text that is none is left out.
        alternatives: By order, the other readings that fit every text too, but give other dates.
        rules_out_an_order: Whether some order that was tried does not fit every text.
    """

    def __init__(self, texts: Collection[str], order: str | None) -> None:
        readings = {
            candidate: {text: date for text in texts if (date := _parse_date(text, candidate))}
            for candidate in ([order] if order else DATE_ORDERS)
        }
        complete = {name: dates for name, dates in readings.items() if len(dates) == len(texts)}
        self.order = max(readings, key=lambda name: len(readings[name]))
        self.dates = readings[self.order]
        self.alternatives = {name: dates for name, dates in complete.items() if dates != self.dates}
        self.rules_out_an_order = len(complete) < len(readings)


def is_date(text: str) -> bool:
    """Whether a text begins like a date, which need not be a valid one."""
    return _START_OF_DATE.match(text.strip()) is not None


def parse_unambiguous_date(text: str, order: str | None = None) -> datetime | None:
    """Return the date that a text means, or None if it is none or could be several."""
    readings = DateReadings([text], order)
    return None if readings.alternatives else readings.dates.get(text)


def find_unconverted_dates(texts: Collection[str]) -> set[str]:
    """Return the dates that are still as they were typed, in a column of which some are not.

    A spreadsheet that expects the other order converts 03/04/2024 wrongly, and leaves 25/04/2024.
    """
    if not any(map(_ISO_DATE.fullmatch, texts)):
        return set()
    return {text for text in texts if re.match(r"\d\d?[-/.]\d\d?[-/.]", text)}


def parse_date_column(texts: Collection[str], order: str | None) -> dict[str, datetime] | None:
    """Return each text's date by its local clock, if all are dates with only one reading."""
    if not all(map(is_date, texts)) or (order is None and find_unconverted_dates(texts)):
        return None
    readings = DateReadings(texts, order)
    if len(readings.dates) < len(texts) or readings.alternatives:
        return None
    return {text: date.replace(tzinfo=None) for text, date in readings.dates.items()}


def _parse_date(text: str, order: str) -> datetime | None:
    try:
        if _ISO_DATE.fullmatch(text):
            return datetime.fromisoformat(text)
        match = _DATE_AND_TIME.fullmatch(text.lower())
        return _assemble_date(match, order) if match else None
    except (ValueError, KeyError, OverflowError):
        return None


def _assemble_date(match: re.Match[str], order: str) -> datetime | None:
    """A month's name or a year of four digits fixes the order, whatever was asked for."""
    if match["first"].isalpha():
        order = "mdy"
    elif len(match["first"]) == 4:
        order = "ymd"
    elif match["second"].isalpha():
        order = "dmy"
    parts = dict(zip(order, match.group("first", "second", "third"), strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    month = _MONTH_NUMBERS[parts["m"]] if parts["m"].isalpha() else int(parts["m"])
    hours = int(match["hours"] or 0)
    if match["half"]:
        hours = hours % 12 + (12 if match["half"] == "p" else 0)
    minutes, seconds = int(match["minutes"] or 0), int(match["seconds"] or 0)
    return datetime(year, month, int(parts["d"]), hours, minutes, seconds)
