"""What a text means as a date, be it in a cell, a condition or a formula."""

import re
from collections.abc import Collection
from datetime import datetime, time

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?|(19|20)\d{6}")
_DATE = re.compile(
    r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}(\b|T)|\d\d? ?[A-Za-z]{3,9} ?\d\d|[A-Za-z]{3,9} \d\d?,? \d{4}"
)
_PARTS = re.compile(
    r"(\d{1,4}(?!\d)|[a-z]+)[-/., ]*(\d{1,2}(?!\d)|[a-z]+)[-/., ]*(\d{1,4})"
    r"(?:[ :t,]+(\d\d?):(\d\d)(?::(\d\d))?(?: ?([ap])m)?)?"
)

Reading = dict[str, datetime | None]


def is_date(text: str) -> bool:
    return bool(_DATE.match(text.strip()))


def readings(texts: Collection[str], order: str | None) -> dict[str, Reading]:
    """The texts in each order that is possible, from the one that fails least."""
    found = {own: {x: moment(x, own) for x in texts} for own in ([order] if order else ORDERS)}
    return dict(sorted(found.items(), key=lambda pair: sum(x is None for x in pair[1].values())))


def rivals(found: dict[str, Reading]) -> list[str]:
    """The orders that fit every text too, and give other dates than the first."""
    best = next(iter(found.values()))
    return [order for order, own in found.items() if all(own.values()) and own != best]


def only_reading(text: str, order: str | None = None) -> datetime | None:
    found = readings([text], order)
    return None if rivals(found) else next(iter(found.values()))[text]


def half_converted(texts: Collection[str]) -> set[str]:
    """A spreadsheet with the other order converts 03/04/2024 wrongly, and leaves 25/04/2024."""
    typed = {text for text in texts if re.match(r"\d\d?[-/.]\d\d?[-/.]", text)}
    return typed if any(map(ISO.fullmatch, texts)) else set()


def whole_column(texts: Collection[str], order: str | None) -> dict[str, datetime] | None:
    """Each text's date by its local clock, if all are dates and can be read in only one way."""
    if not all(map(is_date, texts)) or (order is None and half_converted(texts)):
        return None
    found = readings(texts, order)
    best = next(iter(found.values()))
    dates = {text: own.replace(tzinfo=None) for text, own in best.items() if own}
    return dates if len(dates) == len(texts) and not rivals(found) else None


def moment(text: str, order: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text) if ISO.fullmatch(text) else _parse(text, order)
    except (ValueError, KeyError, OverflowError):
        return None


def _parse(text: str, order: str) -> datetime:
    found = _PARTS.fullmatch(text.lower())
    if not found:
        raise ValueError(text)
    first, second, third, hour, minute, seconds, half = found.groups()
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha():
        order = "dmy"
    part = dict(zip(order, (first, second, third), strict=True))
    if len(part["y"]) not in (2, 4):
        raise ValueError(text)
    year = int(part["y"])
    if len(part["y"]) == 2:
        year += 2000 if year < 69 else 1900
    month = _MONTHS[part["m"]] if part["m"].isalpha() else int(part["m"])
    hours = int(hour or 0) % 12 + 12 * (half == "p") if half else int(hour or 0)
    clock = time(hours, int(minute or 0), int(seconds or 0))
    return datetime.combine(datetime(year, month, int(part["d"])), clock)
