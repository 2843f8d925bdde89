"""The conditions of `where=`, and the choice of one endpoint."""

import operator
import re
from collections.abc import Collection, Mapping
from datetime import date, datetime
from typing import Any

import numpy as np

from .._util import Note, is_date, only_reading
from .cells import as_text, category, is_missing, parse_numbers
from .dates import are_serial, days, read_moments
from .endpoints import endpoint_column
from .messages import counted, option, quoted
from .selection import Conditions, each, left_out_as_empty, present_in, select, spelled
from .tables import DataTable

_ORDERS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_ORIGINS = {"a spreadsheet": date(1899, 12, 30), "SAS or Stata": date(1960, 1, 1)}
_ORIGINS["R"] = date(1970, 1, 1)


def apply_conditions(
    table: DataTable,
    paramcd: str | None,
    where: Conditions | None,
    used: Collection[str] = (),
    keep_empty: bool = False,
) -> tuple[DataTable, list[tuple[str, str]], list[Note]]:
    """The rows that meet them, each condition's column and wording, and notes.

    With `keep_empty`, the rows are those that might, if their empty cells were known.
    """
    wanted: dict[tuple[str, str], list[Any]] = {}
    if isinstance(where, Mapping):
        wanted = {(table.find(k, "where"), "="): each(x) or [""] for k, x in where.items()}
    else:
        for name, sign, value in (_parsed(table, str(text)) for text in each(where)):
            wanted.setdefault((name, sign), []).append(value)
    steps = [(*key, values, "where") for key, values in wanted.items()]
    chosen, notes, endpoints = [], [], endpoint_column(table, used)
    if endpoints and (paramcd is not None or len(present_in(table, endpoints)) == 1):
        steps.insert(0, (endpoints, "=", each(paramcd or present_in(table, endpoints)), "paramcd"))
    elif paramcd is not None:
        text = f"There is no PARAMCD column, so {option('paramcd')} was not used."
        notes.append(Note("option_not_used", text, option="paramcd"))
    for name, sign, values, given_as in steps:
        before = table
        if sign in _ORDERS:
            table, words, left_out = _compare(table, name, sign, values)
        else:
            values = _as_written(table, name, values)
            table, words, left_out = select(table, name, values, given_as, sign == "!=")
        if keep_empty and given_as == "where":
            table = before.take(
                np.isin(before.lines, table.lines) | (before.categories(name) == "")
            )
        chosen.append((name, words))
        notes += left_out
    if (
        endpoints
        and endpoints not in dict(chosen)
        and len(left := present_in(table, endpoints)) > 1
    ):
        raise table.error(
            f"Column {quoted(endpoints)} holds several endpoints: "
            f"{spelled(table, endpoints, left)}. Choose one with {option('paramcd')}, or list each "
            f"with {option('where')} to pool them."
        )
    return table, chosen, notes


def _parsed(table: DataTable, text: str) -> tuple[str, str, str]:
    # A column's own name may hold such signs.
    splits = [
        (text[: x.start()], x[0], text[x.end() :]) for x in re.finditer("[<>!=]?=|[<>]", text)
    ]
    if not splits:
        raise table.error(
            f"{option('where')} takes COLUMN=VALUE, or one of != < <= > >= in place of =, not "
            f"{quoted(text)}."
        )
    names = set(map(category, table.names))
    name, sign, value = next((own for own in splits if category(own[0]) in names), splits[0])
    return table.find(name.strip(), "where"), sign.replace("==", "="), value.strip()


def _compare(
    table: DataTable, name: str, sign: str, texts: list[str]
) -> tuple[DataTable, str, list[Note]]:
    given = np.array([not is_missing(text) for text in table.texts(name)])
    values, bounds = np.full(len(table), np.nan), parse_numbers(texts, ".")
    notes: list[Note] = []
    dates = [only_reading(text, table.date_order) for text in texts]
    if table.decimal == ",":
        bounds = np.where(np.isnan(bounds), parse_numbers(texts, ","), bounds)
    dated = any(map(is_date, table.take(given).texts(name)[:1]))
    if np.isfinite(bounds).all() and not (dated and all(dates)):
        if dated:
            raise table.error(
                f"Column {quoted(name)} holds dates, so {option('where')} needs a whole date such "
                f"as 2024-01-31, not {quoted(texts[0])}."
            )
        values = table.numbers(name, allow_missing=True)
        # Stata and Parquet may store 0.1 in single precision, where it is a little more.
        with np.errstate(over="ignore"):
            if np.array_equal(values.astype(np.float32), values, equal_nan=True):
                bounds = np.where(bounds % 1, bounds.astype(np.float32), bounds)
    elif all(dates):
        values[given], bounds, notes = _days(table.take(given), name, list(filter(None, dates)))
    else:
        raise table.error(
            f"{option('where')} compares with a number such as 2.5 or a date such as 2024-01-31, "
            f"not with {quoted(texts[0])}."
        )
    keep = _ORDERS[sign](values[:, None], bounds).all(axis=1)
    words = " and ".join(f"{quoted(name)} {sign} {text}" for text in texts)
    if not keep.any():
        raise table.error(f"No row has {words}. Check {option('where')}.")
    if failing := int((given & ~keep).sum()):
        text = f"Left out {counted(failing, 'row')} without {words}."
        notes.append(Note("rows_left_out", text, column=name, rows=failing))
    return table.take(keep), words, notes + left_out_as_empty(table, name, ~given)


def _days(
    table: DataTable, name: str, bounds: list[datetime]
) -> tuple[np.ndarray, np.ndarray, list[Note]]:
    """The column and the bounds on one scale. A bound without a time of day is that whole day."""
    if len(table) and are_serial(table, [name]):
        serial = {who: (bounds[0].date() - first).days for who, first in _ORIGINS.items()}
        raise table.error(
            f"Column {quoted(name)} holds serial days, which programs count from different "
            f"origins. Give {option('where')} the number for {bounds[0].date()}: "
            f"{', '.join(f'{count} in {who}' for who, count in serial.items())}."
        )
    (column,), notes = read_moments(table, [name])
    universal = all(own.tzinfo for own in (*column, *bounds))
    values, limits = (np.array([days(x, universal) for x in own]) for own in (column, bounds))
    return values if universal or (limits % 1).any() else np.floor(values), limits, notes


def _as_written(table: DataTable, name: str, given: list[Any]) -> list[Any]:
    """For dates, the cells that fall on them, however the file writes those."""
    filled = table.take(np.array([not is_missing(text) for text in table.texts(name)]))
    if not any(map(is_date, filled.texts(name)[:1])):
        return given
    found, present = [], present_in(table, name)
    for value in given:
        same, own = [], only_reading(as_text(value), table.date_order)
        if own and table.category(name, value) not in present:
            column, bound, _ = _days(filled, name, [own])
            same = filled.take(column == bound).texts(name)
        found += same or [value]
    return found
