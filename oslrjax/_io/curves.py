"""Reading the points of a digitised curve, or its table of numbers at risk, from a file.

A digitiser may export several curves in one file: side by side, one below the other, with a column
of labels, or on shared times. One of them is chosen, and its columns are given their roles.
"""

import dataclasses
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._util import Note, option
from .cells import as_category, is_figure
from .files import read_table
from .messages import pluralize, quote, quote_all
from .roles import make_header_test, simplify_name
from .table import DataTable

_TIME_NAMES = r"x|t|trisk|(?:risk)?time\w*|(?:day|week|month|year)s?"
# By role, which is also the name of the option that gives the column.
_USUAL_NAMES = {
    "time": _TIME_NAMES,
    "risk_times": _TIME_NAMES,
    "survival": r"y|s|surv\w*|prob\w*|percent\w*|proportion|estimate|(?:cum\w*)?incidence",
    "at_risk": r"n|(?:n|no|number)?(?:at)?risk\w*(?<!time)(?<!times)",
    "lower": r"low\w*|lcl|conflow|cilow\w*",
    "upper": r"upp\w*|ucl|confhigh|ciupp\w*|high",
    "curve": "curve|dataset|series|label|arm|group|strata|treatment",
}


def read_points(
    path: Path, columns: Mapping[str, str | None], curve: str | None = None, **options: Any
) -> tuple[list[np.ndarray], list[Note]]:
    """Read a column of numbers for each role, in the order of `columns`.

    Args:
        columns: By role, the column that the user named, or None. The first two roles are "time"
            and "survival", or "risk_times" and "at_risk". Only they need a value in every row.
        curve: The name of the curve to read, if the file has several.
        options: Those of `read_table`.
    """
    is_expected = make_header_test(*columns.values(), *columns, "x", "y")
    table = read_table(path, is_expected=is_expected, **options)
    required_roles = list(columns)[:2]
    is_curve = "survival" in required_roles

    curves = _split_by_label(table)
    if not curves and is_curve:
        curves = _split_by_layout(table)
    notes = []
    # A risk table with one group goes with whichever curve was named.
    if len(curves) > 1 or (curve is not None and is_curve):
        name = _choose_curve(table, curves, curve, columns[required_roles[1]])
        others = quote_all(other for other in curves if other != name)
        notes.append(
            Note("curve_chosen", f"The curve is {quote(name)}; the file also has {others}.")
        )
        table = curves[name]

    names = _assign_columns(table, columns)
    # An export pads its shorter curves with empty rows.
    table = table.take(~np.all([table.is_empty(names[role]) for role in required_roles], axis=0))
    values = [
        table.numbers(names[role], allow_missing=role not in required_roles) for role in columns
    ]
    origins = ", ".join(f"{role.replace('_', ' ')} from {quote(names[role])}" for role in columns)
    message = f"Read {pluralize(len(table), 'row')} from {path.name}: {origins}."
    return values, [Note("curve_read", message, rows=len(table)), *notes, *table.notes]


def _is_usual(name: str, role: str) -> bool:
    return re.fullmatch(_USUAL_NAMES[role], simplify_name(name)) is not None


def _assign_columns(table: DataTable, columns: Mapping[str, str | None]) -> dict[str, str]:
    """Give each role the column that was named, or that has a usual name, or the rest in order."""
    names = {}
    for role, name in columns.items():
        usual = [candidate for candidate in table.names if _is_usual(candidate, role)]
        if name is not None:
            names[role] = table.find_column(name, role)
        elif len(usual) == 1:
            names[role] = usual[0]
    if open_roles := [role for role in columns if role not in names]:
        unused = [name for name in table.names if name not in names.values()]
        if len(unused) != len(open_roles):
            raise table.error(
                f"Give {' and '.join(map(option, open_roles))}, from the columns "
                f"{quote_all(table.names)}.",
                option=open_roles[0],
            )
        names.update(zip(open_roles, unused, strict=True))
    if len(set(names.values())) < len(columns):
        raise table.error(f"{' and '.join(map(option, columns))} must be different columns.")
    return names


def _choose_curve(
    table: DataTable, curves: dict[str, DataTable], curve: str | None, column: str | None
) -> str:
    """Return the curve that the user named, or the only one with the `column` that they named."""

    def squeeze(name: str) -> str:
        return as_category(name).replace(" ", "")

    matches = []
    if curve is not None:
        matches = [name for name in curves if squeeze(name) == squeeze(curve)]
    elif column:
        column = table.find_column(column, "survival")
        matches = [name for name, points in curves.items() if column in points.names]
    if len(matches) == 1:
        return matches[0]
    if not curves:
        message = f"The file holds only one curve. Leave out {option('curve')}."
    else:
        message = f"The file holds {quote_all(curves)}. Choose one with {option('curve')}."
    raise table.error(message, option="curve")


def _keep_columns(table: DataTable, names: list[str]) -> DataTable:
    return dataclasses.replace(table, columns={name: table.columns[name] for name in names})


def _split_by_label(table: DataTable) -> dict[str, DataTable]:
    """Split a table that has a column of each row's curve."""
    label_column = next((name for name in table.names if _is_usual(name, "curve")), None)
    if label_column is None:
        return {}
    labels = np.array(table.texts(label_column))
    points = _keep_columns(table, [name for name in table.names if name != label_column])
    return {label: points.take(labels == label) for label in dict.fromkeys(labels.tolist())}


def _split_by_layout(table: DataTable) -> dict[str, DataTable]:
    """Split curves that stand side by side, one below the other, or on shared times."""
    names = list(table.names)
    time_indices = [index for index, name in enumerate(names) if _is_usual(name, "time")]
    if len(time_indices) > 1:
        starts = time_indices
        if _is_usual(names[0], "survival"):
            starts = [index - 1 for index in time_indices]
        titles = _number_unless_distinct(_read_titles(table, starts))
        spans = itertools.pairwise([*starts, len(names)])
        return {
            title: _keep_columns(table, names[start:stop])
            for title, (start, stop) in zip(titles, spans, strict=True)
        }

    # Curves one below the other each have a header, whose second cell is their name.
    heading = simplify_name(names[0])
    is_header = np.array(
        [not is_figure(text) and simplify_name(text) == heading for text in table.texts(names[0])]
    )
    if len(names) == 2 and is_header.any():
        titles = _number_unless_distinct([names[1], *table.take(is_header).texts(names[1])])
        block = np.cumsum(is_header)
        return {
            title: table.take((block == index) & ~is_header) for index, title in enumerate(titles)
        }

    has_survival_column = any(_is_usual(name, "survival") for name in names)
    if time_indices == [0] and len(names) > 2 and not has_survival_column:
        return {
            name: _keep_columns(table.take(~table.is_empty(name)), [names[0], name])
            for name in names[1:]
        }
    return {}


def _read_titles(table: DataTable, starts: list[int]) -> list[str]:
    """Read the names above curves that start at these columns, or number those that have none."""
    # WebPlotDigitizer ends each name with an empty cell, and does not quote a comma in it.
    runs = [list(run) for is_filled, run in itertools.groupby(table.titles, bool) if is_filled]
    if len(runs) == len(starts):
        return [f"{table.separator} ".join(run) if table.separator else run[0] for run in runs]
    is_aligned = not any(table.titles[len(table.names) :])
    by_column = dict(enumerate(table.titles)) if is_aligned else {}
    return [by_column.get(start) or str(number) for number, start in enumerate(starts, 1)]


def _number_unless_distinct(titles: list[str]) -> list[str]:
    if len(set(titles)) == len(titles):
        return titles
    return [str(number) for number in range(1, len(titles) + 1)]
