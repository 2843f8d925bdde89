"""Follow-up times, from a column of times or from two columns of dates."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._base.checks import check_number
from .._base.codes import unknown_codes
from .._base.errors import InputError
from .._base.numbers import DAYS_IN
from .cells import depends_on_decimal, parse_numbers
from .dates import read_dates
from .messages import counted, listed, option, quoted
from .names import bare, called
from .roles import Roles, usual_entry
from .selection import present_in, spelled
from .tables import DataTable

_UNKNOWN = "(?i)unknown|missing|refused|not (known|available|applicable|recorded|done)|don.t know"


@dataclass(eq=False)
class Times:
    """Times as read. Each of the `doubts` deserves a warning."""

    time: NDArray[np.float64]
    entry: NDArray[np.float64] | None
    unit: str | None
    description: str
    notes: list[str]
    doubts: list[str]
    # By which the file's numbers were multiplied.
    factor: float = 1.0

    def convert(self, table: DataTable, unit: str | None, to_unit: str | None) -> None:
        unit, to_unit = _as_unit(table, "unit", unit), _as_unit(table, "to_unit", to_unit)
        if unit and self.unit not in (None, unit):
            self.doubts.append(
                f"The file gives its times in {self.unit}, but they were taken as {unit}, as you "
                f"asked. To convert them, use {option('to_unit')}."
            )
        elif unit and not self.unit:
            self.description += f", in {unit}"
        self.unit = unit or self.unit
        if to_unit and self.unit != to_unit:
            if self.unit is None:
                raise table.error(
                    f"The file does not state its unit of time, so it cannot be converted to "
                    f"{to_unit}. State it with {option('unit')}."
                )
            self.factor = DAYS_IN[self.unit] / DAYS_IN[to_unit]
            self.notes.append(
                f"Times were converted from {self.unit} to {to_unit}, with 365.25 days or 12 "
                "months to a year."
            )
            self.entry = None if self.entry is None else self.entry * self.factor
            self.time, self.unit = self.time * self.factor, to_unit

    def replace_zeros(self, table: DataTable, by: float) -> None:
        by, zero = check_number("zero_time", by), self.time == 0
        if zero.any():
            self.notes.append(
                f"Time 0 was replaced by {by:g} for {counted(int(zero.sum()), 'patient')} "
                f"({table.places(zero)})."
            )
            self.time = np.where(zero, by, self.time)


def read_times(table: DataTable, roles: Roles) -> Times:
    if roles.start is not None:
        times = _from_dates(table, roles.start, roles.time, roles.entry)
    else:
        times = _from_numbers(table, roles.time, roles.entry)
    if times.entry is not None and (bad := (times.entry < 0) | (times.entry > times.time)).any():
        raise table.error(
            f"Column {quoted(roles.entry)} is not between the origin and the end of follow-up in "
            f"{table.places(bad, roles.entry)}. Entry must be on the same scale as the time."
        )
    return times


def code_doubts(table: DataTable, name: str, covariate: bool = False) -> list[str]:
    """If some values are such as 9999 or -9, and far from all others."""
    column = table.columns[name]
    try:
        values = table.numbers(name, allow_missing=True)
    except InputError:
        return []
    given = set(table.categories(name)) - {""}
    if covariate and (column.kind or column.levels or given <= column.value_labels.keys()):
        return []
    found = [(values >= x if x > 0 else values <= x, x) for x in unknown_codes(values, covariate)]
    doubts = [_code_doubt(table, name, at, f"{name}{'<>'[x < 0]}{x:.10g}") for at, x in found]
    unknown = [x for x in given if re.search(_UNKNOWN, column.value_labels.get(x, ""))]
    return doubts or [
        f"Column {quoted(name)} is read as a number, but holds {spelled(table, name, unknown)}. "
        f"Leave those rows out with {option('where')} as {quoted(f'{name}!={unknown[0]}')}."
        for _ in unknown[:1]
    ]


def _code_doubt(table: DataTable, name: str, coded: NDArray[np.bool_], condition: str) -> str:
    return (
        f"Column {quoted(name)} is far from all its other values in {table.places(coded, name)}. "
        f"If that is a code for unknown, leave those rows out with {option('where')} as "
        f"{quoted(condition)}."
    )


def _as_unit(table: DataTable, name: str, given: str | None) -> str | None:
    unit = given and str(given).strip().casefold().removesuffix("s") + "s"
    if given is not None and unit not in DAYS_IN:
        raise table.error(f"{option(name)} must be one of {listed(DAYS_IN)}, not {quoted(given)}.")
    return unit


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
    doubts = []
    if (coded := last - origin > 110 * DAYS_IN["years"]).any() and not coded.all():
        early = np.abs(origin - np.median(origin))[coded][0] > 50 * DAYS_IN["years"]
        name, condition = (start, f"{start}>1901-01-01") if early else (end, f"{end}<2100-01-01")
        doubts.append(_code_doubt(table, name, coded, condition))
    return Times(last - origin, delay, "days", description, notes, doubts)


def _from_numbers(table: DataTable, name: str, entry: str | None) -> Times:
    values = table.numbers(name)
    if (negative := values < 0).any():
        raise table.error(
            f"Column {quoted(name)} is negative in {table.places(negative, name)}. Correct the "
            f"times, or leave those rows out with {option('where')} as {quoted(f'{name}>=0')}."
        )
    unit = _unit(table, name)
    description = f"time from {quoted(name)}" + (f" in {unit}" if unit else "")
    notes, doubts = _thousands_note(table, name), code_doubts(table, name)
    if entry is not None:
        description += f", entry from {quoted(entry)}"
    elif unused := usual_entry(table, name):
        delay = np.nan_to_num(
            parse_numbers([x.replace(",", ".") for x in table.texts(unused)], ".")
        )
        said = f"Column {quoted(unused)} was not used, so everyone counts as at risk from time 0."
        if delay.any():
            (doubts if np.mean(delay <= values) > 0.95 else notes).append(
                f"{said} For delayed entry, give {option('entry')}."
            )
    if unit and (labelled := _unit_in(table.columns[name].label)) not in (None, unit):
        notes.append(
            f"{quoted(name)} is labelled as {labelled}, but was taken as {unit}, as named."
        )
    entered = None if entry is None else table.numbers(entry)
    if entered is not None and unit and (own := _unit(table, entry or "")) not in (None, unit):
        entered = entered * DAYS_IN[own or unit] / DAYS_IN[unit]
        notes.append(f"{quoted(entry)} was converted from {own} to {unit}, the unit of the time.")
    return Times(values, entered, unit, description, notes, doubts)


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
    found = re.findall(r"(second|minute|hour|day|week|month|year)(?:s|$|[)\]])", text.casefold())
    return f"{found[0]}s" if len(set(found)) == 1 else None
