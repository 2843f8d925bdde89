"""Columns of dates as days on a common scale."""

import re
from collections.abc import Sequence
from datetime import datetime, time, timedelta

import numpy as np
from numpy.typing import NDArray

from .._util import ORDERS, Note, half_converted, readings, rivals
from .cells import is_missing, tidy
from .messages import listed, option, quoted
from .tables import DataTable

_SERIAL = re.compile(r"[1-6]\d{4}(\.\d+)?")
_EPOCH = datetime(2000, 1, 1)


def are_serial(table: DataTable, names: Sequence[str]) -> bool:
    return all(_SERIAL.fullmatch(tidy(x)) for name in names for x in set(table.texts(name)))


def read_dates(
    table: DataTable, names: Sequence[str]
) -> tuple[list[NDArray[np.float64]], list[Note]]:
    """The columns in days, whose differences are the time that passed, and notes."""
    if are_serial(table, names):
        note = Note("serial_days", f"Columns {listed(names)} hold numbers, read as serial days.")
        return [np.array([float(tidy(x)) for x in table.texts(name)]) for name in names], [note]
    columns, notes = read_moments(table, names)
    every = {own for column in columns for own in column}
    # Midnights are dates, which summer time does not bring an hour closer.
    timed = all(own.tzinfo for own in every) and any(own.time() != time() for own in every)
    return [np.array([days(own, timed) for own in column]) for column in columns], notes


def days(moment: datetime, universal: bool = False) -> float:
    """By the local clock, or in UTC."""
    shift = universal and moment.utcoffset()
    return (moment.replace(tzinfo=None) - _EPOCH - (shift or timedelta())) / timedelta(days=1)


def read_moments(table: DataTable, names: Sequence[str]) -> tuple[list[list[datetime]], list[Note]]:
    """All the columns must put day and month in the same order."""
    columns = {name: [tidy(text) for text in table.texts(name)] for name in names}
    for name, texts in columns.items():
        if any(map(is_missing, set(texts))):
            raise table.missing_error(name, np.array([is_missing(text) for text in texts]))
        if table.date_order is None and (typed := half_converted(set(texts))):
            raise table.error(
                f"Column {quoted(name)} mixes converted dates with typed ones, as in "
                f"{table.places(np.array([text in typed for text in texts]), name)}. A spreadsheet "
                "may have swapped day and month in the converted ones. Check them, then give "
                f"{option('date_order')} for the typed ones."
            )
    found = readings({text for texts in columns.values() for text in texts}, table.date_order)
    order, best = next(iter(found.items()))
    for name, texts in columns.items():
        if (bad := np.array([best[text] is None for text in texts])).any():
            raise table.error(
                f"Column {quoted(name)} is not a whole, valid date in {table.places(bad, name)}. "
                f"Write dates like 2024-01-31, or check {option('date_order')}. For times since "
                f"the origin, use {option('time')} and {option('entry')}."
            )
        for rival in rivals(found):
            if (unclear := np.array([found[rival][text] != best[text] for text in texts])).any():
                raise table.error(
                    f"The dates in column {quoted(name)}, {table.places(unclear, name)}, can be "
                    f"read {ORDERS[order]} or {ORDERS[rival]}. Give {option('date_order')} as "
                    f"{order} or {rival}."
                )
    notes = []
    if not all(all(own.values()) for own in found.values()):
        text = f"Dates were read {ORDERS[order]}, the only order that fits them all."
        notes.append(Note("date_order", text, order=order))
    return [list(filter(None, map(best.get, texts))) for texts in columns.values()], notes
