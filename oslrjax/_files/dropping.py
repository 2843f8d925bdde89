"""Patients who are left out for an empty cell, and whether they differ from the others."""

import numpy as np

from .._base.errors import InputError
from .events import find_coding
from .messages import counted, listed
from .selection import Values, among
from .tables import DataTable


def complete(table: DataTable, columns: list[str]) -> tuple[DataTable, list[str]]:
    empty = {name: table.categories(name) == "" for name in columns}
    lacking, names = np.any([*empty.values()], axis=0), listed(x for x in empty if empty[x].any())
    if lacking.all():
        raise table.error(f"Every row lacks a value in one of {names}. Check the columns.")
    note = (
        f"Left out {lacking.sum():,} of {counted(len(table), 'patient')} for a missing value in "
        f"{names} ({table.places(lacking)})."
    )
    return table.take(~lacking), [note] * bool(lacking.any())


def who_was_dropped(
    eligible: DataTable, kept: DataTable, event: str, *coding: Values | None
) -> tuple[list[str], list[str]]:
    """A note on their outcomes, or a doubt if chance does not explain how those differ."""
    if len(eligible) == len(kept):
        return [], []
    dropped, codes = ~np.isin(eligible.lines, kept.lines), eligible.categories(event)
    if not (dropped & (codes != "")).any():
        return [], []
    try:
        happened = among(codes, find_coding(eligible, event, *coding).events)
    except InputError:
        values = listed(sorted(set(codes[dropped]) - {""}))
        return [f"Those left out for an empty cell have {values} in {listed([event])}."], []
    (events, censored), (other_events, others) = counts = [
        [int(np.sum(side & own & (codes != ""))) for own in (happened, ~happened)]
        for side in (dropped, ~dropped)
    ]
    said = (
        f"Those left out for an empty cell had {counted(events, 'event')} and {censored:,} "
        f"censored, and those kept {other_events:,} and {others:,}."
    )
    from scipy.special import betaln

    # Fisher's exact test, without the second that it takes to import scipy.stats.
    size, possible = events + censored, np.arange(events + censored + 1)
    ways = [(events + other_events, possible), (censored + others, size - possible)]
    log_chance = sum(
        np.where(k <= n, -betaln(1 + np.maximum(n - k, 0), 1 + k), -np.inf) for n, k in ways
    )
    chance = np.exp(log_chance - np.max(log_chance))
    emptied = min(counts[1]) == 0 and counts[0][int(np.argmin(counts[1]))] > 1
    if chance[chance <= chance[events] * (1 + 1e-9)].sum() > 0.005 * chance.sum() and not emptied:
        return [said], []
    return [], [
        f"{said} Which values are missing depends on the outcome, so leaving them out biases the "
        "result. Fill in missing times from another column, such as the last contact, and impute "
        "missing covariates with oj.impute (oslrjax analyze --missing impute)."
    ]
