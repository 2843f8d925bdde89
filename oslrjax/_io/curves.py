"""The columns of a digitised curve or of its risk table, from an export of one curve or several."""

import dataclasses
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._util import Note
from .cells import category, is_figure
from .messages import counted, listed, option, quoted
from .names import bare, header_test
from .tables import DataTable, read_table

_TIME = "x|t|trisk|(?:risk)?time\\w*|(?:day|week|month|year)s?"
_USUAL = {
    "time": _TIME,
    "risk_times": _TIME,
    "survival": r"y|s|surv\w*|prob\w*|percent\w*|proportion|estimate|(?:cum\w*)?incidence",
    "at_risk": r"n|(?:n|no|number)?(?:at)?risk\w*(?<!time)(?<!times)",
    "lower": r"low\w*|lcl|conflow|cilow\w*",
    "upper": r"upp\w*|ucl|confhigh|ciupp\w*|high",
}
_LABELS = re.compile("curve|dataset|series|label|arm|group|strata|treatment")


def read_points(
    path: Path, wanted: Mapping[str, str | None], curve: str | None = None, **options: Any
) -> tuple[list[np.ndarray], list[Note]]:
    """A column for each role: the one named, or with a usual name, or else the others in order.

    Only the first two need a value in every row.
    """
    usual = header_test(*wanted.values(), *wanted, "x", "y")
    table = read_table(path, expected=usual, **options)
    notes: list[Note] = []
    first, second = list(wanted)[:2]
    curves = _curves(table, stacked_only=second != "survival")
    if len(curves) > 1 or (curve is not None and second == "survival"):
        table, notes = _chosen(table, curves, curve, wanted[second])
    chosen = {role: table.find(given, role) for role, given in wanted.items() if given is not None}
    for role in [role for role in wanted if role not in chosen]:
        found = [name for name in table.names if re.fullmatch(_USUAL[role], bare(name))]
        chosen |= {role: found[0]} if len(found) == 1 else {}
    open_roles = [role for role in wanted if role not in chosen]
    rest = [name for name in table.names if name not in chosen.values()]
    if open_roles and len(rest) != len(open_roles):
        raise table.error(
            f"Give {' and '.join(map(option, open_roles))}, from the columns {listed(table.names)}."
        )
    chosen |= zip(open_roles, rest, strict=False)
    if len(set(chosen.values())) < len(wanted):
        raise table.error(f"{' and '.join(map(option, wanted))} must be different columns.")
    # An export pads its shorter curves.
    filled = (table.categories(chosen[first]) != "") | (table.categories(chosen[second]) != "")
    table = table.take(filled)
    used = ", ".join(f"{role.replace('_', ' ')} from {quoted(chosen[role])}" for role in wanted)
    text = f"Read {counted(len(table), 'row')} from {path.name}: {used}."
    columns = [table.numbers(chosen[x], allow_missing=x not in (first, second)) for x in wanted]
    return columns, [Note("curve_read", text, rows=len(table)), *notes, *table.notes]


def _chosen(
    table: DataTable, curves: dict[str, DataTable], curve: str | None, column: str | None
) -> tuple[DataTable, list[Note]]:
    if curve is not None:
        squeezed = {name: category(name).replace(" ", "") for name in curves}
        found = [name for name in curves if squeezed[name] == category(curve).replace(" ", "")]
    else:
        # A column that only one of the curves has names that curve.
        own = column and table.find(column, "survival")
        found = [name for name, part in curves.items() if own in part.names]
    if len(found) != 1:
        if not curves:
            raise table.error(f"The file holds only one curve. Leave out {option('curve')}.")
        raise table.error(f"The file holds {listed(curves)}. Choose one with {option('curve')}.")
    others = listed(name for name in curves if name != found[0])
    text = f"The curve is {quoted(found[0])}; the file also has {others}."
    return curves[found[0]], [Note("curve_chosen", text)]


def _titles(table: DataTable, starts: list[int]) -> list[str]:
    """WebPlotDigitizer ends each name with an empty cell, and does not quote a comma in it."""
    runs = [list(run) for filled, run in itertools.groupby(table.titles, bool) if filled]
    if len(runs) == len(starts) and table.separator:
        return [f"{table.separator} ".join(run) for run in runs]
    if len(runs) == len(starts):
        return [run[0] for run in runs]
    placed = () if any(table.titles[len(table.names) :]) else table.titles
    return ["".join(placed[at : at + 1]) or f"{k}" for k, at in enumerate(starts, 1)]


def _distinct(titles: list[str]) -> list[str]:
    return titles if len(set(titles)) == len(titles) else [f"{k + 1}" for k in range(len(titles))]


def _curves(table: DataTable, stacked_only: bool) -> dict[str, DataTable]:
    """By name, whether they stand side by side, one below the other, or on shared times."""

    def only(own: DataTable, names: list[str]) -> DataTable:
        return dataclasses.replace(own, columns={name: own.columns[name] for name in names})

    names = list(table.names)
    for label in (name for name in names if _LABELS.fullmatch(bare(name))):
        texts, others = np.array(table.texts(label)), [x for x in names if x != label]
        return {x: only(table.take(texts == x), others) for x in dict.fromkeys(texts.tolist())}
    if stacked_only:
        return {}
    starts = [k for k, name in enumerate(names) if re.fullmatch(_TIME, bare(name))]
    if len(starts) > 1:
        if re.fullmatch(_USUAL["survival"], bare(names[0])):
            starts = [k - 1 for k in starts]
        groups = [names[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
        titles = _titles(table, starts)
        return {
            title: only(table, own) for title, own in zip(_distinct(titles), groups, strict=True)
        }
    repeated = np.array(
        [not is_figure(x) and bare(x) == bare(names[0]) for x in table.texts(names[0])]
    )
    if repeated.any() and len(names) == 2:
        titles, block = [names[1], *table.take(repeated).texts(names[1])], np.cumsum(repeated)
        return {
            title: table.take((block == k) & ~repeated) for k, title in enumerate(_distinct(titles))
        }
    recognised = any(re.fullmatch(_USUAL["survival"], bare(name)) for name in names)
    if starts == [0] and len(names) > 2 and not recognised:
        return {
            name: only(table.take(table.categories(name) != ""), [names[0], name])
            for name in names[1:]
        }
    return {}
