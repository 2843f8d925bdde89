"""Making a checked `Cohort` from the columns that a user passes, for controls and trials alike.

Each `check_...` function takes a column of any library, pairs its rows with the times (see
`_util/rows.py`), and returns it as a NumPy array or refuses it with the rows at fault.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util import (
    InputError,
    Note,
    align_to_times,
    as_column,
    match_rows,
    option,
    refuse_rows,
)
from .cohort import COMPETING, Cohort, CohortMetadata, Times
from .units import read_time_metadata
from .weights import DerivedWeights, effective_size, note_extreme_weights

MAX_ROWS = 50_000_000


def make_cohort(
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    competing: ArrayLike | None = None,
    sampling_weights: ArrayLike | DerivedWeights | None = None,
    counts: np.ndarray | None = None,
    unit: str | None = None,
    role: str = "",
) -> Cohort:
    """A checked, right-censored cohort, such as the `controls` of your own `Reference`.

    The first arguments are those of `oj.fit`.

    Args:
        counts: How many patients each row is.
        role: "trial" or "control", which then prefixes the columns' names in messages.

    >>> print(oj.make_cohort([2, 5, 9], [1, 0, 1]).event.sum())
    2
    """
    metadata = CohortMetadata(time=read_time_metadata(time, unit))
    columns = {}
    with match_rows(time):
        times, is_event = check_right_censored(time, event, role)
        entries = check_entry_times(entry, times, is_event)
        if competing is not None:
            columns[COMPETING] = check_competing_flags(competing, times, is_event)
            check_entry_times(entry, times, columns[COMPETING])
        cohort_name = "trial" if role == "trial" else "controls"
        sampling = check_sampling_weights(sampling_weights, times, cohort_name)

    weight = counts
    if sampling is not None:
        # Summing to the effective sample size, they give counts and a likelihood of its scale.
        patients = np.ones(len(times)) if counts is None else counts
        sampling = sampling * effective_size(sampling, patients) / (patients @ sampling)
        weight = patients * sampling
    cohort = Cohort(
        times=Times.of(times),
        event=is_event,
        weight=weight,
        entry_times=None if entries is None else Times.of(entries),
        sampling=sampling,
        columns=columns,
        metadata=metadata,
    )
    if not isinstance(sampling_weights, DerivedWeights):
        return cohort
    if sampling_weights._estimation is not None and counts is not None:
        raise InputError(
            "oj.balance takes each row for one patient, so its weights do not go with "
            f"{option('weights')}. Repeat the rows in place of counting them.",
            option="weights",
        )
    return cohort.with_metadata(
        derivation=f"{sampling_weights._describe_method()}, for {sampling_weights.formula}.",
        estimation=sampling_weights._estimation,
    )


def note_cohort_weights(cohort: Cohort, name: str) -> list[Note]:
    """Return a warning if a few of the cohort's sampling weights dominate the rest."""
    if cohort.weight is None or cohort.sampling is None:
        return []
    has_weight = cohort.sampling > 0
    ones = np.ones_like(cohort.sampling)
    counts = np.divide(cohort.weight, cohort.sampling, out=ones, where=has_weight)
    return note_extreme_weights(name, cohort.sampling, counts)


def check_right_censored(
    time: ArrayLike, event: ArrayLike, role: str = ""
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Check times and events together. `role` prefixes their names in messages."""
    prefix = f"{role}_" if role else ""
    with match_rows(time):
        times = check_follow_up_times(f"{prefix}time", time)
        return times, check_event_flags(f"{prefix}event", event, times)


def check_follow_up_times(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """Check the times, which come first and set the order of the cohort's rows."""
    time = as_column(name, align_to_times(name, values))
    if len(time) == 0:
        raise InputError(
            f"{name} is empty: the cohort has no patients. Check the filter that selected it."
        )
    if len(time) > MAX_ROWS:
        raise InputError(
            f"{name} has {len(time):,} rows; the limit is {MAX_ROWS:,}. Use weights for like rows."
        )
    remedy = "For a patient with no event, give the last time seen and event 0."
    _refuse_unless_non_negative(name, time, if_infinite=remedy)
    return time


def check_column(name: str, values: ArrayLike, time: np.ndarray) -> NDArray[np.float64]:
    """Check that there is one number for each time. A missing one becomes NaN."""
    column = as_column(name, align_to_times(name, values))
    if len(column) != len(time):
        raise InputError(
            f"{name} has {len(column)} values for {len(time)} times, so row "
            f"{min(len(column), len(time)) + 1} is incomplete. Give one of each for every patient."
        )
    return column


def check_optional_column(
    name: str, values: ArrayLike | None, time: np.ndarray
) -> NDArray[np.float64] | None:
    """Check a column that must be finite and not negative, such as weights, if it was given."""
    if values is None:
        return None
    column = check_column(name, values, time)
    _refuse_unless_non_negative(name, column)
    return column


def _refuse_unless_non_negative(
    name: str, column: np.ndarray, if_infinite: str = "Correct those rows."
) -> None:
    # Most columns pass this one quick test, which NaN fails too.
    if column.min() >= 0 and column.max() < np.inf:
        return
    refuse_rows(np.isnan(column), f"{name} is missing", "Correct those rows.")
    refuse_rows(column < 0, f"{name} is negative", "Correct those rows.", column)
    refuse_rows(np.isinf(column), f"{name} is infinite", if_infinite)


def check_event_flags(name: str, values: ArrayLike, time: np.ndarray) -> NDArray[np.bool_]:
    event = check_column(name, values, time)
    is_other = (event != 0) & (event != 1)
    if is_other.any():
        remedy = "Use 1 or True for an observed event, and 0 or False for censoring."
        refuse_rows(np.isnan(event), f"{name} is missing", remedy)
        if set(np.unique(event)) <= {1, 2}:
            remedy += " If 2 marks the event, as in R, pass event == 2."
        refuse_rows(is_other, f"{name} is neither 0 nor 1", remedy, event)
    return event == 1


def check_competing_flags(
    values: ArrayLike, time: np.ndarray, event: np.ndarray
) -> NDArray[np.bool_]:
    """Check the flags for a competing event, which no patient can have as well as the event."""
    flags = check_column("competing", values, time)
    remedy = "Use 1 or True where a competing event ended the follow-up, and otherwise 0 or False."
    refuse_rows(np.isnan(flags), "competing is missing", remedy)
    refuse_rows((flags != 0) & (flags != 1), "competing is neither 0 nor 1", remedy, flags)
    refuse_rows(
        event & (flags == 1),
        "event and competing are both 1",
        "Flag only the event that came first, with its time.",
    )
    return flags == 1


def check_event_after_zero(name: str, time: np.ndarray, event: np.ndarray) -> None:
    refuse_rows(
        event & (time == 0),
        f"{name} is 0 for an event",
        "A continuous curve gives that no probability. Use a small positive time, such as half "
        f"the unit in which times were recorded; for a file, give it as {option('zero_time')}.",
    )


def check_entry_times(
    values: ArrayLike | None, time: np.ndarray, event: np.ndarray
) -> NDArray[np.float64] | None:
    """Check the times of delayed entry. A patient may be censored on entering, but not fail."""
    entry = check_optional_column("entry", values, time)
    if entry is not None:
        refuse_rows(
            (entry > time) | (event & (entry == time) & (time > 0)),
            "entry is not before the time of the event or censoring",
            "Measure both from the same origin; a patient is at risk only after entry.",
            entry,
        )
    return entry


def check_sampling_weights(
    weights: ArrayLike | DerivedWeights | None, time: np.ndarray, cohort_name: str
) -> NDArray[np.float64] | None:
    """Check the weights of the "controls" or the "trial": a column, or what `oj.balance` gave."""
    if isinstance(weights, DerivedWeights):
        weights = weights._get_weights_for(cohort_name)
    column = check_optional_column("sampling_weights", weights, time)
    if column is not None and not column.any():
        raise InputError(
            "sampling_weights is 0 for every patient. Check the column.", option="sampling_weights"
        )
    return column
