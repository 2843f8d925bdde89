"""Making a checked `Cohort` from the columns that a user passes, for controls and trials alike."""

import numpy as np
from numpy.typing import ArrayLike

from .._util import InputError, Note, match_rows, refuse_rows
from .balance import Balance, checked_weights, derivation
from .checks import entry_times, event_flags, right_censored
from .cohort import COMPETING, Cohort, CohortMetadata, Times
from .units import read_time_metadata
from .weights import effective_size, extreme_weights


def make_cohort(
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
    competing: ArrayLike | None = None,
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
    time_metadata = read_time_metadata(time, unit)
    with match_rows(time):
        times, is_event = right_censored(time, event, role)
        entries = entry_times(entry, times, is_event)
        columns = {}
        if competing is not None:
            columns[COMPETING] = _check_competing(competing, times, is_event, entries)
        cohort_name = "trial" if role == "trial" else "controls"
        sampling = checked_weights(sampling_weights, times, cohort_name)
    sentence, estimation = derivation(sampling_weights)
    if estimation is not None and counts is not None:
        raise InputError(
            "oj.balance takes each row for one patient, so its weights do not go with weights=. "
            "Repeat the rows in place of counting them.",
            option="weights",
        )
    weight = counts
    if sampling is not None:
        # Summing to the effective sample size, they give counts and a likelihood of its scale.
        counts = np.ones(len(times)) if counts is None else counts
        sampling = sampling * effective_size(sampling, counts) / (counts @ sampling)
        weight = counts * sampling
    return Cohort(
        times=Times.of(times),
        event=is_event,
        weight=weight,
        entry_times=None if entries is None else Times.of(entries),
        sampling=sampling,
        columns=columns,
        metadata=CohortMetadata(time=time_metadata, derivation=sentence, estimation=estimation),
    )


def _check_competing(
    competing: ArrayLike, time: np.ndarray, event: np.ndarray, entry: np.ndarray | None
) -> np.ndarray:
    is_competing = event_flags(COMPETING, competing, time)
    refuse_rows(
        is_competing & event,
        "event and competing are both 1",
        "Mark only the one that came first, at its own time.",
    )
    entry_times(entry, time, is_competing)
    return is_competing


def weight_warnings(cohort: Cohort, name: str) -> list[Note]:
    """A warning if a few of the cohort's sampling weights dominate the rest."""
    if cohort.weight is None or cohort.sampling is None:
        return []
    has_weight = cohort.sampling > 0
    ones = np.ones_like(cohort.sampling)
    counts = np.divide(cohort.weight, cohort.sampling, out=ones, where=has_weight)
    return extreme_weights(name, cohort.sampling, counts)
