"""Choosing a table's rows: one endpoint, the conditions of `where=`, and an arm.

Every choice is put in words for the cohort's description, and counts the rows that it left out.
A value that no row has is an error, since it is probably mistyped.
"""

import operator
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util import Note, is_date, option, parse_unambiguous_date
from .cells import as_category, as_text, is_missing, parse_numbers
from .dates import are_serial_days, count_days, read_datetimes
from .endpoints import find_endpoint_column
from .messages import pluralize, quote, quote_all
from .roles import find_id_columns, find_named
from .table import DataTable, RowMask

# One value of a column, or several.
Values = str | float | Sequence[str | float]
# What `where=` takes: {"ITTFL": "Y"}, "age>=65", or a list of such texts.
Conditions = Mapping[str, Values] | str | Sequence[str]

_INEQUALITIES = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_SERIAL_ORIGINS = {
    "a spreadsheet": date(1899, 12, 30),
    "SAS or Stata": date(1960, 1, 1),
    "R": date(1970, 1, 1),
}
# CDISC's flags for the intention-to-treat, full, safety, per-protocol and first analysis sets.
_POPULATION_FLAGS = ("ittfl", "fasfl", "saffl", "pprotfl", "anl01fl")
# A value that fewer patients share may identify one of them.
_MIN_GROUP_SIZE = 5


@dataclass(frozen=True)
class ChosenRows:
    """The rows that meet some conditions.

    Attributes:
        conditions: Each condition's column, and the condition in words.
        notes: On the rows that were left out.
    """

    table: DataTable
    conditions: list[tuple[str, str]] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return [name for name, _ in self.conditions]

    def narrow(self, subset: "ChosenRows") -> "ChosenRows":
        """Follow this choice by a further one that was made among its rows."""
        return ChosenRows(
            table=subset.table,
            conditions=self.conditions + subset.conditions,
            notes=self.notes + subset.notes,
        )


class _Condition(NamedTuple):
    """Several `values` mean "any of them" for =, "none" for !=, and "all" for an inequality."""

    column: str
    sign: str
    values: list
    option_name: str = "where"


def choose_rows(
    table: DataTable,
    *,
    paramcd: str | None,
    where: Conditions | None,
    outcome_columns: Collection[str] = (),
    keep_empty: bool = False,
) -> ChosenRows:
    """Choose the rows of one endpoint that meet the conditions of `where`.

    Args:
        outcome_columns: The time and the event, which cannot be the column that lists endpoints.
        keep_empty: Whether to keep a row that might meet a condition, if its cell were known.
    """
    conditions = _parse_conditions(table, where)
    notes = []
    endpoint_column = find_endpoint_column(table, outcome_columns)
    if endpoint_column:
        endpoints = table.distinct_categories(endpoint_column)
        if paramcd is not None or len(endpoints) == 1:
            wanted = _as_list(endpoints if paramcd is None else paramcd)
            conditions.insert(0, _Condition(endpoint_column, "=", wanted, option_name="paramcd"))
    elif paramcd is not None:
        message = f"There is no PARAMCD column, so {option('paramcd')} was not used."
        notes.append(Note("option_not_used", message, option="paramcd"))

    chosen = ChosenRows(table=table, notes=notes)
    for condition in conditions:
        subset = _apply_condition(chosen.table, condition)
        if keep_empty and condition.option_name == "where":
            is_chosen = np.isin(chosen.table.lines, subset.table.lines)
            wider = chosen.table.take(is_chosen | chosen.table.is_empty(condition.column))
            subset = ChosenRows(table=wider, conditions=subset.conditions, notes=subset.notes)
        chosen = chosen.narrow(subset)
    if endpoint_column and endpoint_column not in chosen.columns:
        _refuse_several_endpoints(chosen.table, endpoint_column)
    return chosen


def _refuse_several_endpoints(table: DataTable, name: str) -> None:
    endpoints = table.distinct_categories(name)
    if len(endpoints) > 1:
        raise table.error(
            f"Column {quote(name)} holds several endpoints: "
            f"{table.describe_categories(name, endpoints)}. Choose one with {option('paramcd')}, "
            f"or list each with {option('where')} to pool them.",
            option="paramcd",
        )


def _as_list(values: object) -> list:
    if values is None:
        return []
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [values]


def _parse_conditions(table: DataTable, where: Conditions | None) -> list[_Condition]:
    """Gather the values of each column and sign, so that "stage=1" and "stage=2" keep both."""
    gathered: dict[tuple[str, str], list] = {}
    if isinstance(where, Mapping):
        for name, values in where.items():
            gathered[table.find_column(name, "where"), "="] = _as_list(values) or [""]
    else:
        for text in _as_list(where):
            name, sign, value = _split_condition(table, str(text))
            gathered.setdefault((name, sign), []).append(value)
    return [_Condition(name, sign, values) for (name, sign), values in gathered.items()]


def _split_condition(table: DataTable, text: str) -> tuple[str, str, str]:
    """Split "age>=65" into its column, its sign and its value."""
    signs = list(re.finditer("[<>!=]?=|[<>]", text))
    if not signs:
        raise table.error(
            f"{option('where')} takes COLUMN=VALUE, or one of != < <= > >= in place of =, not "
            f"{quote(text)}.",
            option="where",
        )
    # A column's own name may hold such signs.
    names = set(map(as_category, table.names))
    sign = next((match for match in signs if as_category(text[: match.start()]) in names), signs[0])
    name = table.find_column(text[: sign.start()].strip(), "where")
    return name, sign[0].replace("==", "="), text[sign.end() :].strip()


def _apply_condition(table: DataTable, condition: _Condition) -> ChosenRows:
    name, sign, values, option_name = condition
    if sign in _INEQUALITIES:
        return _choose_by_inequality(table, name, sign, values)
    values = _respell_dates(table, name, values)
    return choose_by_value(table, name, values, option_name, exclude=sign == "!=")


def match_categories(table: DataTable, name: str, values: Values | None) -> set[str]:
    """Return the categories that a user means, who may give a code or its value label."""
    labels = table.columns[name].value_labels
    categories = set()
    for value in _as_list(values):
        category = table.as_category(name, value)
        codes = {code for code, label in labels.items() if as_category(label) == category}
        # A code comes before another code's label.
        categories |= codes if codes and category not in labels else {category}
    return categories - {""}


def choose_by_value(
    table: DataTable, name: str, values: Values, option_name: str, *, exclude: bool = False
) -> ChosenRows:
    """Choose the rows in which a column has one of these values, or if `exclude` another one."""
    table.refuse_spreadsheet_errors(name)
    present = table.distinct_categories(name)
    wanted = match_categories(table, name, values)
    # Only `where=` can ask for empty cells, as in "stage=".
    wants_empty = option_name == "where" and any(
        table.as_category(name, value) == "" for value in _as_list(values)
    )
    if wanted - present or not (wanted or wants_empty):
        raise table.error(
            f"No row has {quote_all(sorted(wanted - present) or [''])} in column {quote(name)}. "
            f"Give {option(option_name)} one of {table.describe_categories(name, present)}.",
            option=option_name,
        )

    has_value, is_empty = table.is_among(name, wanted), table.is_empty(name)
    phrases = []
    if wanted and option_name == "where" and _may_identify(table, name, wanted):
        phrases.append(
            "the given value" if len(wanted) == 1 else f"one of {len(wanted)} given values"
        )
    elif wanted:
        phrases.append(table.describe_categories(name, wanted))
    if wants_empty:
        phrases.append("empty")
    is_so = f"{quote(name)} is {' or '.join(phrases)}"
    is_not_so = f"{quote(name)} is not {' or '.join(phrases)}"

    if exclude:
        keep, met, unmet = ~has_value & ~is_empty, is_not_so, is_so
    else:
        keep, met, unmet = has_value | (is_empty & wants_empty), is_so, is_not_so
    if not keep.any():
        message = f"There is no row where {met}. Check {option(option_name)}."
        raise table.error(message, option=option_name)
    notes = _note_left_out(table, name, ~keep, is_empty, f"where {unmet}")
    return ChosenRows(table=table.take(keep), conditions=[(name, met)], notes=notes)


def _may_identify(table: DataTable, name: str, wanted: set[str]) -> bool:
    """Whether naming these values could identify a patient, in the reports that repeat them."""
    n_values = len(table.distinct_categories(name))
    all_are_rare = n_values > max(_MIN_GROUP_SIZE, len(table) / _MIN_GROUP_SIZE)
    # In a very small table every value is rare.
    these_are_rare = len(table) > 4 * _MIN_GROUP_SIZE and table.is_among(
        name, wanted
    ).sum() < _MIN_GROUP_SIZE * len(wanted)
    return bool(all_are_rare or these_are_rare) or name in find_id_columns(table)


def _note_left_out(
    table: DataTable, name: str, left_out: RowMask, is_empty: RowMask, reason: str
) -> list[Note]:
    """Count the rows that fail a condition, and name those that have no value for it."""
    notes = []
    if n_failing := int((left_out & ~is_empty).sum()):
        message = f"Left out {pluralize(n_failing, 'row')} {reason}."
        notes.append(Note("rows_left_out", message, column=name, rows=n_failing))
    if n_empty := int((left_out & is_empty).sum()):
        rows = table.describe_rows(left_out & is_empty)
        message = f"Left out {rows}, where {quote(name)} is empty."
        notes.append(Note("rows_left_out", message, column=name, rows=n_empty))
    return notes


def _choose_by_inequality(table: DataTable, name: str, sign: str, texts: list[str]) -> ChosenRows:
    """Choose the rows that are on one side of every bound, which are all numbers or all dates."""
    is_filled = _flag_filled(table, name)
    holds_dates = _starts_with_date(table.take(is_filled), name)
    bounds = parse_numbers(texts, ".")
    if table.decimal == ",":
        bounds = np.where(np.isnan(bounds), parse_numbers(texts, ","), bounds)
    are_numbers = np.isfinite(bounds).all()
    dates = [moment for text in texts if (moment := parse_unambiguous_date(text, table.date_order))]

    notes: list[Note] = []
    # 20240131 is both a number and a date.
    if len(dates) == len(texts) and (holds_dates or not are_numbers):
        values = np.full(len(table), np.nan)
        values[is_filled], bounds, notes = _put_on_one_scale(table.take(is_filled), name, dates)
    elif not are_numbers:
        raise table.error(
            f"{option('where')} compares with a number such as 2.5 or a date such as 2024-01-31, "
            f"not with {quote(texts[0])}.",
            option="where",
        )
    elif holds_dates:
        raise table.error(
            f"Column {quote(name)} holds dates, so {option('where')} needs a whole date such as "
            f"2024-01-31, not {quote(texts[0])}.",
            option="where",
        )
    else:
        values = table.numbers(name, allow_missing=True)
        bounds = _round_like(values, bounds)

    keep = _INEQUALITIES[sign](values[:, None], bounds).all(axis=1)
    wording = " and ".join(f"{quote(name)} {sign} {text}" for text in texts)
    if not keep.any():
        raise table.error(f"No row has {wording}. Check {option('where')}.", option="where")
    notes += _note_left_out(table, name, ~keep, ~is_filled, f"without {wording}")
    return ChosenRows(table=table.take(keep), conditions=[(name, wording)], notes=notes)


def _round_like(values: NDArray[np.float64], bounds: NDArray[np.float64]) -> NDArray[np.float64]:
    """Values that were once in single precision hold 0.1 as a little more, and so must a bound."""
    with np.errstate(over="ignore"):
        if np.array_equal(values.astype(np.float32), values, equal_nan=True):
            return np.where(bounds % 1 != 0, bounds.astype(np.float32), bounds)
    return bounds


def _flag_filled(table: DataTable, name: str) -> RowMask:
    """Unlike `DataTable.is_empty`, this takes "NA" for missing even in declared text."""
    return np.array([not is_missing(text) for text in table.texts(name)], dtype=bool)


def _starts_with_date(table: DataTable, name: str) -> bool:
    return len(table) > 0 and is_date(table.texts(name)[0])


def _put_on_one_scale(
    table: DataTable, name: str, bounds: list[datetime]
) -> tuple[NDArray[np.float64], NDArray[np.float64], list[Note]]:
    """Return a column of dates and the bounds in days. A bound with no time is that whole day."""
    if len(table) and are_serial_days(table, [name]):
        day = bounds[0].date()
        serials = [f"{(day - origin).days} in {user}" for user, origin in _SERIAL_ORIGINS.items()]
        raise table.error(
            f"Column {quote(name)} holds serial days, which programs count from different "
            f"origins. Give {option('where')} the number for {day}: {', '.join(serials)}.",
            option="where",
        )
    (moments,), notes = read_datetimes(table, [name])
    in_utc = all(moment.tzinfo for moment in (*moments, *bounds))
    days, bound_days = count_days(moments, in_utc=in_utc), count_days(bounds, in_utc=in_utc)
    if not in_utc and (bound_days % 1 == 0).all():
        days = np.floor(days)
    return days, bound_days, notes


def _respell_dates(table: DataTable, name: str, values: list) -> list:
    """In a column of dates, replace each date by the cells that fall on it, however written."""
    filled = table.take(_flag_filled(table, name))
    if not _starts_with_date(filled, name):
        return values
    present = table.distinct_categories(name)
    respelled = []
    for value in values:
        moment = parse_unambiguous_date(as_text(value), table.date_order)
        cells = []
        if moment and table.as_category(name, value) not in present:
            days, wanted_day, _ = _put_on_one_scale(filled, name, [moment])
            cells = filled.take(days == wanted_day).texts(name)
        respelled += cells or [value]
    return respelled


def note_analysis_populations(table: DataTable, used_columns: Collection[str]) -> list[Note]:
    """Note the rows that were read although CDISC's flags put them outside an analysis set."""
    notes = []
    for name in find_named(table, *_POPULATION_FLAGS):
        n_outside = int((table.categories(name) != "y").sum())
        if n_outside and name not in used_columns:
            message = (
                f"{quote(name)} is not 'Y' in {pluralize(n_outside, 'row')} read; "
                f"{option('where', f'{name}=Y')} leaves them out."
            )
            notes.append(Note("outside_population", message, column=name, rows=n_outside))
    return notes
