"""Reading a table's columns of dates as days on a common scale.

What one text means as a date is in `_util/date_text.py`. Here whole columns decide between the
possible orders of day and month, and dates that remain ambiguous are refused.
"""

import re
from collections.abc import Sequence
from datetime import datetime, time, timedelta

import numpy as np
from numpy.typing import NDArray

from .._util import DATE_ORDERS, DateReadings, Note, find_unconverted_dates, option
from .cells import clean_text, is_missing
from .messages import quote, quote_all
from .table import DataTable

# A date that lost its format: a count of days of five digits, from any program's origin.
_SERIAL_DAY = re.compile(r"[1-6]\d{4}(\.\d+)?")
# Any origin would do, since only differences are used.
_ORIGIN = datetime(2000, 1, 1)


def are_serial_days(table: DataTable, names: Sequence[str]) -> bool:
    texts = {text for name in names for text in table.texts(name)}
    return all(_SERIAL_DAY.fullmatch(clean_text(text)) for text in texts)


def read_days(
    table: DataTable, names: Sequence[str]
) -> tuple[list[NDArray[np.float64]], list[Note]]:
    """Read columns of dates as days, so that their differences are the time that passed."""
    if are_serial_days(table, names):
        message = f"Columns {quote_all(names)} hold numbers, read as serial days."
        days = [np.array([float(clean_text(text)) for text in table.texts(name)]) for name in names]
        return days, [Note("serial_days", message)]
    columns, notes = read_datetimes(table, names)
    distinct = {moment for column in columns for moment in column}
    # Midnights are dates, which summer time does not bring an hour closer.
    has_times_of_day = any(moment.time() != time() for moment in distinct)
    in_utc = has_times_of_day and all(moment.tzinfo for moment in distinct)
    return [count_days(column, in_utc=in_utc) for column in columns], notes


def count_days(moments: Sequence[datetime], *, in_utc: bool) -> NDArray[np.float64]:
    """Count the days since a fixed midnight, in UTC or by each moment's local clock."""
    days = []
    for moment in moments:
        elapsed = moment.replace(tzinfo=None) - _ORIGIN
        if in_utc:
            elapsed -= moment.utcoffset() or timedelta()
        days.append(elapsed / timedelta(days=1))
    return np.array(days)


def read_datetimes(
    table: DataTable, names: Sequence[str]
) -> tuple[list[list[datetime]], list[Note]]:
    """Read columns of dates, which must all put the day and the month in the same order."""
    columns = {name: [clean_text(text) for text in table.texts(name)] for name in names}
    for name, texts in columns.items():
        _check_filled_alike(table, name, texts)
    readings = DateReadings(
        {text for texts in columns.values() for text in texts}, table.date_order
    )
    for name, texts in columns.items():
        _check_one_reading(table, name, texts, readings)

    notes = []
    if readings.rules_out_an_order:
        message = (
            f"Dates were read {DATE_ORDERS[readings.order]}, the only order that fits them all."
        )
        notes.append(Note("date_order", message, order=readings.order))
    dates = readings.dates
    return [[dates[text] for text in texts] for texts in columns.values()], notes


def _check_filled_alike(table: DataTable, name: str, texts: list[str]) -> None:
    """Refuse a column with gaps, or of which a spreadsheet converted only a part."""
    if any(map(is_missing, set(texts))):
        raise table.missing_value_error(name, np.array([is_missing(text) for text in texts]))
    if table.date_order is None and (typed := find_unconverted_dates(set(texts))):
        rows = table.describe_rows(np.array([text in typed for text in texts]), name)
        raise table.error(
            f"Column {quote(name)} mixes converted dates with typed ones, as in {rows}. A "
            "spreadsheet may have swapped day and month in the converted ones. Check them, then "
            f"give {option('date_order')} for the typed ones.",
            option="date_order",
        )


def _check_one_reading(
    table: DataTable, name: str, texts: list[str], readings: DateReadings
) -> None:
    dates = readings.dates
    invalid = np.array([text not in dates for text in texts])
    if invalid.any():
        raise table.error(
            f"Column {quote(name)} is not a whole, valid date in "
            f"{table.describe_rows(invalid, name)}. Write dates like 2024-01-31, or check "
            f"{option('date_order')}. For times since the origin, use {option('time')} and "
            f"{option('entry')}.",
            option="date_order",
        )
    for other_order, other_dates in readings.alternatives.items():
        ambiguous = np.array([other_dates[text] != dates[text] for text in texts])
        if ambiguous.any():
            raise table.error(
                f"The dates in column {quote(name)}, {table.describe_rows(ambiguous, name)}, can "
                f"be read {DATE_ORDERS[readings.order]} or {DATE_ORDERS[other_order]}. Give "
                f"{option('date_order')} as {readings.order} or {other_order}.",
                option="date_order",
            )
