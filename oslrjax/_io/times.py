"""Follow-up times and delayed entry, from a column of times or from columns of dates.

The unit is taken from wherever the file states it, and times that look wrong need confirming.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._data import DAYS_IN, check_unit, conversion_factor, find_unit
from .._util import Confirm, InputError, Note, check_number, flag_coded_times, option
from .cells import depends_on_decimal_mark
from .dates import read_days
from .messages import pluralize, quote, quote_all
from .roles import ColumnRoles, find_entry_candidates, find_named, simplify_name
from .table import DataTable, RowMask

# Between two dates, a longer time shows that one is a code, such as 9999-12-31.
_LONGEST_LIFE_DAYS = 110 * DAYS_IN["years"]
# A column is taken for delayed entry if it lies within the follow-up of this share of patients.
_MIN_SHARE_WITHIN_FOLLOW_UP = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class FileTimes:
    """The times of a table's patients.

    Attributes:
        description: The columns that they came from, in words.
        unit_factor: What the file's numbers were multiplied by, to convert their unit.
    """

    time: NDArray[np.float64]
    entry: NDArray[np.float64] | None
    unit: str | None
    description: str
    notes: list[Note]
    unit_factor: float = 1.0


def read_follow_up(table: DataTable, roles: ColumnRoles, unit: str | None) -> FileTimes:
    """Read the times in the file's unit, which the user may have stated as `unit`."""
    unit = _check_unit_option(table, "unit", unit)
    if roles.start is not None:
        follow_up = _read_from_dates(table, start=roles.start, end=roles.time, entry=roles.entry)
    else:
        follow_up = _read_from_numbers(table, time=roles.time, entry=roles.entry, unit=unit)
    if follow_up.entry is not None:
        outside = (follow_up.entry < 0) | (follow_up.entry > follow_up.time)
        if outside.any():
            raise table.error(
                f"Column {quote(roles.entry)} is not between the origin and the end of follow-up "
                f"in {table.describe_rows(outside, roles.entry)}. Entry must be on the same scale "
                "as the time."
            )
    return follow_up


def convert_follow_up(table: DataTable, follow_up: FileTimes, to_unit: str | None) -> FileTimes:
    """Convert the times and the entries to another unit, with a note."""
    to_unit = _check_unit_option(table, "to_unit", to_unit)
    if to_unit is None or to_unit == follow_up.unit:
        return follow_up
    if follow_up.unit is None:
        raise table.error(
            f"The file does not state its unit of time, so it cannot be converted to {to_unit}. "
            f"State it with {option('unit')}.",
            option="unit",
        )
    factor = conversion_factor(follow_up.unit, to_unit)
    message = (
        f"Times were converted from {follow_up.unit} to {to_unit}, with 365.25 days or 12 months "
        "to a year."
    )
    note = Note("unit_converted", message, unit=follow_up.unit, to_unit=to_unit)
    return replace(
        follow_up,
        time=follow_up.time * factor,
        entry=None if follow_up.entry is None else follow_up.entry * factor,
        unit=to_unit,
        unit_factor=factor,
        notes=[*follow_up.notes, note],
    )


def replace_zero_times(table: DataTable, follow_up: FileTimes, zero_time: float) -> FileTimes:
    """Give patients with no follow-up a short one, since no curve allows an event at time 0."""
    zero_time = check_number("zero_time", zero_time)
    is_zero = follow_up.time == 0
    count = int(is_zero.sum())
    if not count:
        return follow_up
    message = (
        f"Time 0 was replaced by {zero_time:g} for {pluralize(count, 'patient')} "
        f"({table.describe_rows(is_zero)})."
    )
    return replace(
        follow_up,
        time=np.where(is_zero, zero_time, follow_up.time),
        notes=[*follow_up.notes, Note("zero_time", message, patients=count)],
    )


def _check_unit_option(table: DataTable, option_name: str, unit: str | None) -> str | None:
    try:
        return check_unit(unit)
    except InputError:
        message = f"{option(option_name)} must be one of {quote_all(DAYS_IN)}, not {quote(unit)}."
        raise table.error(message, option=option_name) from None


def _read_from_dates(table: DataTable, *, start: str, end: str, entry: str | None) -> FileTimes:
    names = [start, end] if entry is None else [start, end, entry]
    if len(set(names)) < len(names):
        raise table.error("The start, end and entry dates must be different columns.")
    columns, notes = read_days(table, names)
    days = dict(zip(names, columns, strict=True))
    time = days[end] - days[start]
    if (time < 0).any():
        raise table.error(
            f"Column {quote(end)} is before {quote(start)} in {table.describe_rows(time < 0, end)}"
            f". Correct the dates, or check {option('start')} and {option('end')}.",
            option="start",
        )
    description = f"time in days from {quote(start)} to {quote(end)}"
    entry_time = None
    if entry is not None:
        description += f", entry from {quote(entry)}"
        entry_time = days[entry] - days[start]
    return FileTimes(time=time, entry=entry_time, unit="days", description=description, notes=notes)


def _read_from_numbers(
    table: DataTable, *, time: str, entry: str | None, unit: str | None
) -> FileTimes:
    values = table.numbers(time)
    if (values < 0).any():
        rows = table.describe_rows(values < 0, time)
        raise table.error(f"Column {quote(time)} is negative in {rows}. Correct the times.")
    stated_units = _find_stated_units(table, time)
    if unit is None and stated_units:
        # In R, (end - start) / 30.44 is still a duration "in days", so no source can be preferred.
        if len(stated_units) > 1:
            raise table.error(
                f"The file gives column {quote(time)} several units: {quote_all(stated_units)}. "
                f"Say which its numbers are in with {option('unit')}.",
                option="unit",
            )
        unit = stated_units[0]

    description = f"time from {quote(time)} in {unit}" if unit else f"time from {quote(time)}"
    notes = _note_thousands_mark(table, time)
    entry_time = None
    if entry is not None:
        description += f", entry from {quote(entry)}"
        entry_time, conversion_notes = read_times_in_unit(table, entry, unit)
        notes += conversion_notes
    return FileTimes(time=values, entry=entry_time, unit=unit, description=description, notes=notes)


def read_times_in_unit(
    table: DataTable, name: str, unit: str | None
) -> tuple[NDArray[np.float64], list[Note]]:
    """Read a further column of times, such as the entries, in the unit of the follow-up times."""
    stated_units = _find_stated_units(table, name)
    if unit is None or not stated_units or unit in stated_units:
        return table.numbers(name), []
    from_unit = stated_units[0]
    message = f"{quote(name)} was converted from {from_unit} to {unit}, the unit of the time."
    note = Note("unit_converted", message, unit=from_unit, to_unit=unit)
    return table.numbers(name) * conversion_factor(from_unit, unit), [note]


def _note_thousands_mark(table: DataTable, name: str) -> list[Note]:
    """Say so if a time such as 1,234 was read as over a thousand, because of other cells."""
    if table.decimal or not table.columns[name].holds_strings:
        return []
    mark = "," if table.find_decimal_mark(name) == "." else "."
    if not any(mark in text and depends_on_decimal_mark(text) for text in table.texts(name)):
        return []
    message = f"In {quote(name)}, the mark {quote(mark)} was read as grouping thousands."
    return [Note("thousands_mark", message, column=name)]


def _find_stated_units(table: DataTable, name: str) -> list[str]:
    """Return the units that a column's type, name and label, or CDISC's AVALU and PARAM, state."""
    column = table.columns[name]
    units = {column.unit, find_unit(name), find_unit(column.label)}
    if simplify_name(name) == "aval":
        for unit_column in find_named(table, "avalu", "param"):
            values = table.distinct_categories(unit_column)
            row_units = set(map(find_unit, values))
            if len(row_units) > 1:
                raise table.error(
                    f"The times are in several units: {quote(unit_column)} holds "
                    f"{table.describe_categories(unit_column, values)}. Convert them to one unit."
                )
            units |= row_units
    return sorted(filter(None, units))


def confirm_unit(
    table: DataTable, roles: ColumnRoles, unit: str | None, confirm: Confirm
) -> list[Note]:
    """Doubt a `unit` that is not the file's own: the user probably meant to convert to it."""
    unit = check_unit(unit)
    stated_units = ["days"] if roles.start else _find_stated_units(table, roles.time)
    if not unit or not stated_units or unit in stated_units:
        return []
    message = f"The file gives its times in {stated_units[0]}, but {option('unit')} says {unit}."
    remedy = f"To convert them, use {option('to_unit')}."
    if roles.start:
        raise table.error(f"{message} {remedy}", option="unit")
    doubt = Note("other_unit", message, unit=unit)
    return [table.require_confirmation(doubt, confirm, remedy, option="unit")]


def confirm_coded_times(
    table: DataTable, roles: ColumnRoles, follow_up: FileTimes, event: RowMask, confirm: Confirm
) -> list[Note]:
    """Doubt times such as 9999, which registries write for "unknown"."""
    name = roles.time
    if roles.start:
        subject, is_code = f"The time up to {quote(name)}", follow_up.time > _LONGEST_LIFE_DAYS
    else:
        subject, is_code = f"Column {quote(name)}", flag_coded_times(follow_up.time, event)
    if not is_code.any():
        return []
    message = f"{subject} looks like a code for unknown in {table.describe_rows(is_code)}."
    codes = quote_all(dict.fromkeys(table.take(is_code).texts(name)), limit=3)
    remedy = (
        f"It has {codes} there. If that is a code, give the last time at which each patient was "
        "seen, with the event that was known then."
    )
    doubt = Note("time_code", message, column=name, patients=int(is_code.sum()))
    return [table.require_confirmation(doubt, confirm, remedy)]


def confirm_unused_entry(
    table: DataTable, roles: ColumnRoles, follow_up: FileTimes, confirm: Confirm
) -> list[Note]:
    """Doubt leaving out a column of delayed entry, which would bias the hazard downwards."""
    if roles.entry is not None:
        return []
    notes = []
    for name in find_entry_candidates(table, roles):
        entry = _try_as_entry(table, roles, name, follow_up.unit)
        # Times of recruitment on the study's calendar would often exceed the follow-up.
        share_within = np.mean((entry >= 0) & (entry <= follow_up.time))
        if (entry > 0).any() and share_within > _MIN_SHARE_WITHIN_FOLLOW_UP:
            message = f"Column {quote(name)} was not used, so everyone is at risk from time 0."
            remedy = f"For delayed entry, name it with {option('entry')}."
            doubt = Note("unused_entry", message, column=name)
            notes.append(table.require_confirmation(doubt, confirm, remedy, option="entry"))
    return notes


def _try_as_entry(
    table: DataTable, roles: ColumnRoles, name: str, unit: str | None
) -> NDArray[np.float64]:
    """Return what a column would be as times of entry, with 0 where it gives none."""
    entry = np.zeros(len(table))
    is_filled = ~table.is_empty(name)
    if not is_filled.any():
        return entry
    with contextlib.suppress(InputError):
        if roles.start:
            (start_day, entry_day), _ = read_days(table.take(is_filled), [roles.start, name])
            entry[is_filled] = entry_day - start_day
        else:
            entry[is_filled], _ = read_times_in_unit(table.take(is_filled), name, unit)
    return entry
