"""Follow-up times, from a column of times or from two columns of dates."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._util import (
    DAYS_IN,
    InputError,
    Note,
    check_number,
    check_unit,
    coded_times,
    factor_between,
    unit_in,
)
from .cells import depends_on_decimal
from .dates import read_dates
from .doubts import Doubt
from .messages import counted, listed, option, quoted
from .names import bare, called
from .roles import Roles, usual_entries
from .selection import present_in, spelled
from .tables import DataTable

_LONGEST_LIFE = 110 * DAYS_IN["years"]


@dataclass(eq=False)
class Times:
    """Times as read, in the file's unit."""

    time: NDArray[np.float64]
    entry: NDArray[np.float64] | None
    unit: str | None
    description: str
    notes: list[Note]
    # By which the file's numbers were multiplied.
    factor: float = 1.0

    def convert(self, table: DataTable, to_unit: str | None) -> None:
        if (to_unit := _as_unit(table, "to_unit", to_unit)) in (None, self.unit):
            return
        if self.unit is None:
            raise table.error(
                f"The file does not state its unit of time, so it cannot be converted to "
                f"{to_unit}. State it with {option('unit')}."
            )
        self.factor = factor_between(self.unit, to_unit)
        text = (
            f"Times were converted from {self.unit} to {to_unit}, with 365.25 days or 12 months "
            "to a year."
        )
        self.notes.append(Note("unit_converted", text, unit=self.unit, to_unit=to_unit))
        self.entry = None if self.entry is None else self.entry * self.factor
        self.time, self.unit = self.time * self.factor, to_unit

    def replace_zeros(self, table: DataTable, by: float) -> None:
        by, zero = check_number("zero_time", by), self.time == 0
        if count := int(zero.sum()):
            text = f"Time 0 was replaced by {by:g} for {counted(count, 'patient')}"
            self.notes.append(Note("zero_time", f"{text} ({table.places(zero)}).", patients=count))
            self.time = np.where(zero, by, self.time)


def read_times(table: DataTable, roles: Roles, unit: str | None) -> Times:
    unit = _as_unit(table, "unit", unit)
    if roles.start is not None:
        times = _from_dates(table, roles.start, roles.time, roles.entry)
    else:
        times = _from_numbers(table, roles.time, roles.entry, unit)
    if times.entry is not None and (bad := (times.entry < 0) | (times.entry > times.time)).any():
        raise table.error(
            f"Column {quoted(roles.entry)} is not between the origin and the end of follow-up in "
            f"{table.places(bad, roles.entry)}. Entry must be on the same scale as the time."
        )
    return times


def doubt_times(
    table: DataTable, roles: Roles, times: Times, events: NDArray[np.bool_], unit: str | None
) -> Iterator[Doubt]:
    """Codes for an unknown time, a `unit` that is not the file's, and delayed entry left unused."""
    name, unit = roles.time, check_unit(unit)
    stated = {"days"} if roles.start else _stated_units(table, name)
    if unit and stated and unit not in stated:
        text = f"The file gives its times in {min(stated)}, but {option('unit')} says {unit}."
        remedy = f"To convert them, use {option('to_unit')}."
        if roles.start:
            raise table.error(f"{text} {remedy}")
        yield Doubt(Note("other_unit", text, unit=unit), remedy)

    coded = times.time > _LONGEST_LIFE if roles.start else coded_times(times.time, events)
    if coded.any():
        subject = f"The time up to {quoted(name)}" if roles.start else f"Column {quoted(name)}"
        text = f"{subject} looks like a code for unknown in {table.places(coded)}."
        cells = listed(dict.fromkeys(table.take(coded).texts(name)), 3)
        remedy = (
            f"It has {cells} there. If that is a code, give the last time at which each patient "
            "was seen, with the event that was known then."
        )
        yield Doubt(Note("time_code", text, column=name, patients=int(coded.sum())), remedy)

    for unused in usual_entries(table, roles) if roles.entry is None else ():
        delay = _delays(table, roles, unused, times.unit)
        # Times of recruitment on the study's calendar would often exceed the follow-up.
        if (delay > 0).any() and np.mean((delay >= 0) & (delay <= times.time)) > 0.95:
            text = f"Column {quoted(unused)} was not used, so everyone is at risk from time 0."
            remedy = f"For delayed entry, name it with {option('entry')}."
            yield Doubt(Note("unused_entry", text, column=unused), remedy)


def _delays(table: DataTable, roles: Roles, name: str, unit: str | None) -> NDArray[np.float64]:
    """What the column would be as times of entry, with 0 where it has none."""
    delay, filled = np.zeros(len(table)), table.categories(name) != ""
    with contextlib.suppress(InputError):
        if filled.any() and roles.start:
            origin, entered = read_dates(table.take(filled), [roles.start, name])[0]
            delay[filled] = entered - origin
        elif filled.any():
            delay[filled] = _entry_in(table.take(filled), name, unit)[0]
    return delay


def _as_unit(table: DataTable, name: str, given: str | None) -> str | None:
    try:
        return check_unit(given)
    except InputError:
        choices = f"one of {listed(DAYS_IN)}, not {quoted(given)}"
        raise table.error(f"{option(name)} must be {choices}.") from None


def _from_dates(table: DataTable, start: str, end: str, entry: str | None) -> Times:
    names = [start, end] if entry is None else [start, end, entry]
    if len(set(names)) < len(names):
        raise table.error("The start, end and entry dates must be different columns.")
    (origin, last, *entered), notes = read_dates(table, names)
    if (reverse := last < origin).any():
        raise table.error(
            f"Column {quoted(end)} is before {quoted(start)} in {table.places(reverse, end)}. "
            f"Correct the dates, or check {option('start')} and {option('end')}."
        )
    description = f"time in days from {quoted(start)} to {quoted(end)}"
    if entered:
        description += f", entry from {quoted(entry)}"
    delay = entered[0] - origin if entered else None
    return Times(last - origin, delay, "days", description, notes)


def _from_numbers(table: DataTable, name: str, entry: str | None, unit: str | None) -> Times:
    values = table.numbers(name)
    if (negative := values < 0).any():
        raise table.error(
            f"Column {quoted(name)} is negative in {table.places(negative, name)}. Correct the "
            "times."
        )
    stated = sorted(_stated_units(table, name))
    # In R, (end - start) / 30.44 is still a duration "in days", so no one source can be trusted.
    if len(stated) > 1 and unit is None:
        raise table.error(
            f"The file gives column {quoted(name)} several units: {listed(stated)}. Say which its "
            f"numbers are in with {option('unit')}."
        )
    unit = unit or min(stated, default=None)
    description = f"time from {quoted(name)}" + (f" in {unit}" if unit else "")
    notes, entered = _thousands_note(table, name), None
    if entry is not None:
        description += f", entry from {quoted(entry)}"
        entered, converted = _entry_in(table, entry, unit)
        notes += converted
    return Times(values, entered, unit, description, notes)


def _entry_in(
    table: DataTable, name: str, unit: str | None
) -> tuple[NDArray[np.float64], list[Note]]:
    """The times of entry in the unit of the follow-up times."""
    stated = _stated_units(table, name)
    if unit is None or not stated or unit in stated:
        return table.numbers(name), []
    text = f"{quoted(name)} was converted from {min(stated)} to {unit}, the unit of the time."
    note = Note("unit_converted", text, unit=min(stated), to_unit=unit)
    return table.numbers(name) * factor_between(min(stated), unit), [note]


def _thousands_note(table: DataTable, name: str) -> list[Note]:
    if table.decimal or table.columns[name].cells.dtype != object:
        return []
    mark = "," if table.decimal_mark(name) == "." else "."
    if not any(mark in text and depends_on_decimal(text) for text in table.texts(name)):
        return []
    text = f"In {quoted(name)}, the mark {quoted(mark)} was read as grouping thousands."
    return [Note("thousands_mark", text, column=name)]


def _stated_units(table: DataTable, name: str) -> set[str]:
    """The units that the column's type, name and label, or CDISC's AVALU and PARAM, state."""
    column = table.columns[name]
    units = {column.unit, unit_in(name), unit_in(column.label)}
    for other in called(table, "avalu", "param") if bare(name) == "aval" else ():
        stated = present_in(table, other)
        if len(of_rows := set(map(unit_in, stated))) > 1:
            raise table.error(
                f"The times are in several units: {quoted(other)} holds "
                f"{spelled(table, other, stated)}. Convert them to one unit."
            )
        units |= of_rows
    return set(filter(None, units))
