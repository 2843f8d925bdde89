"""Follow-up times, from a column of times or from two columns of dates."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .cells import depends_on_decimal
from .dates import read_dates
from .messages import option, quoted
from .names import bare, called, candidates, choose
from .selection import present_in, spelled
from .tables import DataTable


@dataclass(frozen=True, eq=False)
class Times:
    """Times as read. `column` is None when they come from dates."""

    time: NDArray[np.float64]
    entry: NDArray[np.float64] | None
    column: str | None
    unit: str | None
    description: str
    notes: list[str]


def read_times(
    table: DataTable,
    time: str | None,
    start: str | None,
    end: str | None,
    entry: str | None,
    date_order: str | None,
) -> Times:
    dates_given = start is not None or end is not None
    if dates_given and time is not None:
        raise table.error(
            f"Give either {option('time')} or the dates {option('start')} and {option('end')}. "
            f"For delayed entry, use {option('entry')}."
        )
    entry = None if entry is None else table.find(entry, "entry")
    only_dates = (
        not candidates(table, "time") and candidates(table, "start") and candidates(table, "end")
    )
    if dates_given or (time is None and only_dates):
        start, end = choose(table, "start", start), choose(table, "end", end)
        times = _from_dates(table, start, end, entry, date_order)
    else:
        times = _from_numbers(table, choose(table, "time", time), entry)
    if times.entry is not None and (bad := (times.entry < 0) | (times.entry > times.time)).any():
        raise table.error(
            f"Column {quoted(entry)} is not between the origin and the end of follow-up in "
            f"{table.places(bad, entry)}. Entry must be on the same scale as the time."
        )
    return times


def _from_dates(
    table: DataTable, start: str, end: str, entry: str | None, date_order: str | None
) -> Times:
    names = [start, end] if entry is None else [start, end, entry]
    if len(set(names)) < len(names):
        raise table.error("The start, end and entry dates must be different columns.")
    (origin, last, *entered), notes = read_dates(table, names, date_order)
    if (reverse := last < origin).any():
        raise table.error(
            f"Column {quoted(end)} is before {quoted(start)} in {table.places(reverse, end)}. "
            f"Correct the dates, or check {option('start')} and {option('end')}."
        )
    description = f"time in days from {quoted(start)} to {quoted(end)}"
    if entered:
        description += f", entry from {quoted(entry)}"
    delay = entered[0] - origin if entered else None
    return Times(last - origin, delay, None, "days", description, notes)


def _from_numbers(table: DataTable, name: str, entry: str | None) -> Times:
    values = table.numbers(name)
    if (negative := values < 0).any():
        raise table.error(
            f"Column {quoted(name)} is negative in {table.places(negative, name)}. Correct the "
            "times, or remove rows where a negative number stands for a missing one."
        )
    unit = _unit(table, name)
    description = f"time from {quoted(name)}" + (f" in {unit}" if unit else "")
    notes = _thousands_note(table, name)
    if entry is not None:
        description += f", entry from {quoted(entry)}"
    elif unused := called(table, "entry", "entrytime", "tstart"):
        notes.append(
            f"Column {quoted(unused[0])} was not used; for delayed entry, give {option('entry')}."
        )
    delay = None if entry is None else table.numbers(entry)
    return Times(values, delay, name, unit, description, notes)


def _thousands_note(table: DataTable, name: str) -> list[str]:
    if table.decimal or table.columns[name].cells.dtype != object:
        return []
    other = "," if table.decimal_mark(name) == "." else "."
    grouped = (text for text in table.texts(name) if other in text and depends_on_decimal(text))
    if example := next(grouped, None):
        return [f"In {quoted(name)}, the mark in {quoted(example)} was read as grouping thousands."]
    return []


def _unit(table: DataTable, name: str) -> str | None:
    """The unit that the column's name or label, or CDISC's AVALU or PARAM, states."""
    sources = [name, table.columns[name].label]
    if bare(name) == "aval":
        for other in called(table, "avalu", "param"):
            stated = present_in(table, other)
            if len({_unit_in(text) for text in stated}) > 1:
                raise table.error(
                    f"The times are in several units: {quoted(other)} holds "
                    f"{spelled(table, other, stated)}. Convert them to one unit."
                )
            sources += sorted(stated)[:1]
    return next(filter(None, map(_unit_in, sources)), None)


def _unit_in(text: str) -> str | None:
    # Not "5-year survival", where the word is no unit.
    found = re.findall(r"(hour|day|week|month|year)(?:s|$|[)\]])", text.casefold())
    return f"{found[0]}s" if len(set(found)) == 1 else None
