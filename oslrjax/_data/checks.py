"""Checking the columns of a cohort. Rows in messages are counted from 1."""

from typing import Any

import numpy as np

from .._util import InputError, align_to_times, as_column, match_rows, refuse_rows

MAX_ROWS = 50_000_000


def column_like(name: str, values: Any, time: np.ndarray) -> np.ndarray:
    column = as_column(name, align_to_times(name, values))
    if len(column) != len(time):
        raise InputError(
            f"{name} has {len(column)} values for {len(time)} times, so row "
            f"{min(len(column), len(time)) + 1} is incomplete. Give one of each for every patient."
        )
    return column


def check_non_negative(name: str, column: np.ndarray) -> np.ndarray:
    if not (column.min() >= 0 and column.max() < np.inf):
        remedy = "Correct those rows."
        refuse_rows(np.isnan(column), f"{name} is missing", remedy)
        refuse_rows(column < 0, f"{name} is negative", remedy, column)
        if name.endswith("time"):
            remedy = "For a patient with no event, give the last time seen and event 0."
        refuse_rows(np.isinf(column), f"{name} is infinite", remedy)
    return column


def follow_up_times(name: str, values: Any) -> np.ndarray:
    time = as_column(name, align_to_times(name, values))
    if not 0 < len(time) <= MAX_ROWS:
        raise InputError(
            f"{name} has {len(time):,} rows; the limit is {MAX_ROWS:,}. Use weights for like rows."
            if len(time)
            else f"{name} is empty: the cohort has no patients. Check the filter that selected it."
        )
    return check_non_negative(name, time)


def event_flags(name: str, values: Any, time: np.ndarray) -> np.ndarray:
    event = column_like(name, values, time)
    unknown = (event != 0) & (event != 1)
    if unknown.any():
        remedy = "Use 1 or True for an observed event, and 0 or False for censoring."
        refuse_rows(np.isnan(event), f"{name} is missing", remedy)
        if set(np.unique(event)) <= {1, 2}:
            remedy += " If 2 marks the event, as in R, pass event == 2."
        refuse_rows(unknown, f"{name} is neither 0 nor 1", remedy, event)
    return event == 1


def check_event_after_zero(name: str, time: np.ndarray, event: np.ndarray) -> None:
    refuse_rows(
        event & (time == 0),
        f"{name} is 0 for an event",
        "A continuous curve gives that no probability. Use a small positive time, such as half "
        "the unit in which times were recorded; for a file, give it as zero_time= (--zero-time).",
    )


def right_censored(time: Any, event: Any, cohort: str = "") -> tuple[np.ndarray, np.ndarray]:
    """Times as float64 and events as booleans. `cohort` prefixes their names in messages."""
    prefix = f"{cohort}_" if cohort else ""
    with match_rows(time):
        times = follow_up_times(f"{prefix}time", time)
        return times, event_flags(f"{prefix}event", event, times)


def entry_times(values: Any, time: np.ndarray, event: np.ndarray) -> np.ndarray | None:
    if values is None:
        return None
    entry = check_non_negative("entry", column_like("entry", values, time))
    refuse_rows(
        (entry > time) | (event & (entry == time) & (time > 0)),
        "entry is not before the time of the event or censoring",
        "Measure both from the same origin; a patient is at risk only after entry.",
        entry,
    )
    return entry


def optional_column(name: str, values: Any, time: np.ndarray) -> np.ndarray | None:
    return None if values is None else check_non_negative(name, column_like(name, values, time))
