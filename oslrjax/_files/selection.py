"""Choosing the rows that have some values, with one row for each patient."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import category
from .messages import counted, listed, option, quoted
from .names import bare, called, candidates, subject_columns
from .tables import DataTable

Values = str | float | Sequence[str | float]
Conditions = Mapping[str, Values] | str | Sequence[str]

_POPULATION_FLAGS = ("ittfl", "fasfl", "saffl", "pprotfl", "anl01fl")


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
    return set(table.categories(name)) - {""}


def select(
    table: DataTable, name: str, given: Values, given_as: str, opposite: bool = False
) -> tuple[DataTable, str, list[str]]:
    """The rows where column `name` has a given value, that condition in words, and notes."""
    values, wanted = table.categories(name), matching(table, name, given)
    present, blank = set(values) - {""}, values == ""
    empty = given_as == "where" and any(not table.category(name, x) for x in each(given))
    if wanted - present or not (wanted or empty):
        raise table.error(
            f"No row has {listed(sorted(wanted - present) or [''])} in column {quoted(name)}. "
            f"Give {option(given_as)} one of {spelled(table, name, present)}."
        )
    named = " or ".join([spelled(table, name, wanted)] * bool(wanted) + ["empty"] * empty)
    words = f"{quoted(name)} is {'not ' * opposite}{named}"
    wanted = present - wanted if opposite else wanted
    keep, notes = among(values, wanted) | (blank & (empty and not opposite)), []
    if not keep.any():
        raise table.error(f"There is no row where {words}. Check {option(given_as)}.")
    if others := present - wanted:
        notes.append(
            f"Left out {counted(int((~keep & ~blank).sum()), 'row')} where {quoted(name)} is "
            f"{spelled(table, name, others)}."
        )
    if (blank & ~keep).any():
        notes.append(f"Left out {table.places(blank)}, where {quoted(name)} is empty.")
    return table.take(keep), words, notes


def repeated_subjects(table: DataTable) -> str | None:
    """A doubt if identifiers repeat. USUBJID is unique by definition, so there it is an error."""
    return next(filter(None, (_repeats(table, name) for name in subject_columns(table))), None)


def _repeats(table: DataTable, name: str) -> str | None:
    subjects = np.array([text.strip() for text in table.texts(name)], dtype=object)
    repeated = [x for x, count in Counter(subjects).items() if count > 1 and category(x)]
    if not repeated:
        return None
    first = table.take(subjects == repeated[0])
    differing = [other for other in table.names if len(set(first.categories(other))) > 1]
    message = (
        f"Column {quoted(name)} repeats for {counted(len(repeated), 'patient')}, first in "
        f"{table.places(subjects == repeated[0], name)}, which "
        f"{f'differ in {listed(differing)}' if differing else 'are identical'}. Each row counts as "
        f"a patient: keep one for each, in the file or with {option('where')} as COLUMN=VALUE."
    )
    if bare(name) == "usubjid":
        raise table.error(message)
    return message


def mixed_groups(table: DataTable, selected: Iterable[str]) -> list[str]:
    """Notes on arms and analysis populations that were read together."""
    notes = []
    for name in [name for name in candidates(table, "arm") if name not in selected][:1]:
        if len(arms := present_in(table, name)) > 1:
            notes.append(
                f"Rows where {quoted(name)} is {spelled(table, name, arms)} were read together; "
                f"{option('arm_value')} selects one arm."
            )
    for name in called(table, *_POPULATION_FLAGS):
        if name not in selected and (outside := int((table.categories(name) != "y").sum())):
            notes.append(
                f"{quoted(name)} is not 'Y' in {counted(outside, 'row')} read; "
                f"{option('where')} as {name}=Y leaves them out."
            )
    return notes
