"""Columns of dates as days on a common scale."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta

import numpy as np
from numpy.typing import NDArray

from .cells import is_missing, tidy
from .messages import listed, option, quoted
from .tables import DataTable

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?|(19|20)\d{6}")
_PARTS = re.compile(
    r"(\d{1,4}(?!\d)|[a-z]+)[-/., ]*(\d{1,2}(?!\d)|[a-z]+)[-/., ]*(\d{1,4})"
    r"(?:[ :t,]+(\d\d?):(\d\d)(?::(\d\d))?(?: ?([ap])m)?)?"
)
_SERIAL = re.compile(r"[1-6]\d{4}(\.\d+)?")
_EPOCH = datetime(2000, 1, 1)


def read_dates(
    table: DataTable, names: Sequence[str], date_order: str | None, serial: bool = True
) -> tuple[list[NDArray[np.float64]], list[str]]:
    """The columns in days, and notes. All of them must put day and month in the same order."""
    if date_order is not None and date_order.lower() not in _ORDERS:
        raise table.error(f"{option('date_order')} must be one of {listed(_ORDERS)}.")
    columns = {name: [tidy(text) for text in table.texts(name)] for name in names}
    distinct = {text for texts in columns.values() for text in texts}
    for name, texts in columns.items():
        if any(map(is_missing, set(texts))):
            raise table.missing_error(name, np.array([is_missing(text) for text in texts]))
    if serial and all(map(_SERIAL.fullmatch, distinct)):
        note = f"Columns {listed(names)} hold numbers, which were read as serial days."
        return [np.array(texts, dtype=np.float64) for texts in columns.values()], [note]

    if date_order is None:
        for name, texts in columns.items():
            _refuse_half_converted(table, name, texts)
    orders = [date_order.lower()] if date_order else list(_ORDERS)
    readings = {order: {text: _days(text, order) for text in distinct} for order in orders}
    failures = {order: sum(map(math.isnan, readings[order].values())) for order in orders}
    best = min(orders, key=failures.__getitem__)
    rivals = [
        order for order in orders if not failures[order] and readings[order] != readings[best]
    ]
    days = {name: np.array([readings[best][text] for text in columns[name]]) for name in names}
    for name, texts in columns.items():
        if (bad := np.isnan(days[name])).any():
            raise table.error(
                f"Column {quoted(name)} is not a whole, valid date in {table.places(bad, name)}. "
                f"Write dates like 2024-01-31, or check {option('date_order')}. For times since "
                f"the origin, use {option('time')} and {option('entry')}."
            )
        for rival in rivals:
            unclear = np.array([readings[rival][text] != readings[best][text] for text in texts])
            if unclear.any():
                raise table.error(
                    f"The dates in column {quoted(name)}, {table.places(unclear, name)}, can be "
                    f"read {_ORDERS[best]} or {_ORDERS[rival]}. Give {option('date_order')} as "
                    f"{best} or {rival}."
                )
    notes = []
    if any(failures.values()):
        notes.append(f"Dates were read {_ORDERS[best]}, the only order that fits them all.")
    return list(days.values()), notes


def _refuse_half_converted(table: DataTable, name: str, texts: list[str]) -> None:
    """A spreadsheet with the other order converts 03/04/2024 wrongly, and leaves 25/04/2024."""
    typed = {text for text in set(texts) if re.match(r"\d\d?[-/.]\d\d?[-/.]", text)}
    if typed and any(map(_ISO.fullmatch, set(texts))):
        raise table.error(
            f"Column {quoted(name)} mixes converted dates with typed ones, as in "
            f"{table.places(np.array([text in typed for text in texts]), name)}. A spreadsheet "
            "may have swapped day and month in the converted ones. Check them, then give "
            f"{option('date_order')} for the typed ones."
        )


def iso_days(text: str) -> float:
    return _days(text, "ymd") if _ISO.fullmatch(text) else math.nan


def _days(text: str, order: str) -> float:
    try:
        moment = datetime.fromisoformat(text) if _ISO.fullmatch(text) else _parse(text, order)
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, KeyError, OverflowError):
        return math.nan
    return (moment - _EPOCH) / timedelta(days=1)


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
