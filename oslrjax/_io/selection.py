"""Choosing the rows that have some values, with one row for each patient."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util import Note
from .cells import category
from .messages import counted, listed, option, quoted
from .names import called, subject_columns
from .tables import DataTable

Values = str | float | Sequence[str | float]
Conditions = Mapping[str, Values] | str | Sequence[str]

_POPULATION_FLAGS = ("ittfl", "fasfl", "saffl", "pprotfl", "anl01fl")
_FEWEST_SHARING = 5


def each(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def matching(table: DataTable, name: str, given: Values | None) -> set[str]:
    """The categories that a user means, who may give a value or its Stata or SPSS label."""
    wanted = {table.category(name, value) for value in each(given)}
    labels = table.columns[name].value_labels
    labelled = {code: category(label) for code, label in labels.items()}
    by_label = {code: label for code, label in labelled.items() if label in wanted - labels.keys()}
    return (wanted - set(by_label.values()) | by_label.keys()) - {""}


def among(values: NDArray[Any], wanted: Iterable[str]) -> NDArray[np.bool_]:
    return np.fromiter(map(frozenset(wanted).__contains__, values), bool, len(values))


def spelled(table: DataTable, name: str, categories: Iterable[str]) -> str:
    """List categories as the file spells them, with their labels."""
    labels = table.columns[name].value_labels
    texts = reversed(dict.fromkeys(table.texts(name)))
    spelling = {table.category(name, text): text.strip() for text in texts}
    return listed(
        f"{value}: {labels[value]}" if value in labels else spelling.get(value, value)
        for value in sorted(categories)
    )


def present_in(table: DataTable, name: str) -> set[str]:
    return {table.category(name, text) for text in set(table.texts(name))} - {""}


def select(
    table: DataTable, name: str, given: Values, given_as: str, opposite: bool = False
) -> tuple[DataTable, str, list[Note]]:
    """The rows where column `name` has a given value, that condition in words, and notes."""
    table.refuse_errors(name)
    values, wanted = table.categories(name), matching(table, name, given)
    present, blank = set(values) - {""}, values == ""
    empty = given_as == "where" and any(not table.category(name, x) for x in each(given))
    if wanted - present or not (wanted or empty):
        raise table.error(
            f"No row has {listed(sorted(wanted - present) or [''])} in column {quoted(name)}. "
            f"Give {option(given_as)} one of {spelled(table, name, present)}."
        )
    chosen = among(values, wanted)
    named = [spelled(table, name, wanted)] if wanted else []
    # What is written here goes into reports, and such a value may identify a patient.
    rare = len(present) > max(_FEWEST_SHARING, len(table) / _FEWEST_SHARING)
    rare |= len(table) > 4 * _FEWEST_SHARING and chosen.sum() < _FEWEST_SHARING * len(wanted)
    if wanted and given_as == "where" and (rare or name in subject_columns(table)):
        named = ["the given value" if len(wanted) == 1 else f"one of {len(wanted)} given values"]
    value = " or ".join([*named, "empty"] if empty else named)
    words = f"{quoted(name)} is {'not ' if opposite else ''}{value}"
    keep = ~chosen & ~blank if opposite else chosen | (blank & empty)
    if not keep.any():
        raise table.error(f"There is no row where {words}. Check {option(given_as)}.")
    notes = []
    if others := int((~keep & ~blank).sum()):
        unmet = f"{quoted(name)} is {'' if opposite else 'not '}{value}"
        text = f"Left out {counted(others, 'row')} where {unmet}."
        notes.append(Note("rows_left_out", text, column=name, rows=others))
    return table.take(keep), words, notes + left_out_as_empty(table, name, blank & ~keep)


def left_out_as_empty(table: DataTable, name: str, empty: NDArray[np.bool_]) -> list[Note]:
    text = f"Left out {table.places(empty)}, where {quoted(name)} is empty."
    return [Note("rows_left_out", text, column=name, rows=int(empty.sum()))] if empty.any() else []


def outside_populations(table: DataTable, selected: Iterable[str]) -> list[Note]:
    """Notes on rows that CDISC's flags put outside an analysis population."""
    notes = []
    for name in called(table, *_POPULATION_FLAGS):
        if name not in selected and (outside := int((table.categories(name) != "y").sum())):
            text = (
                f"{quoted(name)} is not 'Y' in {counted(outside, 'row')} read; "
                f"{option('where')} as {name}=Y leaves them out."
            )
            notes.append(Note("outside_population", text, column=name, rows=outside))
    return notes
