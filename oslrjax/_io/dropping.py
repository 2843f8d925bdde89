"""Patients who are left out for an empty cell, and whether they differ from the others."""

import numpy as np

from .._util import InputError, Note
from .events import find_coding
from .messages import counted, listed
from .selection import Values, among
from .tables import DataTable


def complete(table: DataTable, columns: list[str]) -> tuple[DataTable, list[Note]]:
    empty = {name: table.categories(name) == "" for name in columns}
    lacking, names = np.any([*empty.values()], axis=0), listed(x for x in empty if empty[x].any())
    if lacking.all():
        raise table.error(f"Every row lacks a value in one of {names}. Check the columns.")
    if not lacking.any():
        return table, []
    text = (
        f"Left out {lacking.sum():,} of {counted(len(table), 'patient')} for a missing value in "
        f"{names} ({table.places(lacking)})."
    )
    return table.take(~lacking), [Note("rows_left_out", text, rows=int(lacking.sum()))]


def who_was_dropped(
    eligible: DataTable, kept: DataTable, event: str, *coding: Values | None
) -> list[Note]:
    """A note on their outcomes, which is a warning if chance does not explain how those differ."""
    if len(eligible) == len(kept):
        return []
    dropped, codes = ~np.isin(eligible.lines, kept.lines), eligible.categories(event)
    if not (dropped & (codes != "")).any():
        return []
    try:
        happened = among(codes, find_coding(eligible, event, *coding).events)
    except InputError:
        text = f"Some of those left out for an empty cell have other codes in {listed([event])}."
        return [Note("dropped_outcomes", text)]
    from scipy.stats import fisher_exact

    (events, censored), (kept_events, kept_censored) = counts = [
        [int(np.sum(rows & outcome & (codes != ""))) for outcome in (happened, ~happened)]
        for rows in (dropped, ~dropped)
    ]
    text = (
        f"Those left out for an empty cell had {counted(events, 'event')} and {censored:,} "
        f"censored, and those kept {kept_events:,} and {kept_censored:,}."
    )
    emptied = (not kept_events and events > 1) or (not kept_censored and censored > 1)
    if biased := emptied or bool(fisher_exact(counts).pvalue <= 0.005):
        text += (
            " Which values are missing depends on the outcome, so leaving them out biases the "
            "result. Fill in missing times from another column, such as the last contact, and "
            "impute missing covariates with oj.impute (oslrjax analyze --missing impute)."
        )
    return [Note("dropped_outcomes", text, is_warning=biased, events=events, censored=censored)]
