"""The conditions of `where=`, and the choice of one endpoint."""

import operator
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .cells import category, parse_numbers
from .dates import iso_days, read_dates
from .endpoints import endpoint_column
from .messages import counted, option, quoted
from .selection import Conditions, each, present_in, select, spelled
from .tables import DataTable

_ORDERS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


def apply_conditions(
    table: DataTable, paramcd: str | None, where: Conditions | None, used: Collection[str] = ()
) -> tuple[DataTable, list[tuple[str, str]], list[str]]:
    """The rows that meet them, each condition's column and wording, and notes."""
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
        notes.append(f"There is no PARAMCD column, so {option('paramcd')} was not used.")
    for name, sign, values, given_as in steps:
        if sign in _ORDERS:
            table, words, left_out = _compare(table, name, sign, values)
        else:
            table, words, left_out = select(table, name, values, given_as, sign == "!=")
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
) -> tuple[DataTable, str, list[str]]:
    given = table.categories(name) != ""
    values, bounds = np.full(len(table), np.nan), parse_numbers(texts, ".")
    if np.isfinite(bounds).all():
        values = table.numbers(name, allow_missing=True)
    elif np.isfinite(bounds := np.array([*map(iso_days, texts)])).all():
        values[given] = read_dates(table.take(given), [name], None, serial=False)[0][0]
    else:
        raise table.error(
            f"{option('where')} compares with a number such as 2.5 or a date such as 2024-01-31, "
            f"not with {quoted(texts[0])}."
        )
    keep = _ORDERS[sign](values[:, None], bounds).all(axis=1)
    words = " and ".join(f"{quoted(name)} {sign} {text}" for text in texts)
    if not keep.any():
        raise table.error(f"No row has {words}. Check {option('where')}.")
    failing = int((given & ~keep).sum())
    notes = [f"Left out {counted(failing, 'row')} without {words}."] * bool(failing)
    if not given.all():
        notes.append(f"Left out {table.places(~given)}, where {quoted(name)} is empty.")
    return table.take(keep), words, notes
